"""From a store and a scheduler to an operator."""

import contextlib
import dataclasses
import os
import pickle
import uuid
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..cluster.operator import ClusterOperator
from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience, Rounds
from ..cluster.work import WorkOrder
from ..cluster.workers import Workers
from ..core.arrays import Integers, bytes_of
from ..core.errors import ClusterError
from ..core.sizes import parse_size
from ..loaders.sources import Request
from ..matrix.bounds import UNKNOWN
from ..matrix.labels import Labels
from ..matrix.matrix import Matrix
from ..operators.protocols import Monitor
from ..planning.plan import Allocation, Plan
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Elsewhere, Workload
from ..solvers.protocol import Solver
from ..storage.remote import is_url, redacted
from .protocol import OpenSource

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


def answers_at_once(plan: Plan, answer_bytes: int) -> int:
    """The one that the plan has counted, and as many more as fit, each with a repeat, in what the plan leaves."""
    return 1 + (plan.budget - plan.total) // (2 * ANSWER_COPIES * answer_bytes)


def open_rounds(
    matrix: Matrix,
    options: ClusterOptions,
    job: WorkOrder,
    window: int,
    monitor: Monitor,
    cleanup: contextlib.ExitStack,
    sizes: Integers | None = None,
    benches: bool = True,
) -> tuple[Rounds, Callable[[], dict[str, int]]]:
    """The rounds of a job, and what gives their counts. `job` gets what every worker needs to open the store.

    `sizes` are those of the blocks that tasks name, if they are not the store's own.
    """
    assert matrix.path
    client = options.client or cleanup.enter_context(contextlib.closing(_connect(str(options.scheduler))))
    job |= {
        "name": uuid.uuid4().hex,
        "version": __version__,
        "path": matrix.path if is_url(matrix.path) else os.path.abspath(matrix.path),
        "identity": str(matrix.identity),
        "memory": parse_size(options.worker_memory) if options.worker_memory else None,
    }
    workers = cleanup.enter_context(contextlib.closing(Workers(client, job)))
    sizes = matrix.blocks.sizes(job["whole_blocks"]) if sizes is None else sizes
    rounds = Rounds(workers, sizes, window, monitor.watch, benches)
    return rounds, lambda: {"workers": len(workers.seen), **dataclasses.asdict(rounds.counts)}


class ClusterSource:
    def __init__(self, matrix: Matrix, solver: Solver, request: Request, options: ClusterOptions) -> None:
        self._matrix, self._request, self._options = matrix, request, options
        self._spectral_bounds = matrix.spectral_bounds or UNKNOWN
        self._memory_model = solver.memory_model(matrix.shape[0], self._spectral_bounds)
        self._answer_bytes = bytes_of(matrix.shape[0] * self._memory_model.width)

    def allocate(self, saved: Configuration | None) -> Allocation:
        # The vectors on their way out, and one answer with a repeat of it.
        held = self._matrix.held_bytes + self._matrix.label_bytes + 3 * ANSWER_COPIES * self._answer_bytes
        workload = Workload(Elsewhere(self._matrix.bounds), self._spectral_bounds, held)
        allocation = allocate_budget(workload, self._memory_model, self._request.budget, 1, saved)
        return dataclasses.replace(allocation, plan=dataclasses.replace(allocation.plan, resident_blocks=0))

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSource:
        matrix, options, answer = self._matrix, self._options, self._answer_bytes
        # Beside each thread's sums: the vectors that arrive, and the answer on its way out.
        job: WorkOrder = {
            "shared_bytes": matrix.held_bytes + 4 * answer,
            "thread_bytes": answer + matrix.thread_bytes,
        }
        job |= {"whole_blocks": self._memory_model.is_sampled, "views": pickle.dumps(matrix.views)}
        rounds, report = open_rounds(matrix, options, job, answers_at_once(allocation.plan, answer), monitor, cleanup)
        operator = ClusterOperator(rounds, matrix.bounds, self._spectral_bounds, Patience.of(options), monitor.counters)
        return OpenSource(operator, operator.scale, str(matrix.identity), report=report, matrix=matrix)

    def labels(self) -> Labels | None:
        return self._matrix.labels
