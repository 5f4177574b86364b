"""From a store and a scheduler to an operator."""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..cluster.operator import ClusterOperator
from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience, Rounds
from ..cluster.work import Job
from ..cluster.workers import Workers
from ..core.errors import ClusterError
from ..core.sizes import parse_size
from ..kernels.symmetric import squared_bounds
from ..loaders.sources import Request
from ..matrix.labels import Labels
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Elsewhere, Workload
from ..solvers.protocol import Solver
from ..storage.remote import is_url, redacted
from ..storage.store import Store
from .protocol import OpenMatrix

_CONNECT_SECONDS = 5
# An answer is held this many times over as it comes in: as received, and as decoded.
ANSWER_COPIES = 2


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ClusterError("--scheduler needs Dask; install oocpi with its 'dask' extra") from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, name="oocpi")
    except Exception as error:  # Dask has several types for a bad address and for no answer
        raise ClusterError(
            f"no Dask scheduler answers at {redacted(address)} ({redacted(str(error))}); "
            "check the address, and that `dask scheduler` is running there"
        ) from None


def open_rounds(
    store: Store,
    options: ClusterOptions,
    job: Job,
    window: int,
    monitor: Monitor,
    cleanup: contextlib.ExitStack,
) -> tuple[Rounds, Callable[[], dict[str, int]]]:
    """The rounds of a job, and what gives their counts. `job` gets what every worker needs to open the store."""
    client = options.client or cleanup.enter_context(contextlib.closing(_connect(str(options.scheduler))))
    job |= {
        "name": uuid.uuid4().hex,
        "version": __version__,
        "path": store.path if is_url(store.path) else os.path.abspath(store.path),
        "identity": store.identity,
        "memory": parse_size(options.worker_memory) if options.worker_memory else None,
    }
    workers = cleanup.enter_context(contextlib.closing(Workers(client, job)))
    rounds = Rounds(workers, store.matrix.sizes(job["whole_blocks"]), window, monitor.watch)
    return rounds, lambda: {"workers": len(workers.seen), **dataclasses.asdict(rounds.counts)}


class ClusterMatrix:
    def __init__(
        self, store: Store, solver: Solver, request: Request, options: ClusterOptions, distances: bool = False
    ) -> None:
        self._distances = distances
        self._store, self._request, self._options = store, request, options
        self._memory_model = solver.memory_model(store.manifest.rows, store.manifest.spectral_bounds)
        self._answer_bytes = ANSWER_COPIES * 8 * store.manifest.rows * self._memory_model.width

    def layout(self, saved: Configuration | None) -> Allocation:
        store = self._store
        # The vectors on their way out, and one answer with a repeat of it.
        shape = Workload(
            Elsewhere(store.matrix.bounds), store.manifest.spectral_bounds, store.held_bytes + 3 * self._answer_bytes
        )
        layout = allocate_budget(shape, self._memory_model, self._request.budget, 1, saved)
        return dataclasses.replace(layout, plan=dataclasses.replace(layout.plan, resident_blocks=0))

    def open(self, layout: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix:
        store, options, plan = self._store, self._options, layout.plan
        job: Job = {
            "whole_blocks": self._memory_model.is_sampled,
            "width": self._memory_model.width,
            "squared": self._distances,
        }
        window = 1 + (plan.budget - plan.total) // (2 * self._answer_bytes)
        rounds, report = open_rounds(store, options, job, window, monitor, cleanup)
        patience = Patience(options.backups, options.deadline, options.quorum)
        spectral_bounds = (
            squared_bounds(store.manifest.spectral_bounds) if self._distances else store.manifest.spectral_bounds
        )
        operator = ClusterOperator(rounds, store.matrix.bounds, spectral_bounds, patience, monitor.counters)
        return OpenMatrix(
            operator,
            operator.scale,
            store.identity,
            report=report,
            stored_bounds=store.manifest.spectral_bounds,
            stored_entries=store.manifest.entries,
        )

    def labels(self) -> Labels | None:
        return self._store.labels()
