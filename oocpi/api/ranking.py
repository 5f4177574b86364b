"""The jobs `pagerank` and `stationary`: the scores that a random walk leaves as they are."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..cluster.options import ClusterOptions
from ..core.arguments import PathLike, is_within, require_count
from ..core.arrays import Floats, bytes_of
from ..core.errors import InputError
from ..engine.options import RunOptions
from ..engine.runs import Run
from ..loaders.sources import Request
from ..matrix.bounds import UNKNOWN
from ..operators.cache import BlockCache
from ..operators.protocols import Scale
from ..operators.threads import WorkerThreads
from ..operators.walks import Walk, WalkOperator
from ..planning.plan import Plan
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Workload
from ..planning.resources import release_memory
from ..solvers.walks.chains import HELD_VECTORS, ChainRun, absorbed
from ..solvers.walks.elimination import eliminate
from ..solvers.walks.memory import WalkConfiguration, WalkMemory
from ..solvers.walks.run import PASS_LIMIT, WalkRun
from ..sources.chains import read_chain
from ..sources.linear_operator import is_linear_operator
from ..sources.link_layout import RemoteLinks
from ..sources.teleport import kept_teleport, read_teleport
from ..sources.walks import Graph, read_graph
from ..storage.checksums import checksum
from .driver import Driver, Job, run_job
from .options import ComponentOptions, JobOptions, taking
from .outputs import Contents
from .plotting import plot_convergence
from .results import SolverReport, largest_in_runs

_TOP = 10
_RUN = 2**16


@dataclass(frozen=True, kw_only=True)
class WalkOptions(ComponentOptions, ClusterOptions, RunOptions, JobOptions):
    """`tol` bounds the ℓ₁ norm of the residual."""

    tol: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_within(self.tol, 0, 1) or self.tol == 1:
            raise InputError(f"tol must be at least 0 and below 1, such as 1e-8, not {self.tol!r}")


@dataclass(frozen=True, kw_only=True)
class PagerankOptions(WalkOptions):
    damping: float = 0.85
    personalize: Any = None
    undirected: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_within(self.damping, 0, 1) or self.damping == 1:
            raise InputError(
                f"damping must be at least 0 and below 1, such as 0.85, not {self.damping!r}; "
                "for a walk without jumps, use stationary"
            )

    def signature(self) -> dict[str, Any]:
        own = {"job": "pagerank", "damping": float(self.damping), "undirected": bool(self.undirected)}
        return own | self.component_signature()


@dataclass(frozen=True, kw_only=True)
class StationaryOptions(WalkOptions):
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("seed", self.seed, 0)

    def signature(self) -> dict[str, Any]:
        return {"job": "stationary", "seed": int(self.seed)} | self.component_signature()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ranking(SolverReport):
    """`scores` (N,) are never negative, and sum to 1. `top_labels` are numbers from 1 if the nodes have no names.

    `residuals` has one number, the ℓ₁ norm of x − step(x). For PageRank, `error_bounds` bounds the ℓ₁ error of the
    scores. A chain has no such bound, and gives the `disagreement` of two starts instead. `updates` counts those that
    were made within visits to blocks, in passes' worth.
    """

    scores: Floats = field(repr=False)
    top_scores: Floats
    top_labels: Sequence[str]
    updates: float
    disagreement: float | None = field(default=None, repr=False)

    _SUFFIXES = (".npz", ".h5", ".csv", ".npy")
    _NUMBERS = "top_scores residuals error_bounds"
    _COUNTS = (
        "top_labels disagreement converged status reason rows method steps passes updates bytes_read peak_memory "
        "seconds source"
    )

    @property
    def rows(self) -> int:
        return len(self.scores)

    def _contents(self) -> Contents:
        arrays, names = self._given("scores residuals error_bounds"), self._given("labels")
        return Contents(arrays, {"score": self.scores}, names, attributes={"converged": self.converged})

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the residual against passes. Returns the axes."""
        return plot_convergence(self.history, self.method, self.status, path, None, "‖x − step(x)‖₁")


@taking(PagerankOptions)
def pagerank(source: Any, options: PagerankOptions) -> Ranking:
    """PageRank as networkx defines it, of a graph in which entry (i, j) is a link from i to j.

    `personalize` is a file, a mapping from labels to weights, or a weight for each node. docs/ranking.md has the rest.
    """
    return run_job(PagerankJob, source, options)


@taking(StationaryOptions)
def stationary(source: Any, options: StationaryOptions) -> Ranking:
    """The stationary distribution of a Markov chain, from its transition matrix or its rate matrix."""
    return run_job(StationaryJob, source, options)


class _WalkJob(Job[Ranking]):
    result_type, has_serial_blas = Ranking, True

    def __init__(self, source: Any, options: WalkOptions, request: Request) -> None:
        if is_linear_operator(source):
            raise request.error("is an operator, and a walk needs its entries; pass the array, file or store")
        self._options, self._request = options, request
        self._damping, self._other_vectors = 1.0, 0
        self._teleport: Floats | None = None
        self._graph = self._read(source)
        if self._graph.links.bytes_read > request.budget.working // 100:
            release_memory()

    def _read(self, source: Any) -> Graph:
        raise NotImplementedError

    def _driven(self, run: WalkRun) -> Run:
        return run

    def describe(self) -> str:
        return self._request.description.of_graph(int(self._graph.links.bounds[-1]))

    def plan(self, saved: Configuration | None) -> Plan:
        links, request = self._graph.links, self._request
        # One vector more is for a callback, and then for the result.
        memory = WalkMemory(int(links.bounds[-1]), self._other_vectors + 1, is_slow=self._damping > 0.9)
        if isinstance(links, RemoteLinks):
            from ..sources.walk_cluster import allocate_controller

            self._allocation = allocate_controller(links, self._graph.held_bytes, memory, request.budget, saved)
        else:
            workload = Workload(links, UNKNOWN, self._graph.held_bytes)
            self._allocation = allocate_budget(workload, memory, request.budget, request.threads, saved)
        return self._allocation.plan

    def default_pass_limit(self) -> float:
        return PASS_LIMIT

    def run(self, driver: Driver) -> None:
        allocation, engine, links = self._allocation, driver.engine, self._graph.links
        configuration = WalkConfiguration.of(allocation.configuration)
        teleport = None if self._teleport is None else f"{checksum(self._teleport):016x}"
        driver.identify(configuration, matrix=links.identity, personalize=teleport)
        engine.counters.bytes_read += links.bytes_read
        with contextlib.ExitStack() as cleanup:
            walk, report = self._open(driver, cleanup)
            run = WalkRun(walk, configuration, self._options.tol)
            self._found, self._status = engine.drive(driver.resume(self._driven(run)), Scale(), driver.checkpoint)
        self._updates, engine.cluster = run.state.updates, report()

    def _open(self, driver: Driver, cleanup: contextlib.ExitStack) -> tuple[WalkOperator, Callable[[], dict[str, int]]]:
        """The operator, and what gives the counts of a cluster."""
        allocation, engine, links = self._allocation, driver.engine, self._graph.links
        rule = self._damping, self._teleport, self._graph.unit
        if isinstance(links, RemoteLinks):
            from ..sources.walk_cluster import open_walk

            return open_walk(links, self._options, allocation.plan, engine, cleanup, *rule)
        count = allocation.configuration.threads
        threads = WorkerThreads(count, allocation.depth, allocation.buffer_bytes, engine.watch)
        cleanup.callback(threads.close)
        return Walk(BlockCache(links, allocation.pinned), threads, engine.counters, *rule), dict

    def result(self, driver: Driver) -> Ranking:
        found, labels = self._found, self._graph.labels
        scores = found.vectors[0]
        runs = (scores[first : first + _RUN] for first in range(0, len(scores), _RUN))
        top = [node for node, _ in largest_in_runs(runs, _TOP)]
        distance = float("nan") if found.errors is None else float(found.errors[0])
        return Ranking(
            scores=scores,
            top_scores=scores[top],
            top_labels=[labels[node] if labels else str(node + 1) for node in top],
            residuals=found.residuals,
            error_bounds=found.residuals / (1 - self._damping) if self._damping < 1 else None,
            disagreement=None if np.isnan(distance) else distance,
            method=driver.plan.method,
            steps=driver.engine.steps,
            updates=round(self._updates, 2),
            labels=labels,
            **driver.solver_report(self._status),
        )


class PagerankJob(_WalkJob):
    options_type = PagerankOptions
    _options: PagerankOptions

    def _read(self, source: Any) -> Graph:
        options, request = self._options, self._request
        graph = read_graph(source, request, options, bool(options.undirected), bool(options.largest_component))
        self._damping = float(options.damping)
        if options.personalize is not None:
            if graph.kept is None:
                self._teleport = read_teleport(options.personalize, int(graph.links.bounds[-1]), graph.labels, request)
            else:
                request.require(graph.held_bytes + bytes_of(2 * len(graph.kept)), "for the weights of --personalize")
                whole = read_teleport(options.personalize, len(graph.kept), graph.source_labels, request)
                self._teleport = kept_teleport(whole, graph.kept, request)
            self._other_vectors = 1
        return graph


class StationaryJob(_WalkJob):
    options_type = StationaryOptions
    _options: StationaryOptions

    def _read(self, source: Any) -> Graph:
        self._other_vectors = HELD_VECTORS
        self._chain = read_chain(source, self._request, self._options, bool(self._options.largest_component))
        return self._chain.graph

    def plan(self, saved: Configuration | None) -> Plan:
        plan = super().plan(saved)
        return plan if self._chain.rates is None else dataclasses.replace(plan, method="elimination")

    def _driven(self, run: WalkRun) -> Run:
        def refuse(first: int, second: int) -> None:
            raise self._request.error(
                f"has several closed classes: no state is reached from both {self._graph.node_name(first)} and "
                f"{self._graph.node_name(second)}, so the stationary distribution is not unique. Pass "
                "--largest-component for that of the largest class, or use `oocpi pagerank`, whose jumps join them"
            )

        if self._chain.rates is not None:
            run.start = eliminate(self._chain.rates, refuse)
        elif not self._chain.leaving.all():
            run.start = absorbed(run.walk, self._chain.leaving, refuse)
        return ChainRun(run, self._chain.leaving, self._options.seed, refuse) if run.start is None else run
