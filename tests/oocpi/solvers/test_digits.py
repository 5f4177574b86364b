"""Values are right to their error bounds, or the run says that it has too few digits."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, aslinearoperator

import oocpi
from tests.support import graph, planted, smallest_budget, spiked, true_residuals


def chain(rows, ends=2.0):
    matrix = 2 * np.eye(rows) - np.eye(rows, k=1) - np.eye(rows, k=-1)
    matrix[0, 0] = matrix[-1, -1] = ends
    return matrix


def chain_values(free_rows, count):
    return 4 * np.sin(np.arange(1, count + 1) * np.pi / (2 * free_rows + 2)) ** 2


def exact_values(matrix):
    with mpmath.workdps(80):
        return np.array([float(value) for value in mpmath.eigsy(mpmath.matrix(matrix.tolist()), eigvals_only=True)])


def solved(matrix, **options):
    events = []
    result = oocpi.solve(matrix, listener=events.append, **options)
    return result, [event for event in events if isinstance(event, oocpi.Note)]


@pytest.mark.slow_unless(penalty=1e20)
@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30, 1e100])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_penalty_terms_leave_the_low_modes_right(penalty, form):
    matrix = chain(100, penalty)
    result = oocpi.solve(form(matrix), k=3, which="SA")
    assert result.converged, result.reason
    np.testing.assert_allclose(result.eigenvalues, chain_values(98, 3), rtol=1e-8)
    assert np.all(result.error_bounds < 1e-7 * result.eigenvalues)
    np.testing.assert_allclose(result.residuals * result.eigenvalues, true_residuals(matrix, result), atol=1e-14)
    assert result.residuals.max() < 2e-8
    np.testing.assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(3), atol=1e-8)


@pytest.mark.parametrize("penalty", [1e14, 1e30])
def test_values_beneath_huge_ones_are_right(penalty):
    result = oocpi.solve(chain(60, penalty), k=4)
    assert result.converged, result.reason
    np.testing.assert_allclose(result.eigenvalues, [penalty, penalty, *chain_values(58, 58)[:-3:-1]], rtol=1e-8)


@pytest.mark.parametrize("which", ["LA", "SA"])
def test_graded_covariance_is_right_to_its_bounds(which):
    data = np.random.default_rng(0).normal(size=(40, 12)) * np.logspace(0, 14, 12)
    matrix = data.T @ data
    result, truth = oocpi.solve(matrix, k=9, which=which), np.sort(exact_values(matrix))
    assert result.converged, result.reason
    errors = np.abs(result.eigenvalues - (truth[::-1] if which == "LA" else truth)[:9])
    np.testing.assert_array_less(errors, result.error_bounds)
    np.testing.assert_array_less(result.error_bounds, 3e-4 * result.eigenvalues)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e12, 1e15, 1e30])
def test_a_constraint_between_two_rows_that_rounding_swamps_exits_3(cli, tmp_path, penalty):
    matrix = chain(100)
    matrix[49:51, 49:51] += penalty * np.array([[1, -1], [-1, 1]])
    np.save(tmp_path / "k.npy", matrix)
    outcome = cli("solve", tmp_path / "k.npy", "-k", 3, "--which", "SA")
    assert outcome.code == 3
    assert "penalty terms" in outcome.err
    assert "0 ± " in outcome.out


def test_the_papers_methods_do_not_pass_off_swamped_values():
    result = oocpi.solve(np.diag([1e30, 3.0, 2.0, 1.0]), k=2, method="power")
    assert result.status == "imprecise" or abs(result.eigenvalues[1] - 3) <= result.error_bounds[1] < 1e-3


@pytest.mark.slow
def test_a_stiff_beam_converges_and_says_how_many_digits_are_known():
    result, notes = solved(chain(300) @ chain(300), k=2, which="SA")
    assert result.converged, result.reason
    np.testing.assert_array_less(np.abs(result.eigenvalues - chain_values(300, 2) ** 2), result.error_bounds)
    assert 1e-8 < result.residuals[0] < 1e-4
    assert any("known digits" in note.text for note in notes)


def test_a_value_just_above_rounding_is_not_converged():
    result = oocpi.solve(planted([1, 0.5, 0.3, 1e-13]), k=1, which="SA")
    assert result.status == "imprecise"
    assert "near the rounding" in result.reason
    assert abs(result.eigenvalues[0] - 1e-13) < result.error_bounds[0] + 1e-15


def laplacian(weighted):
    adjacency = graph(300, weighted=weighted).toarray()
    return np.diag(adjacency.sum(axis=1)) - adjacency


def low_rank(rank):
    factor = np.random.default_rng(rank).normal(size=(150, rank))
    return factor @ factor.T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "which", "zeros"),
    [
        (laplacian(False), "SA", 1),
        (laplacian(True), "SA", 1),
        (low_rank(1), "LA", 2),
        (low_rank(5), "SA", 3),
        (np.diag([0, 1, 2, 3, 1e20]), "SA", 1),
        (np.zeros((5, 5)), "LM", 3),
    ],
)
def test_zeros_still_converge(matrix, which, zeros):
    result = oocpi.solve(matrix, k=3, which=which)
    assert result.converged, result.reason
    assert np.count_nonzero(np.abs(result.eigenvalues) <= result.error_bounds) == zeros
    assert result.residuals.max() < 1e-8


@pytest.mark.parametrize("tol", [1e-1, 1e-4, 1e-8, 0])
def test_bounds_hold_rank_by_rank_in_a_cluster(tol):
    values = np.append([2, 1 + 1e-3, 1 + 1e-6, 1], np.linspace(-0.9, 0.9, 100))
    result = oocpi.solve(planted(values), k=3, tol=tol)
    np.testing.assert_array_less(np.abs(result.eigenvalues - values[:3]), result.error_bounds)
    np.testing.assert_array_less(result.error_bounds, max(1.01 * tol, 1e-12) * values[:3])


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
def test_the_summary_prints_only_digits_that_are_right(cli, tmp_path, tol):
    np.save(tmp_path / "a.npy", spiked(200, (np.pi, np.e), bulk=2.7))
    outcome = cli("solve", tmp_path / "a.npy", "-k", 2, "--tol", tol, "-o", tmp_path / "a.npz")
    for line, truth in zip(outcome.out.splitlines(), (np.pi, np.e), strict=False):
        shown = line.split()[2]
        assert abs(float(shown) - truth) <= 10.0 ** -len(shown.partition(".")[2])
    assert np.load(tmp_path / "a.npz")["error_bounds"].shape == (2,)


@pytest.mark.slow
def test_the_smallest_budget_gives_the_values_or_asks_for_more():
    matrix = sp.diags_array([np.append(1e30, np.arange(1.0, 30_000) ** 0.25)], offsets=[0]).tocsr()
    result = oocpi.solve(matrix, k=2, which="SA", memory=smallest_budget(matrix, k=2, which="SA"))
    assert "raise --memory" in result.reason or np.allclose(result.eigenvalues, [1, 2**0.25], rtol=1e-8)


def test_eigsh_returns_small_values_as_scipy_does_and_refuses_swamped_ones():
    with pytest.warns(UserWarning, match="known digit"):
        values = oocpi.eigsh(planted([1, 0.5, 1e-13, 0, 0, 0]), k=3, return_eigenvectors=False)
    np.testing.assert_allclose(values, [1e-13, 0.5, 1], atol=1e-14)
    with pytest.raises(ArpackNoConvergence, match="penalty"):
        oocpi.eigsh(chain(30) + scipy.linalg.block_diag(1e15 * (2 * np.eye(2) - 1), np.zeros((28, 28))), 2, which="SA")


def test_lanczos_survives_products_that_are_inexact():
    rows, rng = 5000, np.random.default_rng(0)
    diagonal = np.append([1.0, 0.9], 1e-9 * rng.random(rows - 2))
    operator = LinearOperator((rows, rows), lambda x: diagonal * x + 1e-12 * rng.normal(size=rows), dtype=float)
    result = oocpi.solve(operator, k=8, which="LA", max_passes=20_001, steps=60)
    np.testing.assert_allclose(result.eigenvalues[:2], [1, 0.9], atol=1e-8)
    np.testing.assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(8), atol=1e-8)


TRIANGLE = np.ones((3, 3)) - np.eye(3)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("part", [TRIANGLE, graph(40), graph(3000)], ids=["triangle", "small", "large"])
def test_two_equal_components_are_said_to_be_a_disconnected_graph(part, k):
    _, notes = solved(sp.block_diag([part, part], format="csr"), k=k)
    assert any(note.is_warning and "disconnected" in note.text and "repeated" in note.text for note in notes), notes


@pytest.mark.parametrize("matrix", [TRIANGLE, graph(40), sp.block_diag([graph(40), TRIANGLE], format="csr")])
def test_a_simple_value_gets_no_warning(matrix):
    assert solved(matrix)[1] == []


def test_a_repeated_value_that_k_cuts_through_is_named():
    _, notes = solved(spiked(100, (3, 2, 2)), k=2)
    assert ["eigenvalue 2 is repeated" in note.text for note in notes] == [True]


def test_vectors_from_searches_at_different_scales_are_orthogonal():
    diagonal = -np.geomspace(3e-25, 1.1, 5)
    result = oocpi.solve(np.diag(diagonal), k=5, which="LA")
    np.testing.assert_allclose(result.eigenvalues, diagonal, rtol=1e-8)
    np.testing.assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(5), atol=1e-9)


def test_residuals_are_true_beside_a_penalty_near_the_largest_float():
    matrix = chain(30, 1e290)
    result = oocpi.solve(matrix, k=2, which="SA")
    np.testing.assert_allclose(result.eigenvalues, chain_values(28, 2), rtol=1e-8)
    assert np.abs(matrix @ result.eigenvectors - result.eigenvectors * result.eigenvalues).max() < 1e-8


def test_a_residual_below_the_rounding_of_the_norm_is_measured():
    matrix = chain(6, 1e10)
    result = oocpi.solve(matrix, k=6, which="SA", tol=1e-2)
    reported = result.residuals * result.eigenvalues
    np.testing.assert_allclose(reported[:4], true_residuals(matrix, result)[:4], rtol=1e-3, atol=1e-14)


def test_heavy_edges_do_not_turn_a_laplacians_low_values_into_zeros():
    upper = np.eye(22, k=1)
    upper[0, 1] = upper[10, 11] = 4e16
    result = oocpi.solve(upper + upper.T, k=4, transform="laplacian")
    assert result.status == "imprecise"
    assert result.reason.startswith("eigenvalue 2 has no known digit: some rows")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weight", [1e17, 1e22, 1e30])
@pytest.mark.parametrize("ties", [1, 2, 3])
def test_stiff_rows_that_are_singular_overflow_nothing(weight, ties):
    matrix = chain(16)
    for first in range(0, 3 * ties, 3):
        matrix[first : first + 2, first : first + 2] += weight * np.outer([1, -1], [1, -1])
    assert oocpi.solve(matrix, k=4, which="LA").status == "imprecise"
