"""The dense kernels against NumPy, at sizes on either side of each of their internal cuts."""

import numpy as np
import pytest

from oocpi.kernels.symmetric import apply, apply_squared
from oocpi.matrix.blocks import DensePiece, LevelPiece
from oocpi.storage.quantised.copy import quantise, quantised_size
from oocpi.storage.quantised.levels import level_codes, refine


@pytest.mark.parametrize("vectors", [1, 2, 4, 7])
@pytest.mark.parametrize(("height", "width"), [(1, 5), (7, 523), (99, 2070)])
@pytest.mark.parametrize(("forward", "mirrored"), [(True, True), (True, False), (False, True)])
def test_a_dense_piece(vectors, height, width, forward, mirrored):
    rng = np.random.default_rng(0)
    tiles, columns = rng.normal(size=(2, height, width)), slice(3, 2 * width - 1)
    x, y = rng.normal(size=(2, vectors, 2 * width + height))
    entries, own, expected = np.hstack(list(tiles))[:, columns], slice(2 * width, None), y.copy()
    expected[:, own] += forward * x[:, columns] @ entries.T
    expected[:, columns] += mirrored * x[:, own] @ entries
    apply(DensePiece(tiles, (0, height), (columns.start, columns.stop), 2 * width, 0), x, y, forward, mirrored)
    np.testing.assert_allclose(y, expected, rtol=0, atol=1e-11)


@pytest.mark.slow_unless(power=1)
@pytest.mark.parametrize(("levels", "error"), [(0, 3e-2), (1, 3e-4), (2, 2e-6), (3, 1e-8)])
@pytest.mark.parametrize(("kernel", "power"), [(apply, 1), (apply_squared, 2)])
def test_each_level_adds_two_digits(levels, error, kernel, power):
    rng, start, stop = np.random.default_rng(0), 1000, 1101
    panel, x, y = rng.normal(size=(stop - start, stop)), rng.normal(size=(5, stop)), np.zeros((5, stop))
    piece = quantised = quantise(panel, start, np.empty(quantised_size(start, stop), np.uint8))
    if levels:
        refine(panel, quantised, data := np.empty(levels * quantised.codes.size, np.uint8))
        piece = LevelPiece(stop, level_codes(data, start, stop), quantised)
    lower = np.vstack([np.zeros((start, stop)), np.tril(panel**power, start)])
    expected = x @ (lower + np.tril(lower, -1).T)
    kernel(piece, x, y, True, True)
    assert error / 30 < np.linalg.norm(y - expected) / np.linalg.norm(expected) < error
