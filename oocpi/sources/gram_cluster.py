"""A data matrix whose search takes its products on a cluster. The first look and the last pass are the controller's."""

import contextlib
import dataclasses
from dataclasses import dataclass

from ..cluster.operator import ClusterFactor
from ..cluster.options import ClusterOptions
from ..cluster.rounds import Patience
from ..cluster.work import Job
from ..operators.protocols import Monitor
from ..planning.needs import Shape
from ..planning.plan import Layout
from ..solvers.svd.formed import FormedNeeds
from ..storage.store import Store
from .cluster import ANSWER_COPIES, open_rounds
from .gram import PanelData
from .gram_plan import product_bytes
from .gram_protocol import Extent, OpenData


@dataclass(frozen=True)
class ClusterData:
    """A product has up to `vectors` vectors, of the long side if `is_sampled`."""

    local: PanelData
    store: Store
    options: ClusterOptions
    vectors: int
    is_sampled: bool

    @property
    def extent(self) -> Extent:
        return dataclasses.replace(self.local.extent, copies_in_transit=3 * ANSWER_COPIES)

    def shape(self, on_long_side: bool) -> Shape:
        return self.local.shape(on_long_side)

    def is_better_formed(self, count: int) -> bool:
        return self.local.is_better_formed(count)

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenData:
        extent, shape, plan, options = self.local.extent, self.shape(False), layout.plan, self.options
        if plan.method == FormedNeeds.method:
            answer = 8 * extent.width**2
            lane = 2 * answer
        else:
            answer = 8 * self.vectors * (max(extent.lines, extent.width) if self.is_sampled else extent.width)
            lane = product_bytes(extent, self.vectors, 1)
        # Beside the tables: the vectors that arrive, and the answer on its way out.
        job: Job = {"shared_bytes": shape.tables + 4 * answer, "lane_bytes": shape.per_lane + lane}
        job["whole_blocks"] = True
        window = 1 + (plan.budget - plan.total) // (2 * ANSWER_COPIES * answer)
        # A scheduler that does not answer is refused before the first look, which then completes the job.
        rounds, report = open_rounds(self.store, options, job, window, monitor, cleanup)
        opened = self.local.open(layout, monitor, cleanup)
        job["standard"] = vars(opened.standard)
        patience = Patience(options.backups, options.deadline, options.quorum)
        factor = ClusterFactor(rounds, opened.factor.bounds, extent.width, patience, monitor.counters)
        return dataclasses.replace(opened, factor=factor, report=report)
