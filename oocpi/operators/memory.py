"""What a product with a symmetric matrix holds beside its operands, for the solvers' memory models."""

from ..matrix.bounds import SpectralBounds
from .protocols import Scale

# A thread that sweeps keeps this many copies of a block's rows of the vectors.
SWEEP_COPIES = 4


def product_copies(threads: int, spectral_bounds: SpectralBounds | None, is_interleaved: bool = False) -> int:
    """Of each vector: the sums of each further thread, or of every thread if interleaved, and a scaled copy."""
    return threads - 1 + (is_interleaved and threads > 1) + Scale.may_apply(spectral_bounds)
