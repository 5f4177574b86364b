"""A data matrix whose search takes its products on a cluster. The first look and the last pass are the controller's."""

import contextlib
import dataclasses
import pickle
from dataclasses import dataclass

from ..cluster.operator import ClusterFactor
from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience
from ..cluster.work import Job
from ..operators.gram.opened import OpenData
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Workload
from ..solvers.svd.formed import FormedMemory
from .cluster import ANSWER_COPIES, open_rounds
from .gram import PanelData
from .gram_plan import product_bytes
from .gram_protocol import Dimensions


@dataclass(frozen=True)
class ClusterData:
    """A product has up to `vectors` vectors, of the long side if `is_sampled`."""

    local: PanelData
    options: ClusterOptions
    vectors: int
    is_sampled: bool

    @property
    def dimensions(self) -> Dimensions:
        return dataclasses.replace(self.local.dimensions, copies_in_transit=3 * ANSWER_COPIES)

    def shape(self, on_long_side: bool) -> Workload:
        return self.local.shape(on_long_side)

    def is_better_formed(self, count: int) -> bool:
        return self.local.is_better_formed(count)

    def open(self, layout: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenData:
        dimensions, shape, plan, options = self.local.dimensions, self.shape(False), layout.plan, self.options
        if plan.method == FormedMemory.method:
            answer = 8 * dimensions.width**2
            thread = 2 * answer
        else:
            answer = (
                8 * self.vectors * (max(dimensions.lines, dimensions.width) if self.is_sampled else dimensions.width)
            )
            thread = product_bytes(dimensions, self.vectors, 1)
        # Beside the tables: the vectors that arrive, and the answer on its way out.
        job: Job = {"shared_bytes": shape.tables + 4 * answer, "thread_bytes": shape.per_thread + thread}
        job["whole_blocks"] = True
        window = 1 + (plan.budget - plan.total) // (2 * ANSWER_COPIES * answer)
        # A scheduler that does not answer is refused before the first look, which then completes the job.
        rounds, report = open_rounds(self.local.matrix, options, job, window, monitor, cleanup)
        opened = self.local.open(layout, monitor, cleanup)
        job |= {"standardisation": vars(opened.standardisation), "views": pickle.dumps(opened.views)}
        patience = Patience(options.backups, options.deadline, options.quorum)
        factor = ClusterFactor(rounds, opened.factor.bounds, dimensions.width, patience, monitor.counters)
        return dataclasses.replace(opened, factor=factor, report=report)
