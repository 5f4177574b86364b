"""A data matrix whose search takes its products on a cluster. The survey and the last pass are the controller's."""

import contextlib
import dataclasses
import pickle
from dataclasses import dataclass

from ..cluster.operator import ClusterFactor
from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience
from ..cluster.work import WorkOrder
from ..core.arrays import bytes_of
from ..operators.gram.opened import OpenDataSource
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Workload
from ..solvers.svd.formed import FormedMemory
from .cluster import ANSWER_COPIES, answers_at_once, open_rounds
from .gram import PanelDataSource
from .gram_plan import product_bytes
from .protocol import Dimensions


@dataclass(frozen=True)
class ClusterDataSource:
    """A product has up to `vectors` vectors, of the long side if `is_sampled`."""

    local: PanelDataSource
    options: ClusterOptions
    vectors: int
    is_sampled: bool

    @property
    def dimensions(self) -> Dimensions:
        return dataclasses.replace(self.local.dimensions, copies_in_transit=3 * ANSWER_COPIES)

    def workload(self, on_long_side: bool) -> Workload:
        return self.local.workload(on_long_side)

    def is_better_formed(self, count: int) -> bool:
        return self.local.is_better_formed(count)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenDataSource:
        dimensions, workload, plan, options = self.local.dimensions, self.workload(False), allocation.plan, self.options
        if plan.method == FormedMemory.method:
            answer = bytes_of(dimensions.minor_size**2)
            thread = 2 * answer
        else:
            length = max(dimensions.major_size, dimensions.minor_size) if self.is_sampled else dimensions.minor_size
            answer = bytes_of(self.vectors * length)
            thread = product_bytes(dimensions, self.vectors, 1)
        # Beside the tables: the vectors that arrive, and the answer on its way out.
        job: WorkOrder = {"shared_bytes": workload.tables + 4 * answer, "thread_bytes": workload.per_thread + thread}
        job["whole_blocks"] = True
        # A scheduler that does not answer is refused before the survey, which then completes the job.
        rounds, report = open_rounds(self.local.matrix, options, job, answers_at_once(plan, answer), monitor, cleanup)
        opened = self.local.open(allocation, monitor, cleanup)
        job |= {"standardisation": vars(opened.standardisation), "views": pickle.dumps(opened.views)}
        factor = ClusterFactor(
            rounds, opened.factor.bounds, dimensions.minor_size, Patience.of(options), monitor.counters
        )
        return dataclasses.replace(opened, factor=factor, report=report)
