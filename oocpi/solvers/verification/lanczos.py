"""Lanczos from fresh random vectors, on the complement of the vectors that a search has found.

After m steps, a start's weight on the eigenvalues beyond a limit is at most 1 / Σ pⱼ(limit)², where pⱼ are the
recurrence's polynomials. A random unit vector has less than η² / N of its weight on a given direction with a chance
below η. So once that sum passes N / η², an eigenvalue beyond the limit is ruled out with a risk of η.
"""

import copy
from dataclasses import asdict, dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot
from ...linalg.algebra import Algebra, row_norms
from ...linalg.sets import ResidentVectors, VectorSet
from ..spectrum import RISK
from .bounds import Bound


def verification_vectors(starts: int, ends: int) -> int:
    """For each start of a run that has passes of its own: two vectors, a product, and a missed vector at each end."""
    return starts * (3 + ends)


@dataclass
class BoundTest:
    """One end under examination. `bound` holds if nothing reaches `limit` on the complement.

    The lists have a number for each start: pⱼ(limit), pⱼ₋₁(limit), and the sum of the squares so far.
    """

    bound: Bound
    limit: float
    polynomial: list[float]
    previous: list[float]
    total: list[float]

    @classmethod
    def of(cls, bound: Bound, limit: float, starts: int) -> "BoundTest":
        return cls(bound, limit, [1.0] * starts, [0.0] * starts, [1.0] * starts)


class VerifyingLanczos:
    """`found` has `count` orthonormal vectors. The caller takes the products: see `directions` and `absorb`.

    With `scaling` S and one end, the recurrence is that of S (A − limit) S, which by Sylvester's law of inertia has
    as many eigenvalues beyond zero, and is far easier if S evens out a strong diagonal. `found` must then be an
    orthonormal basis of the scaled vectors. With `keeps_missed`, a failure leaves vectors that reach the limit.
    """

    def __init__(
        self,
        found: VectorSet,
        count: int,
        tests: list[BoundTest],
        rows: int,
        algebra: Algebra,
        scaling: Floats | None,
        keeps_missed: bool,
    ) -> None:
        self.found, self.count, self.tests, self.scaling = found, count, tests, scaling
        self.width, self._algebra = len(tests[0].total), algebra
        self._vectors, self._previous = np.empty((self.width, rows)), np.zeros((self.width, rows))
        self._couplings = np.zeros(self.width)
        # Σ pⱼ(limit) vⱼ is the direction in which conjugate gradients would meet the wrong curvature.
        self._missed_vectors = {test.bound.end: np.zeros((self.width, rows)) for test in tests if keeps_missed}
        self.shown: list[Bound] = []
        self.failed: Bound | None = None
        # The first start's recurrence. It serves only a remark, so it is not saved, and is None in a resumed run.
        self._recurrence: list[tuple[float, float]] | None = []

    @property
    def is_over(self) -> bool:
        return self.failed is not None or not self.tests

    def begin(self, rng: np.random.Generator) -> None:
        rng.standard_normal(out=self._vectors)
        for _ in range(2):
            self._project(self._vectors)
        self._vectors /= row_norms(self._vectors)[:, None]

    def directions(self) -> Floats:
        """The vectors whose products the next step needs."""
        return self._vectors if self.scaling is None else self._vectors * self.scaling

    def absorb(self, products: Floats) -> None:
        """Take a step. `products` is used as work space."""
        shift = 0.0
        if self.scaling is not None:
            shift = self.tests[0].bound.end * self.tests[0].limit
            for vector, product in zip(self._vectors, products, strict=True):
                product -= shift * self.scaling * vector
                product *= self.scaling
        diagonal = np.array([vector @ product for vector, product in zip(self._vectors, products, strict=True)])
        self._algebra.subtract(np.diag(diagonal), self._vectors, products)
        self._algebra.subtract(np.diag(self._couplings), self._previous, products)
        # Last, so that what rounding leaves of the found vectors is never amplified.
        self._project(products)
        couplings = row_norms(products)
        if self._recurrence is not None:
            self._recurrence.append((float(diagonal[0]), float(self._couplings[0])))
        for test in list(self.tests):
            self._advance(test, test.limit - test.bound.end * shift, diagonal, couplings)
        self._algebra.combine(np.diag(1 / np.maximum(couplings, 1e-300)), products, self._previous)
        self._vectors, self._previous, self._couplings = self._previous, self._vectors, couplings

    def _advance(self, test: BoundTest, limit: float, diagonal: Floats, couplings: Floats) -> None:
        """By Sturm's theorem, the polynomials keep their pattern of signs until a Ritz value reaches the limit."""
        end, polynomial = test.bound.end, np.array(test.polynomial)
        if end in self._missed_vectors:
            self._algebra.subtract(np.diag(-polynomial), self._vectors, self._missed_vectors[end])
        following = (end * limit - diagonal) * polynomial - self._couplings * np.array(test.previous)
        enough = self._vectors.shape[1] / RISK ** (2 / self.width)
        # A start that has done its share is followed no further; its recurrence may have come to an end.
        is_open = np.array(test.total) < enough
        if (is_open & (end * following * np.sign(polynomial) <= 0)).any():
            self.failed = test.bound
            return
        following = np.where(is_open, following / np.maximum(couplings, 1e-100 * np.abs(following) + 1e-300), 0.0)
        test.polynomial, test.previous = following.tolist(), test.polynomial
        test.total = (np.array(test.total) + following**2).tolist()
        if min(test.total) >= enough:
            self.shown.append(test.bound)
            self.tests.remove(test)

    def has_met(self, low: float, high: float) -> bool:
        """Whether a Ritz value lies in this interval, by Sturm's count of those below each of its ends."""

        def count_below(point: float) -> int:
            count, pivot = 0, 1.0
            for diagonal, coupling in self._recurrence or ():
                pivot = (diagonal - point - coupling * (coupling / pivot)) or 1e-300
                count += pivot < 0
            return count

        return self.scaling is None and count_below(high) > count_below(low)

    def _project(self, vectors: Floats) -> None:
        self.found.subtract(self.found.inner(vectors, self.count), vectors)

    def missed_vectors(self) -> Floats | None:
        """After a failure: unit vectors, at least one of which reaches the limit."""
        assert self.failed
        vectors = self._missed_vectors.get(self.failed.end)
        if vectors is not None:
            vectors *= 1.0 if self.scaling is None else self.scaling
            vectors /= np.maximum(np.abs(vectors).max(axis=1), 1e-300)[:, None]
            vectors /= np.maximum(row_norms(vectors), 1e-300)[:, None]
        return vectors

    def release(self) -> None:
        """Free the vectors of a run that is over."""
        self._vectors = self._previous = np.empty((0, 0))
        self._missed_vectors = {}

    def copy(self) -> "VerifyingLanczos":
        """One that later steps of this do not change. The found vectors are shared."""
        return copy.deepcopy(self, {id(self.found): self.found, id(self.scaling): self.scaling})

    def snapshot(self, with_found: bool) -> Snapshot:
        snapshot: Snapshot = {"vectors": self._vectors, "previous": self._previous, "couplings": self._couplings}
        snapshot |= {f"missed {end}": vectors for end, vectors in self._missed_vectors.items()}
        snapshot |= {"count": self.count, "tests": [asdict(test) for test in self.tests]}
        if self.scaling is not None:
            snapshot["scaling"] = self.scaling
        if with_found:
            assert isinstance(self.found, ResidentVectors)
            snapshot["found"] = self.found.array
        return snapshot

    @classmethod
    def restored(cls, snapshot: Snapshot, found: VectorSet, rows: int, algebra: Algebra) -> "VerifyingLanczos":
        """`found` is used unless the snapshot has vectors of its own."""
        tests = [BoundTest(**saved | {"bound": Bound(**saved["bound"])}) for saved in snapshot["tests"]]
        found = ResidentVectors(snapshot["found"].load(), algebra) if "found" in snapshot else found
        scaling = snapshot["scaling"].load() if "scaling" in snapshot else None
        keeps_missed = any(name.startswith("missed") for name in snapshot)
        lanczos_run = cls(found, snapshot["count"], tests, rows, algebra, scaling, keeps_missed)
        lanczos_run._recurrence = None
        for name in ("vectors", "previous", "couplings"):
            snapshot[name].load(getattr(lanczos_run, f"_{name}"))
        for end, vectors in lanczos_run._missed_vectors.items():
            snapshot[f"missed {end}"].load(vectors)
        return lanczos_run
