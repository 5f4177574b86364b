"""The check for hidden eigenvalues: the bounds that are known, and the probe that is showing more."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot, Unwanted, nested, prefixed
from ...linalg.algebra import Algebra
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Operator, Sketch, rounding_floor
from ..goal import ENDS, Goal, Standing
from ..search import Search
from ..spectrum import random_stream
from .aims import early_bound, further_count, leaves_room, sketch_margin
from .bounds import Bound, complement_limit, final_bound, settles
from .carrier import Carrier
from .probe import Probe, Watch

# After a riding probe has failed, the next waits until the residuals are this much smaller.
_RETRY = 1e-2
# The share of its gap that a probe on the sketch may lose to residuals and to the sketch's margin together.
_SKETCH_SHARE = 0.75
# A scaling can shrink a narrow margin until rounding hides it, so after this many failures a probe does without.
_SCALED_FAILURES = 4
_PROBE_STREAM = 1
# Values that differ by less than this share are spoken of as one repeated value.
TIE = 1e-7


@dataclass
class CheckState:
    bounds: list[Bound] = field(default_factory=list)
    probes: int = 0
    # Final probes in a row that failed and led to nothing better.
    failures: int = 0
    # The ends that were open when the last final probe began.
    open_ends: int = 0
    ride_below: float = 1.0
    is_riding: bool = False
    on_sketch: bool = False
    sketch_failed: bool = False
    # Whether the probe on the sketch takes its first finer layer too.
    on_layer: bool = False


@dataclass(frozen=True)
class Aids:
    """What makes a probe cheaper: a `sketch` that the search trusts, and a diagonal `scaling` for an end.

    `finer` is the sketch with its first layer, if the exact matrix has borne that out.
    """

    sketch: Sketch | None
    scaling: Callable[[int], Floats | None]
    finer: Sketch | None = None


class Check:
    """`exact` and `sketched` are what the search multiplies by. Exact probes have `width` starts."""

    def __init__(
        self,
        operator: Operator,
        exact: Carrier,
        sketched: Carrier | None,
        width: int,
        seed: int,
        algebra: Algebra,
        finer: Sketch | None = None,
    ) -> None:
        self._facts, self._rows = operator.facts, int(operator.bounds[-1])
        self._exact, self._sketched = exact, sketched
        self._width, self._seed, self._algebra = width, seed, algebra
        self._layered = Carrier(finer) if finer else exact
        self.state = CheckState()
        self.probe: Probe | None = None
        self._has_seen_tie: bool | None = None

    def open_ends(self, goal: Goal, standing: Standing) -> list[int]:
        """The ends of the spectrum at which something better may still hide."""
        if goal.count == self._rows:
            return []
        settled = {bound.end for bound in self._bounds if settles(bound, goal, standing)}
        return [end for end in ENDS[goal.which] if end not in settled]

    @property
    def _bounds(self) -> list[Bound]:
        return [Bound(1, 0, self._facts.highest), Bound(-1, 0, -self._facts.lowest), *self.state.bounds]

    def unwanted(self, goal: Goal, standing: Standing) -> Unwanted:
        """What the bounds say of the other eigenvalues. A basis of the whole space knows them all."""
        last, others, floor = float(standing.values[-1]), standing.others, rounding_floor(standing.norm)
        has_tie = bool((np.abs(others - last) <= TIE * abs(last)).any()) or self._has_seen_tie
        if goal.count + len(others) == self._rows:
            low, high = float(others.min(initial=math.inf)), float(others.max(initial=-math.inf))
            return Unwanted(low - floor, high + floor, bool(has_tie))
        # A bound speaks of the others if the found values use up all that it allows beyond its cut.
        full = [bound for bound in self._bounds if (bound.end * standing.values > bound.cut).sum() >= bound.count]
        high, low = (min(bound.cut for bound in full if bound.end == end) for end in (1, -1))
        is_apart = Unwanted(-low, high).distance(last, last) > TIE * abs(last)
        return Unwanted(-low, high, bool(has_tie) if is_apart else has_tie)

    def consider_riding(self, search: Search, goal: Goal, standing: Standing, aids: Aids) -> None:
        """Start a probe on the search's own passes, if the pairs are good enough for it, or drop one that is not."""
        state = self.state
        if self.probe and not all(_is_current(watch, standing) for watch in self.probe.watches):
            self.drop_probe()
        if self.probe or standing.relative.max() > state.ride_below:
            return
        hoped = dataclasses.replace(standing, residuals=np.zeros(goal.count))
        bounds = [bound for end in self.open_ends(goal, hoped) if (bound := early_bound(goal, standing, end))]
        # Ends that are examined together share their steps, so it pays to wait for both.
        if not bounds or len(bounds) < len(self.open_ends(goal, hoped)):
            return
        watches = self._sketch_watches(bounds, standing, standing.residuals, aids.sketch)
        if watches or not aids.sketch:
            search.settle()
            found = ResidentVectors(search.ritz_vectors(goal.count), self._algebra)
            self._begin(found, bounds, watches, standing, standing.residuals, aids, is_riding=True)

    def begin_final(self, search: Search, goal: Goal, standing: Standing, aids: Aids) -> None:
        """Park the search, whose pairs have converged, and start a probe beside them."""
        bounds = [final_bound(goal, standing, end) for end in self.open_ends(goal, standing)]
        residuals, self.state.open_ends = standing.residuals, len(bounds)
        if not self.state.failures and not self._sketch_watches(bounds, standing, residuals, aids.sketch):
            further = search.further_residuals(min(2 + goal.count // 2, self._rows - goal.count - 1))
            residuals = np.append(residuals, further[: further_count(bounds, standing, further)])
        watches = self._sketch_watches(bounds, standing, residuals, aids.sketch)
        # A step on a layer has to read it, but has far less noise, which may be why an earlier probe failed.
        finer = (
            self._sketch_watches(bounds, standing, residuals, aids.finer) if self.state.failures or not watches else []
        )
        search.park(len(residuals))
        self._begin(search.found, bounds, finer or watches, standing, residuals, aids, is_riding=False)
        self.state.on_layer = bool(finer)

    def _sketch_watches(
        self, bounds: list[Bound], standing: Standing, residuals: Floats, sketch: Sketch | None
    ) -> list[Watch]:
        """Empty unless the sketch is fine enough to show all of the bounds."""
        if sketch is None or self.state.sketch_failed:
            return []
        margin = sketch_margin(sketch.rounding(), len(residuals), self._rows)
        limits = [_limit(bound, standing, residuals) - margin for bound in bounds]
        if not all(leaves_room(b, standing, limit, _SKETCH_SHARE) for b, limit in zip(bounds, limits, strict=True)):
            return []
        bounds = [dataclasses.replace(bound, from_sketch=True) for bound in bounds]
        return [Watch.of(bound, limit, 1) for bound, limit in zip(bounds, limits, strict=True)]

    def _begin(
        self,
        found: VectorSet,
        bounds: list[Bound],
        sketch_watches: list[Watch],
        standing: Standing,
        residuals: Floats,
        aids: Aids,
        is_riding: bool,
    ) -> None:
        state, count = self.state, len(residuals)
        watches = sketch_watches or [Watch.of(b, _limit(b, standing, residuals), self._width) for b in bounds]
        scaling = None
        for watch in watches:
            if state.failures < _SCALED_FAILURES and (scaling := aids.scaling(watch.bound.end)) is not None:
                # A scaling serves one end. The other gets a probe of its own afterwards.
                watches, found = [watch], scaled_basis(found, count, scaling, self._algebra)
                break
        self.probe = Probe(found, count, watches, self._rows, self._algebra, scaling, keeps_witnesses=not is_riding)
        self.probe.begin(random_stream(self._seed, _PROBE_STREAM, state.probes))
        state.probes, state.is_riding, state.on_sketch = state.probes + 1, is_riding, bool(sketch_watches)
        self.mount(self.probe)

    @property
    def _carrier(self) -> Carrier:
        if self.state.on_layer:
            return self._layered
        return self._sketched if self.state.on_sketch and self._sketched else self._exact

    def mount(self, probe: Probe) -> None:
        self.probe = probe
        self._carrier.rider = probe if self.state.is_riding else None

    def step(self) -> None:
        """A step of the probe alone."""
        assert self.probe
        directions = self.probe.directions()
        products = np.empty_like(directions)
        self._carrier.operator.product(directions, products)
        self.probe.absorb(products)

    def collect(self, standing: Standing) -> Probe | None:
        """Take in what the probe has shown. Returns it if it is over."""
        probe, state = self.probe, self.state
        if probe is None:
            return None
        state.bounds += probe.shown
        probe.shown = []
        if not probe.is_over:
            return None
        if not (state.is_riding or state.on_sketch):
            last = float(standing.values[-1])
            self._has_seen_tie = probe.has_met(last - TIE * abs(last), last + TIE * abs(last))
        if probe.failed and state.is_riding:
            state.ride_below = _RETRY * float(standing.relative.max())
        self.drop_probe()
        return probe

    def drop_probe(self) -> None:
        self._carrier.rider = self.probe = None
        self.state.on_layer = False

    def distrust_sketch(self) -> None:
        self.state.bounds = [bound for bound in self.state.bounds if not bound.from_sketch]
        if self.state.on_sketch and self.state.is_riding:
            self.drop_probe()

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"state": dataclasses.asdict(self.state)}
        if probe := self.probe:
            snapshot |= prefixed("probe", probe.snapshot(self.state.is_riding or probe.scaling is not None))
        return snapshot

    def restore(self, snapshot: Snapshot, search: Search) -> None:
        state = snapshot["state"]
        self.state = CheckState(**state | {"bounds": [Bound(**bound) for bound in state["bounds"]]})
        if saved := nested("probe", snapshot):
            self.mount(Probe.restored(saved, search.found, self._rows, self._algebra))


def _limit(bound: Bound, standing: Standing, residuals: Floats) -> float:
    return complement_limit(bound, np.append(standing.values, standing.others)[: len(residuals)], residuals)


def _is_current(watch: Watch, standing: Standing) -> bool:
    """Whether the limit is still clear of the inner side of the gap, which the search may have found to be narrower."""
    end, count = watch.bound.end, watch.bound.count
    reaches = np.sort(end * np.append(standing.values, standing.others))[::-1]
    weakest, following = reaches[count - 1] if count else watch.bound.cut, reaches[count:].max(initial=-math.inf)
    return bool(watch.limit - following > 0.2 * (weakest - following))


def scaled_basis(found: VectorSet, count: int, scaling: Floats, algebra: Algebra) -> ResidentVectors:
    """A vector S y is orthogonal to the found ones when y is orthogonal to these."""
    vectors = np.empty((count, len(scaling)))
    found.read(0, vectors)
    vectors *= scaling
    # Gram–Schmidt, twice over, keeps the span of vectors whose lengths now differ by many powers of ten.
    for number in range(count):
        vector, earlier = vectors[number : number + 1], vectors[:number]
        for _ in range(2):
            algebra.subtract(algebra.inner(vector, earlier), earlier, vector)
            vector /= np.linalg.norm(vector)
    return ResidentVectors(vectors, algebra)
