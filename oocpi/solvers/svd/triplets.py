"""The best singular triplets of Z within the span of some short vectors V, from Z itself and not from ZᵀZ.

With Z V = Q R and the SVD of R, the values err by ε σ₁ and not by √ε σ₁. The pass that gives Z V also gives ZᵀZ V,
and with it the true residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats
from ...linalg.disk_array import DiskArray
from ...operators.gram.products import Passing
from ...operators.gram.standardisation import StandardisedPanel

# Columns of unit length whose Gram matrix has its eigenvalues above this lose nothing to Cholesky's factoring.
_WELL_SPREAD = 0.25
# A direction this weak among unit columns is rounding, and a random one takes its place.
_DEPENDENT = 1e-14
# The square of a shorter length would lose digits to underflow.
_VANISHING = 1e-140
# Below this share of the largest, a value would lose half its digits in an ordinary SVD.
_GRADED = 1e-8

Notice = Callable[[StandardisedPanel], None]


@dataclass(frozen=True)
class Triplets:
    """Largest first. `errors` are the larger of ‖Zv − σu‖ and ‖Zᵀu − σv‖.

    `outside` is the part of the latter that lies outside the span of the short vectors; the rest is only rounding.
    With `keeps_grading`, a small value has not been mixed with the rounding of the large ones.
    """

    values: Floats
    short: DiskArray
    long: DiskArray
    errors: Floats
    outside: Floats
    keeps_grading: bool


@dataclass(frozen=True)
class Passes:
    """Products between disk arrays, with `batch` vectors in a pass. The functions make empty disk arrays."""

    products: Passing
    batch: int
    new_short: Callable[[], DiskArray]
    new_long: Callable[[], DiskArray]
    new_spare: Callable[[], DiskArray]

    def forward(self, short: DiskArray, returned: DiskArray | None = None, notice: Notice | None = None) -> DiskArray:
        """Z V, and ZᵀZ V into `returned`. `notice` sees each part."""
        images = self.new_long()
        for group in short.groups(self.batch):

            def keep(part: StandardisedPanel, image: Floats, first: int = group.start) -> Floats:
                images.write(part.start, image, first)
                if notice:
                    notice(part)
                return image

            out = np.empty((group.stop - group.start, short.rows)) if returned else None
            self.products.sweep(short.vectors(group), keep, out)
            if returned and out is not None:
                returned.write(0, out.T, group.start)
            del out
        return images

    def backward(self, long: DiskArray, short: DiskArray) -> DiskArray:
        """Zᵀ U, into `short`."""
        for group in long.groups(self.batch):

            def given(part: StandardisedPanel, image: Floats, group: slice = group) -> Floats:
                return long.read(part.start, part.stop, group)

            out = np.empty((group.stop - group.start, short.rows))
            self.products.sweep(None, given, out)
            short.write(0, out.T, group.start)
            del out
        return short


def find_triplets(passes: Passes, short: DiskArray, rng: np.random.Generator, notice: Notice) -> Triplets:
    """`short` becomes the triplets' own."""
    orthonormalise(short, rng)
    returned = passes.new_short()
    images = passes.forward(short, returned, notice)
    if factored := _cholesky(images):
        triangle, lengths = factored
        left, values, right = _graded_svd(triangle * lengths)
        basis, mixing = images, np.linalg.solve(triangle, left) / lengths[:, None]
    else:
        basis = _spanning(images, passes.new_spare(), rng)
        passes.backward(basis, returned)
        projected = sum(returned.read(*run).T @ short.read(*run) for run in short.runs())
        mixing, values, right = np.linalg.svd(projected)
    squares, inside = np.zeros((3, len(values))), np.zeros((len(values), len(values)))
    for start, stop in images.runs():
        image = images.read(start, stop)
        long = (image if basis is images else basis.read(start, stop)) @ mixing
        squares[0] += _column_squares(image @ right.T - long * values)
        basis.write(start, long)
    for start, stop in short.runs():
        rows = short.read(start, stop) @ right.T
        residuals = returned.read(start, stop) @ mixing - rows * values
        squares[1] += _column_squares(residuals)
        inside += rows.T @ residuals
        short.write(start, rows)
        returned.write(start, residuals)
    for run in short.runs():
        squares[2] += _column_squares(returned.read(*run) - short.read(*run) @ inside)
    return Triplets(values, short, basis, np.sqrt(squares[:2].max(axis=0)), np.sqrt(squares[2]), factored is not None)


def _graded_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Jacobi's method keeps the digits of the small values, however much the columns differ in length."""
    lengths = np.linalg.norm(matrix, axis=0)
    if lengths.min() > _GRADED * lengths.max():
        return np.linalg.svd(matrix)
    from scipy.linalg.lapack import dgejsv

    # The codes ask for accuracy under column scaling, both sets of vectors, and no licence to drop small values.
    values, left, right, work, _, _ = dgejsv(matrix, joba=0, jobu=0, jobv=0, jobr=0, jobp=0)
    return left, values * (work[0] / work[1]), right.T


def orthonormalise(vectors: DiskArray, rng: np.random.Generator) -> None:
    """Vectors that are nearly orthogonal already take in only a little of those before them."""
    if factored := _cholesky(vectors):
        vectors.mix(np.linalg.inv(factored[0]) / factored[1][:, None])
    else:
        _spanning(vectors, vectors, rng)


def _column_squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->j", rows, rows)


def _cholesky(vectors: DiskArray) -> tuple[Array, Floats] | None:
    """R for the vectors at unit length, and their lengths. None if they are too far from orthogonal."""
    overlaps = vectors.overlaps()
    lengths = np.sqrt(overlaps.diagonal())
    if lengths.min() < _VANISHING:
        return None
    overlaps /= lengths * lengths[:, None]
    return (np.linalg.cholesky(overlaps).T, lengths) if np.linalg.eigvalsh(overlaps)[0] > _WELL_SPREAD else None


def _spanning(source: DiskArray, basis: DiskArray, rng: np.random.Generator) -> DiskArray:
    """Fill `basis` with orthonormal columns whose span holds those of `source`, whatever their rank."""
    while True:
        triangle: Array = np.zeros((0, source.count))
        for start, stop in source.runs():
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, source.read(start, stop)]), mode="r"))
        lengths = np.linalg.norm(triangle, axis=0)
        lengths[lengths < _VANISHING] = np.inf
        _, strengths, directions = np.linalg.svd(triangle / lengths)
        rank = int((strengths > _DEPENDENT).sum())
        mixing = directions[:rank].T / strengths[:rank] / lengths[:, None]
        for start, stop in source.runs():
            fresh = rng.standard_normal((stop - start, source.count - rank))
            basis.write(start, np.hstack([source.read(start, stop) @ mixing, fresh]))
        if strengths[-1] ** 2 > _WELL_SPREAD:
            return basis
        source = basis
