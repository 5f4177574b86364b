"""Centring and scaling features of any magnitude."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi

FORMS = {
    "dense": lambda x: (x, {}),
    "fortran": lambda x: (np.asfortranarray(x), {}),
    "csr": lambda x: (sp.csr_array(x), {}),
    "csc": lambda x: (sp.csc_array(x), {}),
    "transposed": lambda x: (x.T.copy(), {"transpose": True}),
    "transposed csr": lambda x: (sp.csr_array(x.T), {"transpose": True}),
}
SHAPES = pytest.mark.parametrize("shape", [(50, 8), (20, 50)], ids=str)
ROUTES = pytest.mark.parametrize("route", [{}, {"method": "davidson", "block_rows": 7}], ids=["gram", "search"])


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def standardised(x):
    deviation = x.std(axis=0, ddof=1)
    return (x - x.mean(axis=0)) / np.where(deviation > 0, deviation, 1)


def singular_values(z, k=3):
    return np.linalg.svd(z, compute_uv=False)[:k]


@pytest.mark.parametrize("factor", [1e-170, 1e170])
def test_one_extreme_column(factor):
    values = oocpi.pca(normal((50, 4)) * [factor, 1, 1, 1], k=4, scale=True).singular_values
    assert np.allclose(values, [7.950, 7.342, 6.994, 5.475], atol=5e-4)


def test_a_column_whose_squares_are_subnormal():
    x = normal((20, 50))
    result = oocpi.pca(sp.csc_array(x * np.r_[1e-157, np.ones(49)]), k=3, scale=True)
    assert np.allclose(result.singular_values, singular_values(standardised(x)))


@SHAPES
@ROUTES
@pytest.mark.parametrize("form", FORMS)
def test_scaling_undoes_any_factors(form, route, shape):
    x = normal(shape) * (normal(shape, 1) > -0.5)
    x[:, 0], x[:, 1], x[:, 2], x[:, 3] = 3, 0, x[:, 2] + 1e4, np.resize([0, 0, 1, -1], len(x))
    factors = np.resize([1e300, 1, 1e-300, 1e-200, 1e300, 1e-157, 1, 1e154, 1e-61, 1e59, 1e-300], shape[1])
    source, options = FORMS[form](x * factors)
    model, z = oocpi.pca(source, k=3, scale=True, **options, **route), standardised(x)
    assert model.converged
    assert np.allclose(model.singular_values, singular_values(z), rtol=1e-9)
    assert np.allclose(model.explained_variance_ratio, singular_values(z) ** 2 / (z**2).sum(), rtol=1e-9)
    assert np.allclose(model.mean / factors, x.mean(axis=0))
    assert np.allclose((model.scale / factors)[2:], x.std(axis=0, ddof=1)[2:])
    for scores in (model.scores, oocpi.project(model, source, **options).scores):
        assert np.allclose(scores, z @ model.components.T, atol=1e-7)


@SHAPES
@pytest.mark.parametrize("form", FORMS)
def test_float32_at_the_ends_of_its_range(form, shape):
    x = (normal(shape) * np.resize([1e37, 1e-37, 1, 1e-42], shape[1])).astype(np.float32)
    source, options = FORMS[form](x)
    values = oocpi.pca(source, k=3, scale=True, **options).singular_values
    assert np.allclose(values, singular_values(standardised(x.astype(float))), rtol=1e-9)


@SHAPES
@ROUTES
@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
@pytest.mark.parametrize(("constant", "factor"), [(1e300, 1), (-1e100, 1e-100), (1, 1e-170), (1e-300, 1e140)])
def test_a_constant_does_not_hide_the_rest(constant, factor, form, route, shape):
    x = normal(shape)
    source, _ = FORMS[form](np.c_[np.full(len(x), constant), factor * x])
    model, z = oocpi.pca(source, k=3, **route), x - x.mean(axis=0)
    assert np.allclose(model.singular_values / factor, singular_values(z), rtol=1e-9)
    assert np.allclose(oocpi.project(model, source).scores / factor, z @ model.components[:, 1:].T)


def test_what_no_float_can_hold_is_refused():
    with pytest.raises(oocpi.InputError, match="constant feature"):
        oocpi.pca(np.c_[np.full(9, 1e300), 1e-200 * normal((9, 2))], k=1)
    with pytest.raises(oocpi.InputError, match="beyond the range"):
        oocpi.pca(np.array([[1.7e308, 1], [-1.7e308, 2]]), k=1, scale=True)


@SHAPES
@ROUTES
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_large_mean_costs_no_digits(form, scale, route, shape):
    means = np.resize([1e12, 0, -1e12, 0], shape[1])
    old, new = (normal(shape, seed) * (normal(shape, seed + 1) > 0) + means for seed in (0, 2))
    source, options = FORMS[form](old)
    model = oocpi.pca(source, k=3, scale=scale, **options, **route)
    assert np.allclose(model.mean - means, (old - means).mean(axis=0), rtol=0, atol=np.spacing(1e12))
    z = old - means - (old - means).mean(axis=0)
    z /= z.std(axis=0, ddof=1) if scale else 1
    np.testing.assert_allclose(model.singular_values, singular_values(z), rtol=1e-12)
    np.testing.assert_allclose(model.scores, (old - model.mean) / model.scale @ model.components.T, rtol=0, atol=1e-7)
    # A sample that lacks a large feature must not cost the others their digits.
    new[3, 0] = 0
    scores = oocpi.project(model, FORMS[form](new)[0], **options).scores
    wanted = (new - model.mean) / model.scale @ model.components.T
    assert np.allclose(np.delete(scores, 3, 0), np.delete(wanted, 3, 0), rtol=0, atol=1e-12)
    assert np.allclose(scores[3], wanted[3], rtol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("shape", [(40, 6), (12, 30)])
def test_the_last_digit_of_a_remote_mean_does_not_become_a_component(form, shape):
    rng = np.random.default_rng(0)
    data = rng.normal(size=shape)
    data[:, 0] = 1.7e18 + rng.uniform(0, 6e7, shape[0])
    data[:, 1] = data[:, 0] + rng.uniform(0, 1e3, shape[0])
    # Differences of close numbers are exact.
    near = data - data[0]
    model = oocpi.pca(form(data), k=3)
    variances = np.linalg.svd(near - near.mean(axis=0))[1][:3] ** 2 / (shape[0] - 1)
    np.testing.assert_allclose(model.explained_variance, variances, rtol=1e-6)
    np.testing.assert_allclose(model.scores, oocpi.project(model, data).scores, atol=1e-6)
