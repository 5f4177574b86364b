"""The default solver: several pairs, its three kinds of direction, and what each costs in passes."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.solvers.default.configuration import Tuning, tuned
from tests.support import assert_solved, graph, make_store, planted, smallest_budget, spiked, true_residuals

RNG = np.random.default_rng(0)
POINTS, DATA = RNG.normal(size=(1000, 3)), RNG.normal(size=(1000, 250))
# The most exact passes with the quantised copy, and with sweeps.
DENSE = {
    "wide gap": (spiked(1000), 4, 17),
    "narrow gap": (spiked(1000, bulk=0.95), 5, 48),
    "wishart": (DATA @ DATA.T, 5, 55),
    "kernel": (np.exp(-np.square(POINTS[:, None] - POINTS).sum(axis=2) / 2), 4, 10),
}


@pytest.fixture
def no_quantised():
    with tuned(Tuning(uses_quantised=False)):
        yield


@pytest.mark.parametrize("name", DENSE)
def test_passes_with_the_quantised(tmp_path, name):
    matrix, most, _ = DENSE[name]
    for source in (matrix, make_store(matrix, tmp_path / "a.h5")):
        result = oocpi.solve(source)
        assert_solved(matrix, result)
        assert result.passes <= most < result.sketch_passes


@pytest.mark.parametrize("name", DENSE)
def test_passes_with_sweeps(no_quantised, name):
    result = oocpi.solve(DENSE[name][0])
    assert_solved(DENSE[name][0], result)
    assert (result.passes <= DENSE[name][2], result.sketch_passes) == (True, 0)


def test_sweeps_beat_residual_directions_on_a_graph():
    matrix = graph(2000)
    swept = oocpi.solve(matrix)
    with tuned(Tuning(uses_sweeps=False)):
        plain = oocpi.solve(matrix)
    assert_solved(matrix, plain)
    assert swept.passes <= 0.75 * plain.passes


def test_one_pass_serves_all_pairs():
    matrix = spiked(600, np.linspace(1, 0.7, 10))
    result = oocpi.solve(matrix, k=10)
    assert_solved(matrix, result)
    assert result.passes <= 5


def test_small_entries_beside_large_ones_are_not_lost_in_the_quantised():
    # Rounding to nearest would erase the constant part, which holds the dominant eigenvalue.
    matrix = np.diag(np.tile([1.0, 0.0], 300)[:-1], 1)
    matrix = 0.0036 - (matrix + matrix.T)
    assert_solved(matrix, oocpi.solve(matrix))


def test_a_quantised_that_blurs_a_cluster_is_given_up():
    # Its rounding spreads each of the two 300-fold eigenvalues into a band, on which the model crawls.
    matrix = np.kron(np.eye(300), [[0, -1], [-1, 0]]) + 0.003
    result = oocpi.solve(matrix)
    assert_solved(matrix, result)
    assert result.passes < 30


def test_entries_of_wildly_mixed_size():
    scales = 10.0 ** np.random.default_rng(1).uniform(-8, 8, 400)
    matrix = spiked(400) * np.outer(scales, scales)
    assert_solved(matrix, oocpi.solve(matrix, k=3))


def test_repeated_eigenvalues_come_with_their_multiplicity():
    matrix = spiked(300, [2, 2, 2, -2, -2, 1.5, 1.5])
    for source in (matrix, sp.csr_array(matrix)):
        result = oocpi.solve(source, k=7)
        assert_solved(matrix, result)
        np.testing.assert_allclose(result.eigenvalues, [2, 2, 2, -2, -2, 1.5, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
@pytest.mark.parametrize("k", [1, 5, 11, 12])
def test_k_up_to_the_number_of_rows(k, which):
    matrix = planted([0, 0, 0, 1, 1, -1, 2, -3, 4, 5, -6, 1e-3])
    assert_solved(matrix, oocpi.solve(matrix, k=k, which=which), which)


@pytest.mark.slow
def test_fifty_pairs_in_the_smallest_budget(tmp_path):
    matrix = graph(1500, weighted=True)
    store = make_store(matrix, tmp_path / "a.h5")
    result = oocpi.solve(store, k=50, memory=smallest_budget(store, k=50))
    assert result.plan.basis == 2 * 51 + 1
    assert_solved(matrix, result)


@pytest.mark.parametrize("tol", [1e-2, 1e-13, 0])
def test_the_residual_is_true_at_any_tolerance(tol):
    for matrix in (spiked(400, bulk=0.95), graph(900, weighted=True)):
        result = oocpi.solve(matrix, tol=tol)
        assert result.converged
        relative = true_residuals(matrix, result) / abs(result.eigenvalues)
        assert relative <= max(tol, 2e-14)
        np.testing.assert_allclose(result.residuals, relative, rtol=0.02, atol=2e-15)


def test_thousands_of_restarts_do_not_spoil_the_residual():
    path = sp.diags_array([np.ones(1499), np.ones(1499)], offsets=[-1, 1]).tocsr()
    result = oocpi.solve(path, tol=1e-12, memory=smallest_budget(path), block_rows=500)
    assert (result.converged, result.passes > 500) == (True, True)
    assert result.eigenvalues[0] == pytest.approx(2 * np.cos(np.pi / 1501), abs=1e-13)
    assert true_residuals(path, result) <= 2e-12


def test_the_same_seed_gives_the_same_bits_on_several_threads(tmp_path):
    store = make_store(graph(60_000, 40), tmp_path / "a.h5")
    first, second, other = (oocpi.solve(store, threads=3, seed=seed) for seed in (4, 4, 5))
    assert first.plan.threads > 1
    np.testing.assert_array_equal(first.eigenvectors, second.eigenvectors)
    assert not np.array_equal(first.eigenvectors, other.eigenvectors)


def test_a_good_start_saves_passes():
    matrix = graph(800)
    cold = oocpi.solve(matrix, tol=1e-13)
    warm = oocpi.solve(matrix, tol=1e-13, start=cold.eigenvectors)
    assert_solved(matrix, warm)
    assert warm.passes < cold.passes


def test_a_limit_returns_the_best_pair_with_its_true_residual():
    matrix = graph(800)
    result = oocpi.solve(matrix, max_passes=3)
    assert (result.status, result.passes, result.converged) == ("limit", 3, False)
    assert result.residuals == pytest.approx(true_residuals(matrix, result) / result.eigenvalues)
