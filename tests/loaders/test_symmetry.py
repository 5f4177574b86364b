"""What is refused as unsymmetric, complex or not finite, and what --symmetrize makes."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from tests.loaders.files import mtx_text
from tests.support import assert_solved, loaded, spiked

FORMS = {"dense": np.array, "fortran": np.asfortranarray, "csr": sp.csr_array, "coo": sp.coo_array}
RULES = {
    "mean": lambda a: a / 2 + a.T / 2,
    "max": lambda a: np.maximum(a, a.T),
    "lower": lambda a: np.tril(a) + np.tril(a, -1).T,
    "upper": lambda a: np.triu(a) + np.triu(a, 1).T,
}


@pytest.fixture(params=["convert", "solve"])
def job(request, tmp_path):
    return oocpi.solve if request.param == "solve" else lambda source: loaded(source, tmp_path)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rule", RULES)
def test_each_rule(tmp_path, rule, form):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(700, 700)) * (rng.random((700, 700)) < 0.3)
    read = loaded(FORMS[form](matrix), tmp_path, symmetrize=rule, memory="5M")[0]
    np.testing.assert_array_equal(read, RULES[rule](matrix))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", [(299, 0), (3, 4), (100, 250)])
def test_one_wrong_entry_is_found_and_shown(job, form, place):
    matrix = spiked(300)
    matrix[place] += 1e-9
    with pytest.raises(oocpi.InputError, match="unsymmetric.*--symmetrize") as refusal:
        job(FORMS[form](matrix))
    assert f"{place} is {matrix[place].item()!r}" in str(refusal.value)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_an_entry_that_is_not_finite_is_shown(job, form, value):
    matrix = spiked(300)
    matrix[200, 7] = value
    with pytest.raises(oocpi.InputError, match=rf"not finite: entry \(200, 7\) is {value}"):
        job(FORMS[form](matrix))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((3, 4)), "3 rows and 4 columns"),
        (np.ones(3), "a vector"),
        (np.ones((0, 0)), "empty"),
        (np.eye(2) * 1j, r"complex \(entry \(0, 0\) is 1j"),
        (sp.eye_array(2) * 1j, r"complex \(entry \(0, 0\) is 1j"),
        (np.array([["a"]]), "not numbers"),
        ({}, "not a matrix"),
    ],
)
def test_what_is_no_real_square_matrix(job, source, message):
    with pytest.raises(oocpi.InputError, match=message):
        job(source)


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_of_the_sources_precision_is_accepted(tmp_path, dtype, form):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(300, 80)).astype(dtype)
    matrix = (data * rng.uniform(1, 2, 80).astype(dtype)) @ data.T
    assert (matrix != matrix.T).any()
    read, _, notes = loaded(FORMS[form](matrix), tmp_path)
    np.testing.assert_array_equal(read, read.T)
    np.testing.assert_allclose(read, RULES["mean"](matrix.astype(float)), rtol=np.finfo(dtype).eps)
    assert "rounding" in notes
    assert_solved(RULES["lower"](matrix) if form == "dense" else read, oocpi.solve(FORMS[form](matrix)))
    assert_solved(read, oocpi.solve(FORMS[form](matrix), method="power", tol=1e-5), tol=1e-5)


def test_the_precision_of_text_is_that_of_its_digits(tmp_path):
    (tmp_path / "a.mtx").write_text(mtx_text(np.array([[1, 0.333333], [0.333334, 1]]), "general"))
    assert loaded(tmp_path / "a.mtx", tmp_path)[0][0, 1] == pytest.approx(0.3333335, abs=1e-15)
    (tmp_path / "a.mtx").write_text(mtx_text(np.array([[1, 0.3], [0.4, 1]]), "general"))
    with pytest.raises(oocpi.InputError, match="unsymmetric"):
        loaded(tmp_path / "a.mtx", tmp_path)


def test_a_huge_entry_does_not_excuse_asymmetry_elsewhere(job):
    with pytest.raises(oocpi.InputError, match="unsymmetric"):
        job(np.array([[1e30, 0, 0], [0, 1, 2], [0, 3, 1]]))
