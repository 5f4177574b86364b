"""The closed forms, against an enumeration of every sequence of draws."""

import itertools
import math

import numpy as np
import pytest

from oocpi import InputError, analysis
from tests.support import planted

VALUES = np.array([1, 0.6, -0.5, 0.3, 0.1])
A, X, EYE = planted(VALUES), np.random.default_rng(0).normal(size=5), np.eye(5)
CHANCES = [0.9, 0.5, 0.2]
SAMPLINGS = [(2, 1), ((1, 4), 1), (2, 2), ((1, 3), 2), (5, 1), (1, 5)]
pytestmark = pytest.mark.parametrize(("count", "height"), SAMPLINGS)


def steps(count, height, method, chance=0.0):
    """Every matrix Q that one step may apply, and its probability."""
    blocks, counts = math.ceil(5 / height), range(np.min(count), np.max(count) + 1)
    p, outcomes = np.mean(counts) / blocks, []
    for size in counts:
        for chosen in itertools.combinations(range(blocks), size):
            d, weight = np.diag(np.isin(np.arange(5) // height, chosen)), 1 / len(counts) / math.comb(blocks, size)
            forms = {"async": EYE + d @ (A - EYE), "zero-fill": d @ A / p, "average": A @ d / p, "power": A}
            mixture = {"zero-fill": chance, "async": 1 - chance} if method == "switch" else {method: 1}
            outcomes += [(forms[name], weight * share) for name, share in mixture.items()]
    return map(np.array, zip(*outcomes, strict=True))


def endings(count, height, method, chances):
    x, total, weights = X[None], np.zeros((1, 5)), np.ones(1)
    for chance in chances:
        matrices, shares = steps(count, height, method, chance)
        x = np.einsum("qij,pj->pqi", matrices, x).reshape(-1, 5)
        total, weights = np.repeat(total, len(shares), axis=0) + x, np.outer(weights, shares).ravel()
    return total / len(chances) if method == "average" else x, weights


@pytest.mark.parametrize("method", ["power", "async", "zero-fill", "switch", "average"])
def test_mean_and_second_moment_after_three_steps(count, height, method):
    x, weights = endings(count, height, method, CHANCES)
    arguments = (A, X, analysis.Sampling(5, count, height), method, 3, CHANCES)
    np.testing.assert_allclose(analysis.expected_iterate(*arguments), weights @ x, atol=1e-12)
    np.testing.assert_allclose(analysis.second_moment(*arguments), x.T * weights @ x, atol=1e-12)


def test_the_mean_of_two_replicas(count, height):
    x, weights = endings(count, height, "zero-fill", [1, 1])
    means, weights = ((x[:, None] + x) / 2).reshape(-1, 5), np.outer(weights, weights).ravel()
    moment = analysis.second_moment(A, X, analysis.Sampling(5, count, height), "monte-carlo", 2, replicas=2)
    np.testing.assert_allclose(moment, means.T * weights @ means, atol=1e-11)


@pytest.mark.parametrize("method", ["async", "zero-fill", "average"])
def test_covariance_of_one_step(count, height, method):
    x, weights = endings(count, height, method, [0])
    expected = np.cov(x.T, aweights=weights, ddof=0)
    found = analysis.step_covariance(A, X, analysis.Sampling(5, count, height), method)
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("method", ["async", "zero-fill"])
def test_norm_of_the_kronecker_covariance(count, height, method):
    matrices, weights = steps(count, height, method)
    mean = np.tensordot(weights, matrices, 1)
    covariance = sum(w * np.kron(q, q) for q, w in zip(matrices, weights, strict=True)) - np.kron(mean, mean)
    found = analysis.covariance_norm(A, analysis.Sampling(5, count, height), method)
    assert found == pytest.approx(np.linalg.norm(covariance), abs=1e-12)


def test_mapped_and_mixed_spectra(count, height):
    p = analysis.Sampling(5, count, height).fraction
    kept, filled = (np.einsum("qij,q->ij", *steps(count, height, method)) for method in ("async", "zero-fill"))
    np.testing.assert_allclose(np.sort(analysis.mapped_spectrum(VALUES, p)), np.linalg.eigvalsh(kept), atol=1e-13)
    mixed = np.linalg.eigvalsh(kept @ filled @ kept @ kept @ filled)
    np.testing.assert_allclose(np.sort(analysis.mixture_spectrum(VALUES, p, 2, 3)), mixed, atol=1e-13)


def test_the_mean_square_rate_bounds_a_step_beside_the_dominant_vector(count, height):
    matrices, weights = steps(count, height, "async")
    beside = np.linalg.eigh(A)[1][:, :-1]
    squares = sum(w * (m := beside.T @ q @ beside).T @ m for q, w in zip(matrices, weights, strict=True))
    p = analysis.Sampling(5, count, height).fraction
    assert analysis.mean_square_rate(3 * VALUES, p) == pytest.approx(1 - p + p * 0.36)
    assert np.linalg.eigvalsh(squares).max() <= analysis.mean_square_rate(VALUES, p) + 1e-12


def test_an_unsymmetric_matrix_is_refused(count, height):
    with pytest.raises(InputError, match="symmetric"):
        analysis.expected_iterate(np.tril(A), X, analysis.Sampling(5, count, height), "async", 1)
