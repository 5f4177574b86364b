"""oocpi in SciPy's place, and SciPy on a store."""

import numpy as np
import pytest
from scipy.sparse import linalg

import oocpi
from tests.support import graph, make_store, spiked

MATRIX = spiked(120, [3, -2.5, 2, -1.5, 1, -0.9, 0.8])


@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
@pytest.mark.parametrize("k", [1, 4, 6])
def test_values_and_vectors_come_in_scipys_order(which, k):
    (values, vectors), (expected, directions) = (f(MATRIX, k, which=which) for f in (oocpi.eigsh, linalg.eigsh))
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(np.abs(vectors.T @ directions), np.eye(k), atol=1e-9)
    alone = (f(MATRIX, k, which=which, return_eigenvectors=False) for f in (oocpi.eigsh, linalg.eigsh))
    np.testing.assert_allclose(*alone)


def test_a_start_and_a_tolerance():
    values, vectors = oocpi.eigsh(graph(500), 2, v0=np.ones(500), tol=1e-6)
    assert np.all(np.linalg.norm(graph(500) @ vectors - vectors * values, axis=0) <= 1e-6 * abs(values))


def test_no_convergence_raises_scipys_exception_with_the_pairs_that_did():
    matrix = graph(500).tolil()
    matrix[0, 0] = 1e4
    with pytest.raises(linalg.ArpackNoConvergence) as failure:
        oocpi.eigsh(matrix, 3, maxiter=8, tol=1e-8)
    assert failure.value.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[-1:])
    assert failure.value.eigenvectors.shape == (500, 1)


@pytest.mark.parametrize(
    "options", [{"sigma": 0}, {"M": np.eye(120)}, {"which": "SM"}, {"mode": "cayley"}], ids="".join
)
def test_what_is_not_supported_is_refused_by_name(options):
    with pytest.raises(NotImplementedError, match=next(iter(options))):
        oocpi.eigsh(MATRIX, 1, **options)


def test_a_store_is_a_linear_operator(tmp_path):
    matrix, b = MATRIX + 4 * np.eye(120), np.arange(120.0)
    with oocpi.open(make_store(matrix, tmp_path / "a.zarr")) as store:
        operator = store.linear_operator()
        assert isinstance(operator, linalg.LinearOperator)
        np.testing.assert_allclose(linalg.cg(operator, b, rtol=1e-12)[0], np.linalg.solve(matrix, b), atol=1e-8)
        np.testing.assert_allclose(operator.T @ np.eye(120), matrix, atol=1e-14)
        np.testing.assert_allclose(operator @ (1j * b), matrix @ (1j * b), atol=1e-11)
        assert linalg.eigsh(operator, 1)[0] == pytest.approx(7) == oocpi.eigsh(store, 1)[0]
