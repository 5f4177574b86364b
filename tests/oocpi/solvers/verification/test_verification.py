"""A small residual is not enough: the pairs must be the wanted ones, whatever led the search elsewhere."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import oocpi
from oocpi.linalg.algebra import Algebra
from oocpi.linalg.sets import ResidentVectors
from oocpi.solvers.verification.bounds import Bound
from oocpi.solvers.verification.lanczos import BoundTest, VerifyingLanczos
from tests.support import assert_solved, graph, make_store, planted, spiked, wanted_values


def test_a_graph_that_has_gained_components_since_the_start_was_found(steps):
    before = laplacian(graph(300))
    start = np.pad(np.linalg.eigh(before.toarray())[1][:, :5], ((0, 6), (0, 0)))
    after = sp.block_diag([before, *[laplacian(np.ones((3, 3)))] * 2], "csr")
    result = oocpi.solve(after, k=5, which="SA", start=start, block_rows=100)
    assert_solved(after, result, "SA")
    assert np.count_nonzero(np.abs(result.eigenvalues) < 1e-10) == 3


@pytest.mark.parametrize("limit", [None, 1, 3])
def test_a_start_that_is_a_lesser_eigenvector_never_passes(steps, limit):
    matrix = spiked(200, [1, 0.9])
    result = oocpi.solve(matrix, start=np.linalg.eigh(matrix)[1][:, -2], max_passes=limit)
    assert result.status == ("limit" if limit else "converged")
    assert limit or result.eigenvalues[0] == pytest.approx(1)


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_a_matrix_made_from_the_seeds_own_first_draws(seed):
    lesser, greater = np.linalg.qr(np.random.default_rng(seed).standard_normal((2, 200)).T)[0].T
    matrix, first_steps = np.outer(lesser, lesser) + 3 * np.outer(greater, greater), []
    assert_solved(matrix, oocpi.solve(matrix, seed=seed, callback=first_steps.append))
    assert first_steps[0].residual > 0.1


@pytest.mark.parametrize("tol", [0.1, 0.01])
def test_a_random_vector_that_meets_the_tolerance(steps, tol):
    matrix = sp.eye_array(20_000 if steps == "davidson" else 2000, format="lil")
    matrix[3, 11] = matrix[11, 3] = -0.5
    result = oocpi.solve(matrix.tocsr(), which="LA", tol=tol)
    assert (result.converged, result.eigenvalues[0]) == (True, pytest.approx(1.5, rel=tol))


@pytest.mark.parametrize("seed", range(3))
def test_the_sketchs_noise_beside_a_hub_hides_nothing(seed):
    rng = np.random.default_rng(seed)
    noisy = rng.uniform(0, 0.01, (250, 250))
    noisy[0] = 300 * rng.normal(size=250)
    noisy += noisy.T
    quiet = spiked(250, [1], 0.98, seed) * 1.02 * wanted_values(noisy, 2, "LA")[1]
    matrix = scipy.linalg.block_diag(noisy, quiet)
    assert_solved(matrix, oocpi.solve(matrix, k=2, which="LA", tol=1e-4), "LA", 1e-4)


def test_a_doublet_that_is_split_by_a_few_tolerances(steps):
    """A single start gives the lesser value about one time in five."""
    matrix = sp.csr_array(spiked(120, [1, 1 - 3e-6]))
    for seed in range(12):
        assert oocpi.solve(matrix, tol=1e-6, seed=seed, block_rows=120).eigenvalues[0] > 1 - 1e-6


@pytest.mark.parametrize("values", [[1, -1.001], [-1, 1.001], [-1, 1, -1, 1]])
def test_a_loose_tolerance_is_no_excuse_for_the_wrong_sign(steps, values):
    matrix = spiked(150, values, 0.9)
    result = oocpi.solve(matrix, tol=0.1, block_rows=75)
    assert (result.converged, result.eigenvalues) == (True, pytest.approx(wanted_values(matrix), rel=0.1))


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_the_limit_alone_does_not_fail_pairs_that_have_converged(tmp_path, tol):
    # The value after the wanted one is its twin, so the check takes longer than the search.
    store = make_store(sp.block_diag([graph(300)] * 2, "csr"), tmp_path / "a.h5", block_rows=100)
    whole = oocpi.solve(store, tol=tol)
    searched = next(step.passes for step in whole.history if step.pairs_done)
    limited = oocpi.solve(store, tol=tol, max_passes=searched)
    assert searched < whole.passes
    assert (limited.converged, limited.eigenvalues) == (True, pytest.approx(whole.eigenvalues, rel=tol))
    assert limited.passes == (searched if tol < 1e-6 else whole.passes)


def test_a_value_that_the_check_uncovers_gets_the_limit_anew():
    matrix = graph(300)
    cold = oocpi.solve(matrix, which="SA", max_passes=1000)
    searched = next(step.passes for step in cold.history if step.pairs_done)
    misled = oocpi.solve(matrix, which="SA", start=np.linalg.eigh(matrix.toarray())[1][:, 1], max_passes=searched)
    assert_solved(matrix, misled, "SA")


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("end", [1, -1])
def test_a_lanczos_run_keeps_to_its_risk_and_gives_a_missed_vector(monkeypatch, starts, end):
    monkeypatch.setattr("oocpi.solvers.verification.lanczos.RISK", 0.1)
    values, misses = np.append(end * 1.0001, np.linspace(-0.9, 0.9, 99)), 0
    matrix, nothing = planted(values), ResidentVectors(np.empty((0, 100)), Algebra())
    for seed in range(400):
        lanczos_run = VerifyingLanczos(
            nothing, 0, [BoundTest.of(Bound(end, 0, 1.0), 1.0, starts)], 100, Algebra(), None, True
        )
        lanczos_run.begin(np.random.default_rng([seed, 7]))
        while not lanczos_run.is_over:
            lanczos_run.absorb(lanczos_run.directions() @ matrix)
        misses += not lanczos_run.failed
        assert not lanczos_run.failed or max(end * x @ matrix @ x for x in lanczos_run.missed_vectors()) >= 1 - 1e-12
    # A tenth of the runs, and three standard deviations of that count.
    assert misses <= 40 + 3 * 6
