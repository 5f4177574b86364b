"""Singular values far below the first: right to their error bounds, or refused with the cause."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import oocpi
from tests.support import smallest_budget


def with_huge_column(shape, factor):
    """The data, and the variances after the first: those of what the huge column does not explain."""
    data = np.random.default_rng(0).normal(size=shape)
    centred = data - data.mean(axis=0)
    axis, others = centred[:, 1] / np.linalg.norm(centred[:, 1]), np.delete(centred, 1, axis=1)
    data[:, 1] *= factor
    return data, np.linalg.svd(others - np.outer(axis, axis @ others))[1] ** 2 / (shape[0] - 1)


@pytest.mark.parametrize("method", [{}, {"method": "davidson"}])
@pytest.mark.parametrize(
    ("shape", "factor"), [((200, 4), 1e17), ((200, 40), 1e10), ((200, 40), 1e17), ((200, 40), 1e30), ((30, 200), 1e12)]
)
def test_a_huge_column_leaves_the_other_variances_right(shape, factor, method):
    data, variances = with_huge_column(shape, factor)
    result = oocpi.pca(data, k=4, **method)
    assert result.converged, result.reason
    errors = np.abs(result.explained_variance[1:] - variances[:3])
    np.testing.assert_array_less(errors, result.error_bounds[1:] + 1e-13)
    np.testing.assert_array_less(result.error_bounds, 1e-3 * result.explained_variance)


@pytest.mark.parametrize("shape", [(300, 5), (20, 60)])
def test_nanosecond_timestamps_give_the_value_or_name_their_column(cli, tmp_path, shape):
    data, variances = with_huge_column(shape, 1e17)
    pd.DataFrame(data, columns=["a", "time", *(f"x{n}" for n in range(shape[1] - 2))]).to_csv(
        tmp_path / "t.csv", index=False
    )
    outcome = cli("pca", tmp_path / "t.csv", "-k", 3, "--json")
    if shape[0] > shape[1]:
        assert outcome.code == 0, outcome.err
        np.testing.assert_allclose(outcome.json["explained_variance"][1:], variances[:2], rtol=1e-8)
    else:
        assert outcome.code == 3
        assert "column 2 (time)" in outcome.err
        assert "--scale" in outcome.err


def rank_deficient():
    rng = np.random.default_rng(1)
    low = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 40))
    one_hot = np.eye(3)[rng.integers(3, size=300)]
    yield low, 3
    yield low + 1000, 3
    yield rng.normal(size=(5, 100)) + 1000, 4
    yield np.column_stack([one_hot, 1e10 * rng.random(300), np.ones(300)]), 3
    yield sp.csr_array(np.column_stack([one_hot, 1e6 * rng.random(300), np.full(300, 0.1)])), 3


@pytest.mark.parametrize(("data", "rank"), list(rank_deficient()))
def test_rank_deficient_data_still_converges(data, rank):
    result = oocpi.pca(data, k=5)
    assert result.converged, result.reason
    assert np.count_nonzero(result.explained_variance > result.error_bounds) == rank


def with_values(values, rows=400, columns=300):
    rng = np.random.default_rng(2)
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (rows, columns))
    return (left * values) @ right.T


def test_values_near_rounding_are_bounded_and_the_last_of_them_refused():
    values = np.logspace(0, -14, 15)
    assert oocpi.svd(with_values(values), k=11).converged
    result = oocpi.svd(with_values(values), k=15)
    assert result.status == "imprecise"
    assert "-k 13 or less" in result.reason
    np.testing.assert_array_less(np.abs(result.singular_values - values), result.error_bounds + 1e-15)


@pytest.mark.parametrize("limit", [3, 8, 20, 40])
def test_refining_keeps_to_the_limit_on_passes(limit):
    result = oocpi.svd(with_values(np.logspace(0, -14, 15)), k=11, max_passes=limit)
    assert result.status == "limit"
    assert result.passes <= limit


@pytest.mark.slow
@pytest.mark.parametrize("k", [3, 10])
@pytest.mark.parametrize("is_dense", [False, True])
def test_many_equal_small_values_converge_at_the_smallest_budget(k, is_dense):
    values = np.append([1, 1], np.full(298 if is_dense else 6000, 1e-10))
    matrix = with_values(values) if is_dense else sp.diags_array(values).tocsr()
    result = oocpi.svd(matrix, k=k, memory=smallest_budget(matrix, job="svd", k=k))
    assert result.converged, result.reason
    np.testing.assert_array_less(np.abs(result.singular_values - values[:k]), result.error_bounds + 1e-15 * is_dense)


@pytest.mark.slow
def test_a_first_value_far_above_the_rest_does_not_break_lanczos():
    values = 1e-8 * np.random.default_rng(12).random(30000)
    values[0] = 1
    result = oocpi.svd(sp.diags_array(values).tocsr(), k=10, memory="17M", threads=1, steps=40)
    assert result.singular_values[0] == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(result.right_vectors.T @ result.right_vectors, np.eye(10), atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_a_sample_of_fill_values_does_not_turn_the_other_variances_into_zeros(shape, scale, form):
    data = np.random.default_rng(0).normal(size=shape)
    data[4] = 9.97e36
    result = oocpi.pca(form(data), k=3, scale=scale)
    assert result.status == "imprecise"
    assert "sample 5" in result.reason


def test_one_small_column_among_huge_ones_is_not_taken_for_zero():
    data = np.random.default_rng(0).normal(size=(9, 6))
    last = abs(np.linalg.qr(data)[1][-1, -1])
    result = oocpi.svd(data * [*[1e15] * 5, 1], k=6)
    assert abs(result.singular_values[-1] - last) < result.error_bounds[-1] + 1e-14 < 1e-3


def test_the_bounds_cover_the_rounding_of_the_means():
    data = np.random.default_rng(0).normal(size=(30, 4)) + 1e12
    result, variances = oocpi.pca(data, k=4), np.linalg.eigvalsh(np.cov((data - 1e12).T))[::-1]
    assert result.converged, result.reason
    np.testing.assert_array_less(np.abs(result.explained_variance - variances), result.error_bounds)


def test_the_last_variance_of_as_many_as_there_are_samples_is_zero():
    data = np.random.default_rng(0).normal(size=(4, 20)) * [*[1e15] * 5, *[1] * 15]
    result = oocpi.pca(data, k=4)
    assert result.converged, result.reason
    assert result.explained_variance[-1] == 0


def test_a_values_own_rounding_is_measured_before_it_is_refused():
    data, variances = with_huge_column((46, 6), 4e13)
    result = oocpi.pca(sp.csr_array(data.T), k=6, transpose=True)
    assert result.converged, result.reason
    np.testing.assert_array_less(np.abs(result.explained_variance[1:] - variances), result.error_bounds[1:] + 1e-13)
