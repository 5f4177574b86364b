"""Which eigenvalues are wanted, and in what order."""

import numpy as np

from ..core.arrays import Floats, Integers
from ..matrix.bounds import SpectralBounds

WHICH = ("LM", "LA", "SA")
# The chance that is accepted of a random start which hides an eigenvalue.
RISK = 1e-4
# "oocpi" as a number. NumPy's own spawn keys count up from zero.
_OWN_STREAM = int.from_bytes(b"oocpi")


def best_first(values: Floats, which: str, errors: Floats | float) -> Integers:
    """The order of `values`. With LM, a positive value wins a tie that is within its error."""
    merit = {"LA": values, "SA": -values}.get(which)
    if merit is None:
        merit = np.abs(values) + np.where(values > 0, errors, 0.0)
        order = np.argsort(-merit, kind="stable")
        # The errors must not reorder the positive values among themselves.
        positive = order[values[order] > 0]
        order[values[order] > 0] = positive[np.argsort(-values[positive], kind="stable")]
        return order
    return np.argsort(-merit, kind="stable")


def one_ended(which: str, spectral_bounds: SpectralBounds, count: int) -> str:
    """`which`, with LM narrowed to one end of the spectrum where the bounds settle it."""
    if which == "LM" and (spectral_bounds.lowest >= 0 or (spectral_bounds.nonnegative and count == 1)):
        # The second case is the Perron–Frobenius theorem.
        return "LA"
    return "SA" if which == "LM" and spectral_bounds.highest <= 0 else which


def may_reach(spectral_bounds: SpectralBounds, end: int, modulus: float) -> bool:
    """Whether the bounds allow an eigenvalue beyond `modulus` at the upper (1) or lower (−1) end."""
    return spectral_bounds.highest > modulus if end > 0 else spectral_bounds.lowest < -modulus


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Numbers that nobody else draws. A start that a user's matrix was built from would not be random to it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_OWN_STREAM, *purpose)))


def fill_start(vectors: Floats, rng: np.random.Generator, positive: bool) -> None:
    """Random vectors. A positive one overlaps the dominant vector of every component of a graph."""
    if positive:
        rng.random(out=vectors)
        vectors += 4.5
    else:
        rng.standard_normal(out=vectors)
    for vector in vectors:
        vector /= np.linalg.norm(vector)
