"""Awkward spectra: the default must be right, and no method may claim a lesser eigenvalue."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from tests.support import assert_solved, dense, graph, make_store, planted, spiked, true_residuals, wanted_values

RNG = np.random.default_rng(0)
HALF = sp.random_array((90, 140), density=0.06, rng=RNG)
CLIQUE = np.ones((20, 20)) - np.eye(20)
U = RNG.normal(size=270)
AWKWARD = {
    "negative": spiked(270, [-1]),
    "near tie, negative wins": spiked(270, [-1 - 1e-6, 1]),
    "near tie, positive wins": spiked(270, [-1, 1 + 1e-6]),
    "exact tie": spiked(270, [-1, 1]),
    "hidden beyond a dense end": planted(np.append([1, -1.01], RNG.uniform(-0.99, 0, 268))),
    "bipartite": sp.block_array([[None, HALF], [HALF.T, None]]).tocsr(),
    "signed bipartite": -sp.block_array([[None, HALF], [HALF.T, None]]).tocsr(),
    "disconnected": sp.block_diag([graph(600, 4), CLIQUE]).tocsr(),
    "disconnected, dense": dense(sp.block_diag([graph(260, 4), CLIQUE])),
    "equal components": sp.block_diag([CLIQUE] * 5).tocsr(),
    "diagonal": sp.diags_array(np.append(np.linspace(-2, 2, 199), 3)).tocsr(),
    "diagonal, negative": np.diag(np.append(np.linspace(-2, 2, 269), -3)),
    "one entry": sp.coo_array(([-4.0], ([77], [77])), (300, 300)).tocsr(),
    "identity": np.eye(270),
    "rank one": np.outer(U, U),
    "rank one, negative": -np.outer(U, U),
    "laplacian": sp.csgraph.laplacian(graph(200)).tocsr(),
    "zero": np.zeros((270, 270)),
    "zero, sparse": sp.csr_array((100, 100)),
    "one by one": np.array([[-3.5]]),
    "two by two": np.array([[0.0, 1.0], [1.0, 0.0]]),
}
QUICK = ["exact tie", "disconnected", "equal components", "rank one", "zero"]
METHODS = ["power", "async", "zero-fill", "switch", "average", "monte-carlo"]


@pytest.fixture(scope="module", params=AWKWARD)
def case(request, tmp_path_factory):
    matrix, path = AWKWARD[request.param], tmp_path_factory.mktemp("spectra") / "a.h5"
    return matrix, make_store(matrix, path, block_rows=max(1, matrix.shape[0] // 16))


@pytest.mark.slow_unless(seed=0)
@pytest.mark.parametrize("seed", range(3))
def test_the_default_is_right(case, seed):
    for source in case:
        assert_solved(case[0], oocpi.solve(source, seed=seed))


@pytest.mark.slow_unless(case=QUICK)
@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
def test_several_pairs_at_either_end(case, which):
    assert_solved(case[0], oocpi.solve(case[1], k=min(4, case[0].shape[0]), which=which), which)


@pytest.mark.slow_unless(case="exact tie")
@pytest.mark.parametrize("method", METHODS)
def test_no_method_reports_a_lesser_eigenvalue_as_converged(case, method):
    matrix, store = case
    result = oocpi.solve(store, method=method, max_passes=150, **{} if method == "power" else {"fraction": 0.3})
    if result.converged:
        assert_solved(matrix, result)
    else:
        assert result.reason
        assert result.passes <= 150
        np.testing.assert_allclose(
            result.residuals * abs(result.eigenvalues), true_residuals(matrix, result), rtol=1e-3, atol=1e-12
        )


@pytest.mark.slow_unless(name="bipartite")
@pytest.mark.parametrize("method", ["async", "switch"])
@pytest.mark.parametrize(
    "name", ["negative", "bipartite", "disconnected", "diagonal", "rank one, negative", "zero", "one by one"]
)
def test_the_converging_rules_do_converge(name, method):
    assert_solved(AWKWARD[name], oocpi.solve(AWKWARD[name], method=method, fraction=0.3))


@pytest.mark.parametrize("method", ["davidson", "power", "async", "switch"])
def test_a_start_on_a_lesser_eigenvector_does_not_mislead(method):
    matrix = sp.block_diag([graph(200, 4), CLIQUE]).tocsr()
    start = np.append(np.linalg.eigh(dense(matrix)[:200, :200])[1][:, -1], np.zeros(20))
    result = oocpi.solve(
        matrix, method=method, start=start, **{"fraction": 0.3} if method in ("async", "switch") else {}
    )
    if method in ("davidson", "switch"):
        assert_solved(matrix, result)
    else:
        assert result.status == "not-dominant"


@pytest.mark.slow_unless(exponent=[-1060, 1010], method="davidson")
@pytest.mark.parametrize("method", ["davidson", "power", "switch"])
@pytest.mark.parametrize("exponent", [-1060, -1000, -500, -20, 20, 500, 1010])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_entries_at_the_ends_of_the_range(tmp_path, kind, exponent, method):
    # Small whole numbers stay exact even when they are scaled into the denormal range.
    matrix = np.round(spiked(260, [-1]) * 200) if kind == "dense" else graph(260)
    scaled = matrix * 2.0 ** (exponent // 2) * 2.0 ** (exponent - exponent // 2)
    for source in (scaled, make_store(scaled, tmp_path / "a.h5")):
        result = oocpi.solve(source, method=method, **{"fraction": 0.3} if method == "switch" else {})
        expected = wanted_values(matrix)[0]
        assert result.converged
        assert np.ldexp(result.eigenvalues[0], -exponent) == pytest.approx(
            expected, rel=1e-10 if exponent > -1060 else 1e-4
        )
        assert np.linalg.norm(matrix @ result.eigenvectors - expected * result.eigenvectors) < 1e-8 * abs(expected)


def test_the_largest_floats_are_solved_and_an_eigenvalue_beyond_them_is_refused():
    assert oocpi.solve(np.diag([1.7e308, -1e308, 1.0])).eigenvalues[0] == pytest.approx(1.7e308)
    with pytest.raises(oocpi.InputError, match="beyond the range"):
        oocpi.solve(np.full((4, 4), 1e308))


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_an_unlucky_start_does_not_hide_a_value_behind_a_rival(tmp_path, form):
    store = make_store(form(spiked(300, [1, -0.99, -1.001])), tmp_path / "a.h5", block_rows=100)
    found = {seed: oocpi.solve(store, seed=seed, tol=1e-4).eigenvalues[0] for seed in range(0, 400, 2)}
    assert {seed: value for seed, value in found.items() if not value < -1.0009} == {}


def test_a_zero_residual_is_reported_as_zero():
    for matrix in (np.zeros((3, 3)), np.array([[2.0]])):
        assert oocpi.solve(matrix).residuals.tolist() == [0.0]
