"""Small matrices in Schur form: their values, their vectors, and how far a perturbation moves the values."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...core.arrays import Array, Floats, Integers

# The error of a value is sought on a grid with this ratio.
_GRID = 4.0


@dataclass(frozen=True)
class Schur:
    """M = `vectors` @ `triangle` @ `vectors`.T, where a conjugate pair is a 2 × 2 block on the diagonal."""

    triangle: Floats
    vectors: Floats

    @classmethod
    def of(cls, matrix: Floats, negligible: float) -> "Schur":
        """A pair that a change of `negligible` size makes real, as copies of a real value may be, is made so."""
        triangle, vectors = scipy.linalg.schur(matrix)
        for at in np.flatnonzero(triangle.diagonal(-1)):
            if abs(triangle[at, at + 1]) < min(abs(triangle[at + 1, at]), negligible):
                both, swapped = [at, at + 1], [at + 1, at]
                triangle[both] = triangle[swapped]
                triangle[:, both], vectors[:, both] = triangle[:, swapped], vectors[:, swapped]
            if abs(triangle[at + 1, at]) <= negligible:
                triangle[at + 1, at] = 0
        return cls(triangle, vectors)

    @property
    def values(self) -> Array:
        return values_of(self.triangle)

    def leading(self, chosen: Integers) -> "Schur":
        """The invariant subspace of the chosen values."""
        marks = np.isin(np.arange(len(self.triangle)), chosen)
        # Where two values are too close to be swapped, LAPACK leaves a valid form, and either will do.
        triangle, vectors, *_ = scipy.linalg.lapack.dtrsen(marks, self.triangle, self.vectors, job="N")
        count = len(chosen) + int(len(chosen) < len(marks) and triangle[len(chosen), len(chosen) - 1] != 0)
        return Schur(triangle[:count, :count], vectors[:, :count])

    def in_complex_form(self) -> tuple[Array, Array]:
        """A true triangle, with its unitary vectors."""
        return scipy.linalg.rsf2csf(self.triangle, self.vectors)

    def solve_shifted(self, shifts: Array, target: int, least_gap: float) -> Array:
        """Column i is (shifts[i] − M)⁻¹ times unit vector number `target`."""
        triangle, vectors = self.in_complex_form()
        solutions = np.zeros((len(triangle), len(shifts)), complex)
        for row in reversed(range(len(triangle))):
            known = vectors[target, row].conjugate() + triangle[row, row + 1 :] @ solutions[row + 1 :]
            solutions[row] = known / _at_least(shifts - triangle[row, row], least_gap)
        return vectors @ solutions


def values_of(triangle: Floats) -> Array:
    """In the order of the diagonal. LAPACK gives a block equal diagonal entries, and the others opposite signs."""
    parts = np.sqrt(np.abs(triangle.diagonal(-1))) * np.sqrt(np.abs(triangle.diagonal(1)))
    return triangle.diagonal() + 1j * (np.append(parts, 0) - np.append(0, parts))[: len(triangle)]


class Eigenvectors:
    """Those of a matrix in Schur form. A value is named by its place, and a pair by its first."""

    def __init__(self, form: Schur) -> None:
        self._values = form.values
        self._triangle, self._vectors = form.in_complex_form()

    def _place(self, index: int) -> int:
        """The complex form may have a pair in either order."""
        return index + int(self._values[index].imag > 0 > self._triangle[index, index].imag)

    def packed(self, chosen: Integers, negligible: float) -> Floats:
        """A real row for each chosen value. The rows of a pair are the real and imaginary parts of the first's."""
        rows = []
        for index in chosen[self._values[chosen].imag >= 0]:
            place = self._place(index)
            vector = self._vectors[:, : place + 1] @ _last_eigenvector(
                self._triangle[: place + 1, : place + 1], negligible
            )
            vector *= np.exp(-0.5j * np.angle(vector @ vector))
            rows += [vector.real, vector.imag] if self._values[index].imag else [vector.real]
        return np.array(rows)

    @np.errstate(all="ignore")
    def sensitivity(self, index: int, residual: float, outside: Array | None = None) -> tuple[float, float]:
        """The condition of a value, and the error that a perturbation of the size `residual` is estimated to cause.

        The condition is ‖x‖‖y‖ / |yᵀx| for its right and left vectors. If the matrix is a part of a larger one, the
        rest of y has about the length |y @ outside|. Values that lie within the error of each other cannot be told
        apart, so no gap is taken to be smaller. For a Jordan block of size d, that gives the d-th root of the residual.
        """
        place, error = self._place(index), max(residual, np.finfo(float).tiny)
        above, below = self._triangle[: place + 1, : place + 1], self._triangle[place:, place:].T[::-1, ::-1]
        reach = 2 * float(np.linalg.norm(self._triangle)) + (0 if outside is None else np.inf)
        while True:
            right, left = _substituted(above, error), _substituted(below, error)[::-1]
            rest = 0.0 if outside is None else abs(self._vectors[:, place:].conj() @ left @ outside)
            condition = float(np.linalg.norm(right) * np.hypot(np.linalg.norm(left), rest))
            if condition * residual <= error or error >= reach:
                return condition, min(error, max(condition * residual, error / _GRID))
            error *= _GRID


def _at_least(gaps: Array, least: float) -> Array:
    return np.where(np.abs(gaps) < least, least, gaps)


def _substituted(triangle: Array, least_gap: float) -> Array:
    """The eigenvector of a triangle's last value, with 1 as its last entry."""
    if len(triangle) == 1:
        return np.ones(1, complex)
    shifted = -triangle[:-1, :-1]
    np.fill_diagonal(shifted, _at_least(triangle[-1, -1] - triangle.diagonal()[:-1], least_gap))
    return np.append(scipy.linalg.solve_triangular(shifted, triangle[:-1, -1], check_finite=False), 1)


def _last_eigenvector(triangle: Array, negligible: float) -> Array:
    """Of unit length. Copies of a value that only rounding couples get independent vectors."""
    vector = np.zeros(len(triangle), complex)
    vector[-1] = 1
    for row in reversed(range(len(triangle) - 1)):
        coupling, gap = triangle[row, row + 1 :] @ vector[row + 1 :], triangle[-1, -1] - triangle[row, row]
        if max(abs(coupling), abs(gap)) > negligible:
            # Multiplying the others by the gap, rather than dividing by it, cannot overflow.
            vector *= gap
            vector[row] = coupling
            vector /= np.abs(vector).max()
    return vector / np.linalg.norm(vector)
