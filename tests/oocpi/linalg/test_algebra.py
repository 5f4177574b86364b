import numpy as np
import pytest

from oocpi.linalg.algebra import Algebra
from oocpi.linalg.sets import ResidentVectors


@pytest.mark.parametrize("rows", [1, 300, 70_001, 2**17])
@pytest.mark.parametrize("count", [1, 2, 5, 9])
def test_slabs_give_numpys_products_on_any_number_of_threads(rows, count):
    rng, outcomes = np.random.default_rng(0), []
    vectors, weights = rng.normal(size=(9, rows)), rng.normal(size=(count, 9))
    for threads in (1, 3):
        held = ResidentVectors.empty(9, rows, Algebra(threads))
        held.write(0, vectors)
        x = vectors[:count].copy()
        outcomes.append(held.overlaps(9 - count, 9))
        held.subtract(weights, x)
        held.replace(0, weights)
        np.testing.assert_allclose(x, vectors[:count] - weights @ vectors, atol=1e-12)
        np.testing.assert_allclose(held.take(count), weights @ vectors, atol=1e-12)
    np.testing.assert_allclose(outcomes[0], vectors[-count:] @ vectors.T, atol=1e-9)
    np.testing.assert_array_equal(*outcomes)
