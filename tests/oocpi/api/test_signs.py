"""The sign of an eigenvector does not depend on the seed."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from tests.support import spiked


@pytest.mark.parametrize("tol", [1e-5, 1e-8, 0])
def test_a_symmetric_graph_gets_the_same_signs_from_every_seed(tol):
    path = sp.diags_array([np.ones(39)] * 2, offsets=[-1, 1])
    # These start with a positive lobe, and all their lobes are as high.
    expected = np.sin(np.outer(np.arange(1, 41), [1, 2]) * np.pi / 41) * np.sqrt(2 / 41)
    for seed in range(6):
        found = oocpi.solve(path, k=2, which="LA", tol=tol, seed=seed).eigenvectors
        np.testing.assert_allclose(found, expected, atol=1e-2)


def test_an_entry_that_is_clearly_largest_is_positive_wherever_it_stands():
    vector = np.append([-1, 1.000001], np.full(20, 0.1))
    assert oocpi.solve(np.outer(vector, vector), tol=0).eigenvectors[1, 0] > 0
    vectors = oocpi.solve(spiked(80, [3, -2, 1.5, 1]), k=4).eigenvectors
    assert np.all(vectors.max(axis=0) > -vectors.min(axis=0))
