"""From a graph in a store, and a scheduler, to the operator of a walk."""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable

from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience
from ..cluster.walks import ClusterWalk
from ..cluster.work import WorkOrder
from ..core.arrays import Floats, bytes_of
from ..core.budget import Budget
from ..matrix.bounds import UNKNOWN
from ..operators.protocols import Monitor
from ..planning.plan import Allocation, Plan
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Elsewhere, MemoryModel, Workload
from .cluster import ANSWER_COPIES, answers_at_once, open_rounds
from .link_layout import RemoteLinks
from .walk_share import WalkShare


def allocate_controller(
    links: RemoteLinks, held_bytes: int, memory: MemoryModel, budget: Budget, saved: Configuration | None
) -> Allocation:
    # The vector on its way out, and one answer with a repeat of it.
    workload = Workload(Elsewhere(links.bounds), UNKNOWN, held_bytes + 3 * ANSWER_COPIES * _answer_bytes(links))
    allocation = allocate_budget(workload, memory, budget, 1, saved)
    return dataclasses.replace(allocation, plan=dataclasses.replace(allocation.plan, resident_blocks=0))


def open_walk(
    links: RemoteLinks,
    options: ClusterOptions,
    plan: Plan,
    monitor: Monitor,
    cleanup: contextlib.ExitStack,
    damping: float,
    teleport: Floats | None,
    unit: float,
) -> tuple[ClusterWalk, Callable[[], dict[str, int]]]:
    """The operator, and what gives the cluster's counts."""
    matrix, layout, answer, patience = links.matrix, links.layout, _answer_bytes(links), Patience.of(options)
    opener = functools.partial(WalkShare, name=matrix.name, layout=layout, noun=links.noun, has_rates=links.has_rates)
    # The numbers that arrive, and the answer with its copy on the way out.
    job: WorkOrder = {"opener": pickle.dumps(opener), "views": pickle.dumps(matrix.views), "shared_bytes": 3 * answer}
    # Moving a late worker's blocks would regroup the sums, and acceleration magnifies that rounding.
    rounds, report = open_rounds(
        matrix, options, job, answers_at_once(plan, answer), monitor, cleanup, layout.entries, not patience.is_exact
    )
    return ClusterWalk(rounds, layout.bounds, patience, monitor.counters, damping, teleport, unit), report


def _answer_bytes(links: RemoteLinks) -> int:
    """Changes to the residual, and to at most all scores."""
    return bytes_of(2 * int(links.bounds[-1]) + 1)
