"""The options of a job whose products are taken on a Dask cluster."""

from dataclasses import dataclass
from typing import Any

from ..core.arguments import Options, is_within
from ..core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Options):
    scheduler: str | None = None
    client: Any = None
    worker_memory: int | str | None = None
    deadline: float | None = None
    quorum: float | None = None
    backups: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.deadline is not None and not is_within(self.deadline, 1e-300, 1e9):
            raise InputError(f"deadline must be a positive number of seconds, not {self.deadline!r}")
        if self.quorum is not None and not is_within(self.quorum, 1e-300, 1):
            raise InputError(f"quorum must be a share above 0 and at most 1, not {self.quorum!r}")
        if not self.on_cluster and (self.deadline or self.quorum or self.worker_memory or not self.backups):
            raise InputError(
                "--deadline, --quorum, --worker-memory and --no-backups are for a cluster; add --scheduler"
            )

    @property
    def on_cluster(self) -> bool:
        return self.scheduler is not None or self.client is not None
