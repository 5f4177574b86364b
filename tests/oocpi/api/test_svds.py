"""`oocpi.svds` beside SciPy's."""

import numpy as np
import pytest
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, aslinearoperator, svds

import oocpi
from tests.decompositions import assert_decomposed, counts, with_values
from tests.support import dense


@pytest.mark.parametrize("form", [dense, lambda x: x, aslinearoperator], ids=["dense", "sparse", "operator"])
@pytest.mark.parametrize("shape", [(120, 30), (30, 120)], ids=["tall", "wide"])
@pytest.mark.parametrize("which", ["LM", "SM"])
def test_scipys_answer_in_scipys_order(shape, form, which):
    matrix = counts(*shape, seed=2)
    start = np.ones(30)
    own, peer = (call(form(matrix), 4, which=which, v0=start, rng=0) for call in (oocpi.svds, svds))
    np.testing.assert_allclose(own[1], np.sort(peer[1]), rtol=1e-10)
    np.testing.assert_allclose(own[0] * own[1] @ own[2], peer[0] * peer[1] @ peer[2], atol=1e-8)


@pytest.mark.parametrize("wanted", [False, "u", "vh"])
def test_the_vectors_that_are_asked_for(wanted):
    own, peer = (call(counts(40, 20), 2, return_singular_vectors=wanted) for call in (oocpi.svds, svds))
    assert [np.shape(part) for part in own] == [np.shape(part) for part in peer]


@pytest.mark.parametrize("factor", [1, 1e-200])
def test_small_values_of_an_operator(factor):
    matrix = with_values(50, 80, np.logspace(0, -9, 7))
    values = oocpi.svds(aslinearoperator(factor * matrix), 7, return_singular_vectors=False)
    np.testing.assert_allclose(values / factor, np.logspace(-9, 0, 7), rtol=1e-6)


def test_an_operator_is_a_source_for_svd():
    assert_decomposed(counts(50, 20).T, oocpi.svd(aslinearoperator(counts(50, 20)), k=3, transpose=True))


def test_an_operator_in_single_precision():
    matrix = dense(counts(200, 90)).astype(np.float32)
    products = (lambda x, own=own: own @ x.astype(np.float32) for own in (matrix, matrix.T))
    values = oocpi.svds(LinearOperator(matrix.shape, *products, dtype=np.float32), 3)[1]
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False)[2::-1], rtol=1e-5)


def test_too_few_iterations():
    with pytest.raises(ArpackNoConvergence, match="0/3"):
        oocpi.svds(aslinearoperator(np.random.default_rng(0).normal(size=(400, 300))), 3, ncv=4, maxiter=1)


def test_operators_that_are_refused():
    matrix = dense(counts(30, 20))
    for operator, message in [
        (LinearOperator(matrix.shape, matrix.dot), "without rmatvec"),
        (LinearOperator(matrix.shape, matrix.dot, (2 * matrix.T).dot), "not the transpose"),
        (aslinearoperator(matrix * np.nan), "NaN or infinity.*check its matvec"),
        (aslinearoperator(matrix * 1j), "complex"),
    ]:
        with pytest.raises(oocpi.InputError, match=message):
            oocpi.svds(operator, 2)
    with pytest.raises(oocpi.InputError, match="needs the entries"):
        oocpi.pca(aslinearoperator(matrix), k=2)
