"""Matrices that are easy in principle: down to rounding, with repeats, a strong diagonal or a poor 8-bit copy."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import oocpi
from tests.support import assert_solved, graph, make_store, mesh, true_residuals


def cycle(nodes):
    return sp.csr_array(np.roll(np.eye(nodes), 1, 0) + np.roll(np.eye(nodes), -1, 0))


def spin_ring(sites):
    """Heisenberg's exchange is half of the swap of two neighbours, less a quarter."""
    states = np.arange(2**sites).reshape([2] * sites)
    swaps = (np.eye(states.size)[states.swapaxes(site, site - 1).ravel()] for site in range(sites))
    return sp.csr_array(sum(swaps) / 2 - sites / 4 * np.eye(states.size))


TIGHT = {
    "counting": (sp.diags_array(np.arange(1.0, 801)).tocsr(), 6, "LM", 0),
    "second difference": (sp.csr_array(2 * np.eye(70) - np.eye(70, k=1) - np.eye(70, k=-1)), 6, "LM", 0),
    "torus": (sp.kronsum(cycle(18), cycle(18), "csr"), 12, "LA", 1e-13),
    "spins": (spin_ring(9), 20, "LA", 1e-10),
    "spins to rounding": (spin_ring(8), 7, "SA", 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TIGHT)
def test_tight_tolerances_are_routine(steps, name):
    matrix, k, which, tol = TIGHT[name]
    result = oocpi.solve(matrix, k=k, which=which, tol=tol, block_rows=200)
    assert_solved(matrix, result, which, tol)
    assert result.passes < (300 if steps == "davidson" else 3000)


@pytest.mark.parametrize("shift", [10, 1000])
def test_a_spectrum_far_from_zero(steps, shift):
    matrix = graph(400, weighted=True) + shift * sp.eye_array(400)
    assert_solved(matrix, oocpi.solve(matrix, k=12, which="SA", tol=1e-12), "SA", 1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_of_the_many_zeros_of_a_matrix_of_low_rank(seed):
    factor = np.random.default_rng(seed).normal(size=(260, 2))
    matrix = factor @ factor.T
    start = np.linalg.eigh(matrix)[1][:, :5]
    assert_solved(matrix, oocpi.solve(matrix, k=5, which="SA", start=start), "SA")


def test_a_value_that_falls_towards_zero_counts_as_progress():
    result = oocpi.solve(sp.csgraph.laplacian(mesh(40)) + 0.01 * sp.eye_array(1600), which="SA", max_passes=12)
    first, last = result.history[0], result.history[-1]
    assert first.residual < last.residual
    assert (result.status, result.eigenvalues[0]) == ("limit", last.eigenvalue)


def test_a_failed_run_returns_its_best_step(tmp_path):
    store, were_worse = make_store(mesh(40), tmp_path / "a.h5", block_rows=800), 0
    residuals = [step.residual for step in oocpi.solve(store, k=3, which="LA", max_passes=40).history]
    for limit in range(12, 40, 3):
        result = oocpi.solve(store, k=3, which="LA", max_passes=limit)
        were_worse += residuals[limit - 1] > min(residuals[:limit])
        assert result.residuals.max() == min(residuals[:limit])
        assert result.residuals == pytest.approx(true_residuals(mesh(40), result) / result.eigenvalues)
    assert were_worse


@pytest.mark.slow_unless(which="SA")
@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
@pytest.mark.parametrize("which", ["SA", "LM"])
def test_a_strong_diagonal_is_used(steps, form, which):
    rng = np.random.default_rng(3)
    coupling = 0.05 * rng.normal(size=(900, 900)) * (rng.random((900, 900)) < 0.01)
    matrix = np.diag(np.arange(1.0, 901)) + coupling + coupling.T
    result = oocpi.solve(form(matrix), which=which, block_rows=300)
    assert_solved(matrix, result, which)
    # Lanczos takes about 170 steps for the pair, and as many for the check. A basis on disk has only those.
    assert result.passes + result.sketch_passes < (400 if steps == "disk" else 100)


@pytest.mark.slow
def test_a_bar_whose_stiffness_varies_a_millionfold():
    springs = np.logspace(0, 6, 401)
    matrix = sp.diags_array([-springs[1:-1], springs[:-1] + springs[1:], -springs[1:-1]], offsets=[-1, 0, 1]).tocsr()
    result = oocpi.solve(matrix, which="SA", block_rows=400, memory="7M")
    assert_solved(matrix, result, "SA")
    assert result.passes < 2000


def test_the_quantised_steps_aside_past_the_rank():
    points = np.random.default_rng(2).random((500, 2))
    matrix = np.exp(-cdist(points, points, "sqeuclidean"))
    result = oocpi.solve(matrix, k=40)
    assert_solved(matrix, result)
    assert result.passes + result.sketch_passes < 40


def test_the_quantised_steps_aside_where_a_few_rows_have_other_units():
    data = np.random.default_rng(2).normal(size=(400, 900))
    data[[0, 200]] *= 1e4
    result = oocpi.solve(data @ data.T, k=5)
    assert_solved(data @ data.T, result)
    assert result.sketch_passes < 10


def test_a_small_matrix_without_gaps_ends_in_the_whole_space():
    points = np.random.default_rng(0).normal(size=(150, 2))
    matrix = np.exp(-cdist(points, points, "sqeuclidean"))
    result = oocpi.solve(matrix, k=3, which="SA", block_rows=150)
    assert_solved(matrix, result, "SA")
    assert result.passes < 400


def test_the_width_follows_the_costs(tmp_path):
    store = make_store(graph(6000, 6), tmp_path / "a.h5", block_rows=3000)
    narrow, wide = (oocpi.solve(store, k=8, which="LA", max_passes=limit) for limit in (None, 500))
    np.testing.assert_allclose(narrow.eigenvalues, wide.eigenvalues, rtol=1e-8)
    assert narrow.passes > 2 * wide.passes
    done = [step.pairs_done for step in narrow.history]
    assert (done[0], done[-1], len(set(done)) > 3) == (0, 8, True)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["LM", "SA"])
def test_a_run_that_is_stopped_at_any_step_resumes_to_the_same_bits(steps, tmp_path, which):
    """Twin graphs make a probe fail, so the stops fall in every phase."""
    store = make_store(sp.block_diag([graph(150)] * 2, "csr"), tmp_path / "a.h5", block_rows=150)
    options = {"k": 3, "which": which, "tol": 1e-5}
    whole = oocpi.solve(store, **options)
    for stop in range(1, whole.steps, 1 + whole.steps // 25):

        def interrupt(step, stop=stop):
            if step.number == stop:
                signal.raise_signal(signal.SIGINT)

        with pytest.raises(oocpi.Interrupted):
            oocpi.solve(store, checkpoint=tmp_path / "run", callback=interrupt, **options)
    resumed = oocpi.solve(store, checkpoint=tmp_path / "run", **options)
    assert (resumed.status, resumed.passes) == ("converged", whole.passes)
    np.testing.assert_array_equal(resumed.eigenvectors, whole.eigenvectors)
