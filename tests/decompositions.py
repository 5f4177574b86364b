"""Data matrices with known answers, and ways of judging an SVD or a PCA against LAPACK."""

import numpy as np
import scipy.sparse as sp

import oocpi
from tests.support import dense


def with_values(rows, columns, values, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (rows, columns))
    return (left * values) @ right.T


def counts(rows, columns, seed=0):
    """Sparse counts with a few groups of rows, and features that range from rare to common."""
    rng = np.random.default_rng(seed)
    rates = rng.gamma(0.4, 1.0, (4, columns))[rng.integers(0, 4, rows)]
    return sp.csr_array(rng.poisson(rates).astype(np.float64))


def dosages(samples, variants, seed=0, missing=0.03):
    """Three populations. The first variant is monomorphic, and the second is never called."""
    rng = np.random.default_rng(seed)
    frequencies = np.clip(rng.uniform(0.1, 0.9, variants) + rng.normal(0, 0.15, (3, variants)), 0.01, 0.99)
    calls = rng.binomial(2, frequencies[np.arange(samples) % 3]).astype(float)
    calls[:, 0] = 2
    calls[rng.random(calls.shape) < missing] = np.nan
    calls[:, 1] = np.nan
    return calls


def standardised_dosages(calls, founders=None):
    founders = calls if founders is None else founders
    mean = np.nansum(founders, axis=0) / np.maximum(np.isfinite(founders).sum(axis=0), 1)
    deviation = np.sqrt(mean * (1 - mean / 2))
    return np.nan_to_num(calls - mean) / np.where(deviation > 0, deviation, np.inf)


def standardised(matrix, scale=False):
    centred = dense(matrix) - dense(matrix).mean(axis=0, dtype=np.float64)
    deviation = centred.std(axis=0, ddof=1)
    return centred / np.where(deviation > 0, deviation, 1) if scale else centred


def assert_decomposed(matrix, result, tol=1e-8):
    """The triplets of `matrix` as it stands are the leading ones and orthonormal, and their residuals are true."""
    matrix, values = dense(matrix).astype(float), result.singular_values
    wanted, is_pca = np.linalg.svd(matrix, compute_uv=False), isinstance(result, oocpi.PcaResult)
    rounding = 3e-13 * wanted[0]
    assert result.converged, result.reason
    assert result.shape == matrix.shape
    np.testing.assert_allclose(values, wanted[: len(values)], rtol=tol, atol=rounding)
    right = result.components.T if is_pca else result.right_vectors
    # The left vector of a zero value cannot be had back from its scores.
    left = result.scores / np.where(values > 0, values, 1) if is_pca else result.left_vectors
    for vectors in (right, left[:, values > 0] if is_pca else left):
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-10)
    sides = matrix @ right - left * values, matrix.T @ left - right * values
    errors = np.max([np.linalg.norm(side, axis=0) for side in sides], axis=0)
    assert np.all(errors <= 1.01 * tol * values + rounding), (errors, values)
    large = values > 10 * rounding
    np.testing.assert_allclose((result.residuals * values)[large], errors[large], rtol=0.02, atol=rounding)
    assert np.all(right.max(axis=0) >= -0.95 * right.min(axis=0))
