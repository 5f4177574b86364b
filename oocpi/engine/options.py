"""The options that say when a run stops, and who hears of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..core.arguments import Options, PathLike, is_within, require_count
from ..core.errors import InputError
from ..core.events import Listener, log_notes
from .steps import Step


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    max_passes: float | None = None
    steps: int | None = None
    callback: Callable[[Step], object] | None = None
    checkpoint: PathLike | None = None
    listener: Listener = log_notes
    whole_process: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("steps", self.steps, 1)
        if self.max_passes is not None and not is_within(self.max_passes, 1, math.inf):
            raise InputError(f"max_passes must be at least 1, not {self.max_passes!r}")

    def signature(self) -> dict[str, Any]:
        """The options that a resumed run must share with the saved one."""
        return {}

    def pass_limit(self, default: float) -> float:
        """`default` is the solver's own limit, which holds only when the caller sets none."""
        return self.max_passes or (default if self.steps is None else math.inf)
