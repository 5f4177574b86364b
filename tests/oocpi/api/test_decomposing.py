"""SVD and PCA against LAPACK and scikit-learn."""

import csv
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.core.mapped import is_mapped
from tests.decompositions import assert_decomposed, counts, standardised, with_values
from tests.support import dense, smallest_budget

FORMS = {"dense": dense, "fortran": lambda x: np.asfortranarray(dense(x)), "csr": sp.csr_array, "csc": sp.csc_array}
FORMS["coo"] = sp.coo_array
METHODS = pytest.mark.parametrize("method", [{}, {"method": "davidson"}], ids=["planned", "davidson"])
KINDS = pytest.mark.parametrize("form", ["dense", "csr", "csc"])


@METHODS
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)], ids=["tall", "wide"])
def test_every_shape_and_form(shape, form, method):
    matrix = counts(*shape)
    source = FORMS[form](matrix)
    assert_decomposed(matrix, oocpi.svd(source, k=5, **method))
    assert_decomposed(standardised(matrix), oocpi.pca(source, k=5, **method))
    assert_decomposed(standardised(matrix, True), oocpi.pca(source, k=5, scale=True, **method))
    assert_decomposed(standardised(matrix.T, True), oocpi.pca(source, k=5, scale=True, transpose=True, **method))


@KINDS
@pytest.mark.parametrize("shape", [(200, 30), (30, 200)], ids=["tall", "wide"])
def test_values_scores_and_signs_are_scikit_learns(shape, form):
    decomposition = pytest.importorskip("sklearn.decomposition")
    matrix = dense(counts(*shape, seed=1))
    peer, result = decomposition.PCA(6, svd_solver="full").fit(matrix), oocpi.pca(FORMS[form](matrix), k=6)
    for name in ("explained_variance", "explained_variance_ratio", "singular_values", "components", "mean"):
        np.testing.assert_allclose(getattr(result, name), getattr(peer, f"{name}_"), atol=1e-9)
    np.testing.assert_allclose(result.scores, peer.transform(matrix), atol=1e-8)
    assert result.scale.tolist() == [1] * shape[1]


@METHODS
@pytest.mark.parametrize(("shape", "k"), [((400, 60), 19), ((60, 400), 19), ((100, 19), 19), ((400, 60), 12)], ids=str)
def test_values_down_to_a_billionth(shape, k, method):
    values = np.logspace(0, -9, 19)
    matrix = with_values(*shape, values)
    result = oocpi.svd(matrix, k=k, **method)
    assert_decomposed(matrix, result)
    np.testing.assert_allclose(result.singular_values, values[:k], rtol=1e-6)


@METHODS
def test_a_tiny_value_is_not_passed_over_for_an_exact_zero(method):
    matrix = np.hstack([with_values(80, 30, [1, 2e-9, 1e-9]), np.zeros((80, 10))])
    np.testing.assert_allclose(oocpi.svd(matrix, k=3, **method).singular_values, [1, 2e-9, 1e-9], rtol=1e-6)


@pytest.mark.slow
@METHODS
@KINDS
@pytest.mark.parametrize("shape", [(500, 20), (20, 500)], ids=["tall", "wide"])
def test_a_mean_of_1e8_cancels_nothing(shape, form, method):
    matrix = 1e8 + np.random.default_rng(0).normal(size=shape)
    matrix[:, 3] = dense(counts(shape[0], 1))[:, 0]
    exact = matrix - np.where(np.arange(shape[1]) == 3, 0, 1e8)
    for scale in (False, True):
        wanted = np.linalg.svd(standardised(exact, scale), compute_uv=False) ** 2
        result = oocpi.pca(FORMS[form](matrix), k=4, scale=scale, **method)
        assert result.converged
        np.testing.assert_allclose(result.explained_variance, wanted[:4] / (shape[0] - 1), rtol=1e-8)
        np.testing.assert_allclose(result.explained_variance_ratio, wanted[:4] / wanted.sum(), rtol=1e-8)


def degenerate_matrices():
    untidy = dense(counts(30, 12))
    untidy[:, 2] = untidy[7] = 0
    untidy[:, 5] = 3
    yield pytest.param(untidy, 12, id="constant columns and empty rows")
    yield pytest.param(untidy.T, 12, id="as many as there are samples")
    yield pytest.param(with_values(50, 40, [3, 2]), 6, id="rank below k")
    yield pytest.param(with_values(50, 40, [2, 2, 2, 1, 1]), 4, id="repeated values")
    yield pytest.param(np.zeros((9, 5)), 3, id="zero")
    yield pytest.param(np.ones((9, 5)), 2, id="constant")
    yield pytest.param(np.arange(7.0)[:, None], 1, id="one column")
    yield pytest.param(np.array([[1.0, 5, 2], [3, 1, 2]]), 2, id="two rows")


@pytest.mark.slow
@METHODS
@KINDS
@pytest.mark.parametrize(("matrix", "k"), list(degenerate_matrices()))
def test_degenerate_matrices(matrix, k, form, method):
    source = FORMS[form](matrix)
    assert_decomposed(matrix, oocpi.svd(source, k=k, **method))
    for scale in (False, True):
        assert_decomposed(standardised(matrix, scale), oocpi.pca(source, k=k, scale=scale, **method))


@KINDS
@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_entries_whose_squares_leave_the_range(form, factor):
    matrix = counts(60, 20)
    plain, result = (oocpi.pca(FORMS[form](x), k=3) for x in (matrix, matrix * factor))
    for name in ("singular_values", "scores", "mean"):
        np.testing.assert_allclose(getattr(result, name) / factor, getattr(plain, name), atol=1e-9)
    np.testing.assert_allclose(result.explained_variance_ratio, plain.explained_variance_ratio)


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.float16, np.float32, ">f8", bool])
def test_types_of_number(dtype):
    matrix = dense(counts(50, 20)).astype(dtype)
    assert_decomposed(standardised(matrix.astype(float)), oocpi.pca(matrix, k=3))


@KINDS
@pytest.mark.parametrize("shape", [(90, 30), (30, 90)], ids=["tall", "wide"])
def test_chosen_features(shape, form):
    matrix, chosen = dense(counts(*shape)), np.arange(shape[1] // 2, shape[1], 2)
    result = oocpi.pca(FORMS[form](matrix), k=3, features=chosen, scale=True, block_rows=7)
    assert_decomposed(standardised(matrix[:, chosen], True), result)
    np.testing.assert_allclose(result.mean, matrix[:, chosen].mean(axis=0))
    assert np.flatnonzero(result.feature_mask).tolist() == chosen.tolist()


@pytest.mark.parametrize("method", ["power", "async", "switch"])
@pytest.mark.parametrize("shape", [(240, 30), (30, 240)], ids=["tall", "wide"])
def test_partial_methods(shape, method):
    matrix = with_values(*shape, [8, 4, 2, 1]) + 0.5
    options = {"fraction": 0.25} if method != "power" else {}
    assert_decomposed(standardised(matrix), oocpi.pca(matrix, k=2, method=method, tol=1e-6, **options), 1e-6)


def test_a_partial_step_reads_only_its_share():
    result = oocpi.svd(counts(400, 30), k=1, method="async", fraction=0.1, steps=50, block_rows=20, tol=0)
    assert result.status == "steps"
    # Each step takes its blocks each way, and the first and the last take all of them.
    assert result.passes <= 50 * 0.2 + 6
    assert result.singular_values[0] == pytest.approx(np.linalg.norm(dense(counts(400, 30)), 2), rel=1e-2)


def test_a_limit_gives_the_best_so_far_with_its_true_residuals():
    matrix = np.random.default_rng(0).normal(size=(500, 300))
    result = oocpi.svd(matrix, k=2, method="davidson", max_passes=5)
    errors = np.linalg.norm(matrix.T @ result.left_vectors - result.right_vectors * result.singular_values, axis=0)
    assert (result.status, result.passes) == ("limit", 5)
    np.testing.assert_allclose(result.residuals, errors / result.singular_values)


@pytest.mark.parametrize("side", ["left_vectors", "right_vectors"])
def test_a_start_on_either_side(side):
    matrix = np.random.default_rng(0).normal(size=(300, 200))
    first = oocpi.svd(matrix, k=2, tol=0)
    again = oocpi.svd(matrix, k=2, method="davidson", start=getattr(first, side))
    assert again.history[0].residual < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("transpose", [False, True])
def test_vectors_that_do_not_fit_go_to_disk(tmp_path, transpose):
    matrix = with_values(40_000, 24, np.logspace(0, -7, 20)).astype(float)
    options = {"k": 20, "transpose": transpose, "scratch": tmp_path}
    budget = smallest_budget(matrix, job="svd", **options)
    result = oocpi.svd(matrix, memory=budget, **options)
    assert is_mapped(result.right_vectors if transpose else result.left_vectors)
    assert_decomposed(matrix.T if transpose else matrix, pickle.loads(pickle.dumps(result)))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_large_directed_graph_with_its_basis_on_disk(tmp_path):
    from scipy.sparse.linalg import svds

    rng, nodes = np.random.default_rng(0), 50_000
    ends = (nodes * rng.random((2, 4 * nodes)) ** 3).astype(int)
    graph = sp.csr_array((np.ones(4 * nodes), tuple(ends)), (nodes, nodes))
    store = tmp_path / "graph.zarr"
    oocpi.convert(graph, store, general=True, block_rows=2000).close()
    budget = smallest_budget(store, job="svd", k=24)
    result = oocpi.svd(store, k=24, memory=budget, scratch=tmp_path)
    assert result.plan.memory["vectors"] < 8 * nodes * result.plan.basis
    assert result.converged
    np.testing.assert_allclose(result.singular_values, svds(graph, 24, return_singular_vectors=False, rng=0)[::-1])
    np.testing.assert_allclose(graph.T @ result.left_vectors, result.right_vectors * result.singular_values, atol=1e-6)


@pytest.mark.parametrize(
    ("job", "source", "options", "message"),
    [
        ("svd", np.ones((5, 3)), {"k": 4}, "5 × 3.*-k 3 or less"),
        ("pca", np.ones((1, 3)), {"k": 1}, "one sample.*--transpose"),
        ("pca", np.where(np.arange(12).reshape(4, 3) == 7, np.nan, 1), {"k": 1}, r"entry \(2, 1\) is nan"),
        ("svd", sp.csc_array(np.diag([1, np.inf, 1])[:, :2]), {"k": 1}, r"entry \(1, 1\) is inf"),
        ("pca", np.eye(4) * 1e300, {"k": 1}, "beyond the range"),
        ("svd", np.eye(4), {"k": 1, "features": [4]}, "run from 0 to 3"),
        ("svd", np.eye(4), {"k": 1, "start": np.ones(3)}, "needs 4 rows"),
        ("solve", np.ones((5, 3)), {}, "oocpi svd.*oocpi pca"),
    ],
)
def test_refusals(job, source, options, message):
    with pytest.raises(oocpi.InputError, match=message):
        getattr(oocpi, job)(source, **options)


def analyses():
    if "OOCPI_TEST_DATA" not in os.environ:
        return [pytest.param(None, id="no data")]
    with open(Path(os.environ["OOCPI_TEST_DATA"], "analyses.tsv")) as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["command"] != "solve"]
    return [pytest.param(row, id=" ".join(list(row.values())[:4])) for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("row", analyses())
def test_listed_analyses(cli, public_data, row):
    outcome = cli(row["command"], public_data / row["file"], *row["flags"].split(), "-k", 5, "--json")
    assert outcome.code == 0, outcome.err
    assert outcome.json[row["field"]] == pytest.approx(list(map(float, row["values"].split())), rel=1e-8)
