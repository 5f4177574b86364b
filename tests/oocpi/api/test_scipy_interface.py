"""oocpi in SciPy's place, and SciPy on a store."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg
from threadpoolctl import ThreadpoolController

import oocpi
from tests.support import graph, make_store, mesh, spiked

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
        oocpi.eigsh(matrix, 3, maxiter=1, ncv=5, tol=1e-8)
    assert failure.value.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[-1:])
    assert failure.value.eigenvectors.shape == (500, 1)


@pytest.mark.parametrize(
    "options", [{"sigma": 0}, {"M": np.eye(120)}, {"which": "SM"}, {"which": "LR"}, {"mode": "cayley"}], ids="".join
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


def assert_pairs(matrix, values, vectors, expected):
    np.testing.assert_allclose(values, expected, atol=1e-11)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-11)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-10)


@pytest.mark.parametrize("k", [2, 5])
def test_both_ends(k):
    assert_pairs(MATRIX, *oocpi.eigsh(MATRIX, k, which="BE"), linalg.eigsh(MATRIX, k, which="BE")[0])
    np.testing.assert_allclose(
        *(f(MATRIX, k, which="BE", return_eigenvectors=False) for f in (oocpi.eigsh, linalg.eigsh))
    )


def test_both_ends_of_one_repeated_value_are_different_vectors():
    assert_pairs(np.eye(9), *oocpi.eigsh(np.eye(9), 6, which="BE", v0=np.ones(9)), np.ones(6))


@pytest.mark.slow_unless(sign=1, k=1)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("k", [1, 2, 4])
def test_smallest_moduli_of_a_semi_definite_matrix(sign, k):
    matrix = sign * csgraph.laplacian(sp.block_diag([graph(60, weighted=True), graph(40)])).tocsr()
    expected = sorted(np.linalg.eigvalsh(matrix.toarray()), key=abs)[:k]
    assert_pairs(matrix, *oocpi.eigsh(matrix, k, which="SM"), np.sort(expected))
    np.testing.assert_allclose(
        oocpi.eigsh(matrix, k, which="SM", return_eigenvectors=False), expected[::-1], atol=1e-11
    )


@pytest.mark.parametrize("values", [[-1e-6, 1, 2, 3], [-3, -2, -1, 1e-6], [-2, -0.1, 0.1, 2]], ids=str)
def test_smallest_moduli_of_an_indefinite_matrix_are_refused(values):
    with pytest.raises(NotImplementedError, match="indefinite"):
        oocpi.eigsh(np.diag(values), 1, which="SM")


@pytest.mark.parametrize("maxiter", [50, 5e1])
def test_maxiter_counts_restarts(maxiter):
    assert oocpi.eigsh(sp.diags_array(np.arange(1.0, 1001)), 1, maxiter=maxiter, tol=1e-8)[0] == pytest.approx([1000])


def test_more_pairs_than_a_dense_matrix_has():
    with pytest.warns(RuntimeWarning, match="all pairs"):
        assert_pairs(MATRIX[:4, :4], *oocpi.eigsh(MATRIX[:4, :4]), np.linalg.eigvalsh(MATRIX[:4, :4]))


@pytest.mark.parametrize("which", ["LM", "LA", "SA", "BE"])
def test_a_linear_operator_gets_flat_vectors_that_it_may_overwrite(which):
    def matvec(x):
        assert x.shape == (120,)
        x[:] = MATRIX @ x
        return x

    found = oocpi.eigsh(linalg.LinearOperator((120, 120), matvec, dtype=float), 4, which=which)
    assert_pairs(MATRIX, *found, linalg.eigsh(MATRIX, 4, which=which)[0])


def test_an_operator_keeps_the_callers_threads():
    pools, seen = ThreadpoolController().select(user_api="blas"), set()

    def matvec(x):
        seen.update(pool["num_threads"] for pool in pools.info())
        return MATRIX @ x

    with pools.limit(limits=2):
        oocpi.eigsh(linalg.LinearOperator((120, 120), matvec, dtype=float), 1)
    assert seen <= {2}


def test_an_operator_in_single_precision():
    single = MATRIX.astype(np.float32)
    operator = linalg.LinearOperator((120, 120), lambda x: single @ x.astype(np.float32), dtype=np.float32)
    assert oocpi.eigsh(operator, 2)[0] == pytest.approx([-2.5, 3], rel=1e-5)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("method", ["davidson", "power"])
def test_solve_takes_an_operator_of_any_scale(scale, method):
    result = oocpi.solve(linalg.aslinearoperator(MATRIX * scale), k=2, method=method)
    assert result.converged
    assert result.eigenvalues / scale == pytest.approx([3, -2.5])


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (np.triu(MATRIX), {}, "not symmetric"),
        (MATRIX + 0.1 * np.eye(120, k=119), {}, "not symmetric"),
        (MATRIX * np.nan, {}, "NaN"),
        (MATRIX * 1j, {}, "complex"),
        (MATRIX[:5], {}, "square"),
        (MATRIX, {"method": "async"}, "no blocks"),
        (MATRIX, {"transform": "pcoa"}, "cannot square"),
        (MATRIX, {"symmetrize": "mean"}, "cannot apply"),
    ],
)
def test_an_operator_that_will_not_do(matrix, options, cause):
    with pytest.raises(oocpi.InputError, match=cause):
        oocpi.solve(linalg.aslinearoperator(matrix), **options)


def test_a_checkpoint_knows_its_operator(tmp_path):
    options = {"which": "LA", "checkpoint": tmp_path / "run"}
    assert not oocpi.solve(linalg.aslinearoperator(mesh(12)), max_passes=5, **options).converged
    with pytest.raises(oocpi.StoreError, match="another matrix"):
        oocpi.solve(linalg.aslinearoperator(2 * mesh(12)), **options)
    resumed = oocpi.solve(linalg.aslinearoperator(mesh(12)), **options)
    assert resumed.eigenvalues == pytest.approx([4 * np.cos(np.pi / 13)])


def test_an_inexact_operator_is_solved_as_far_as_it_allows():
    factor = np.random.default_rng(0).normal(size=(60, 60))
    matrix = factor @ factor.T / 60 + np.eye(60)
    inverse = np.linalg.inv(matrix)
    operator = linalg.LinearOperator((60, 60), lambda x: linalg.cg(matrix, x, rtol=1e-10)[0], dtype=float)
    with pytest.warns(RuntimeWarning, match="inexact"):
        values, _ = oocpi.eigsh(operator, 2)
    assert values == pytest.approx(np.linalg.eigvalsh(inverse)[-2:], rel=1e-5)
    with pytest.raises(linalg.ArpackNoConvergence):
        oocpi.eigsh(operator, 2, tol=1e-14)
