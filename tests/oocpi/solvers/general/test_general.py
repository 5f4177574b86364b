"""`solve(general=True)` and `eigs`, against dense solves and planted spectra."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, aslinearoperator

import oocpi

ROWS = 300


def with_spectrum(values, rows=ROWS, skew=0.3):
    """Not normal. A complex value brings its conjugate, and the other values lie within 0.5 of zero."""
    rng = np.random.default_rng(0)
    blocks = [[[v.real, v.imag], [-v.imag, v.real]] if v.imag else [[v.real]] for v in np.array(values, complex)]
    rest = np.diag(rng.uniform(-0.5, 0.5, rows - sum(map(len, blocks))))
    basis = np.eye(rows) + skew * rng.standard_normal((rows, rows)) / np.sqrt(rows)
    return basis @ scipy.linalg.block_diag(*blocks, rest) @ np.linalg.inv(basis)


def digraph(rows, degree=6):
    ends = np.random.default_rng(1).integers(rows, size=(2, degree * rows))
    return sp.csr_array((np.ones(degree * rows), ends), (rows, rows))


def solved(matrix, expected, source=None, **options):
    result = oocpi.solve(matrix if source is None else source, general=True, k=len(expected), **options)
    assert result.converged, result.reason
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-6, atol=1e-11 * np.abs(expected).max())
    vectors, scale = result.eigenvectors, np.abs(expected).max() or 1.0
    products = (matrix.T if options.get("left") else matrix) @ vectors
    assert np.linalg.norm((products - vectors * result.eigenvalues) / scale, axis=0).max() <= 1e-8
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)
    return result


@pytest.mark.parametrize("rows", [20, ROWS])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("left", [False, True])
def test_complex_pairs_from_every_kind_of_source(rows, form, left):
    matrix = with_spectrum([3, 1 + 2j, -2], rows)
    result = solved(matrix, [3, 1 + 2j, 1 - 2j, -2], form(matrix), left=left)
    products = (matrix.T if left else matrix) @ result.eigenvectors
    true = np.linalg.norm(products - result.eigenvectors * result.eigenvalues, axis=0) / result.moduli
    np.testing.assert_allclose(result.residuals, true, rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize(("which", "expected"), [("LM", [3, 1 + 2j]), ("LR", [3, 1.5]), ("SR", [-2, -1 + 1j])])
def test_each_end_and_a_pair_that_k_splits(which, expected):
    solved(with_spectrum([3, 1 + 2j, -2, 1.5, -1 + 1j]), expected, which=which)


@pytest.mark.parametrize("rows", [20, ROWS])
def test_copies_of_a_value_are_found_with_independent_vectors(rows):
    result = solved(with_spectrum([2, 2, 2, 1 + 1j, 1 + 1j, 1], rows), [2, 2, 2, 1 + 1j, 1 - 1j, 1 + 1j])
    assert np.linalg.svd(result.eigenvectors, compute_uv=False).min() > 1e-3


@pytest.mark.parametrize("rows", [1, 2, 5, ROWS])
@pytest.mark.parametrize("value", [0.0, 2.0, -1e-200, 1e200])
def test_multiples_of_the_identity(rows, value):
    result = solved(sp.eye_array(rows, format="csr") * value, [value] * min(rows, 4))
    assert np.linalg.matrix_rank(result.eigenvectors) == min(rows, 4)


def test_more_values_than_the_rank():
    left, right = np.random.default_rng(0).random((2, ROWS))
    solved(np.outer(left, right), [left @ right, 0, 0])


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_the_positive_value_of_a_periodic_graph_comes_first(form):
    matrix = np.kron(np.roll(np.eye(30), 1, axis=1), np.random.default_rng(0).random((10, 10)))
    result = solved(matrix, [np.abs(np.linalg.eigvals(matrix)).max()], form(matrix), left=True)
    assert result.eigenvectors.min() > 0


def test_a_nilpotent_matrix_is_solved_exactly_or_not_called_converged():
    solved(np.eye(30, k=1), [0, 0])
    assert not oocpi.solve(sp.csr_array(sp.triu(digraph(ROWS), 1)), general=True, max_passes=300).converged


@pytest.mark.parametrize("rows", [30, ROWS])
def test_the_estimate_covers_the_error_of_a_defective_value(rows):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((rows, rows)))[0]
    jordan = scipy.linalg.block_diag(2 * np.eye(3) + np.eye(3, k=1), np.diag(np.linspace(-1, 1, rows - 3)))
    result = oocpi.solve(turn @ jordan @ turn.T, general=True, k=3)
    assert (np.abs(result.eigenvalues - 2) <= result.error_estimates).all()
    assert result.error_estimates.max() < 1e-2


def test_the_condition_is_estimated_without_the_transpose():
    matrix = np.diag(np.append(2.0, np.linspace(-1, 1, ROWS - 1)))
    matrix[0, 1:] = 100
    condition = np.hypot(1, np.linalg.norm(100 / (2 - matrix.diagonal()[1:])))
    operator = LinearOperator(matrix.shape, matrix.__matmul__, dtype=float)
    estimates = [oocpi.solve(operator, general=True, seed=seed).conditions[0] for seed in range(5)]
    assert condition / 2 < np.median(estimates) < 10 * condition
    with pytest.raises(oocpi.InputError, match="without rmatvec"):
        oocpi.solve(operator, general=True, left=True)


def test_a_small_matrix_is_balanced():
    scales = 10.0 ** np.linspace(-6, 6, 20)
    result = oocpi.solve(scales[:, None] * with_spectrum([3, -2], 20) / scales, general=True, k=2)
    np.testing.assert_allclose(result.eigenvalues, [3, -2], rtol=1e-12)


def test_a_start_at_another_eigenvector_does_not_mislead():
    matrix = with_spectrum([-2.1, 2])
    solved(matrix, [-2.1], start=scipy.linalg.null_space(matrix - 2 * np.eye(ROWS), 1e-10)[:, 0])


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    matrix, options = with_spectrum([1, 1, 0.6 + 0.6j]), {"general": True, "k": 4}
    whole = oocpi.solve(matrix, **options)
    for limit in (1, 3, whole.passes // 2, whole.passes - 3):
        part = oocpi.solve(matrix, max_passes=limit, checkpoint=tmp_path / "run", **options)
        assert part.status == "limit"
        assert part.passes <= limit
    for _ in range(2):
        resumed = oocpi.solve(matrix, checkpoint=tmp_path / "run", **options)
        np.testing.assert_array_equal(resumed.eigenvectors, whole.eigenvectors)
    with pytest.raises(oocpi.StoreError, match="left"):
        oocpi.solve(matrix, checkpoint=tmp_path / "run", left=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("left", [False, True])
def test_several_blocks_on_two_threads_and_in_the_least_basis(left):
    rows, planted = 150_000, np.array([9.0, 8.0, 7.0])
    matrix = sp.csr_array(sp.tril(digraph(rows, 8), -1) / 8 + sp.diags_array(np.append(planted, np.zeros(rows - 3))))
    assert solved(matrix, planted, left=left, threads=2).plan.threads == 2
    with pytest.raises(oocpi.BudgetError) as refusal:
        oocpi.plan(matrix, general=True, k=3, left=left, memory="8M")
    assert solved(matrix, planted, left=left, memory=refusal.value.needed).plan.basis < 18


def test_a_symmetric_store(tmp_path):
    matrix = digraph(ROWS) + digraph(ROWS).T
    oocpi.convert(matrix, tmp_path / "a.h5").close()
    result = solved(matrix, np.linalg.eigvalsh(matrix.toarray())[:-4:-1], tmp_path / "a.h5", which="LR")
    assert result.conditions.max() < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("left", [False, True])
def test_products_on_a_cluster(tmp_path, left):
    distributed = pytest.importorskip("distributed")
    matrix = with_spectrum([3, 1 + 2j])
    oocpi.convert(sp.csr_array(matrix), tmp_path / "a.zarr", general=True, block_rows=100).close()
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.Client(processes=False, n_workers=2, protocol="inproc://", **options) as client:
        assert solved(matrix, [3, 1 + 2j, 1 - 2j], tmp_path / "a.zarr", client=client, left=left).cluster["workers"]


def test_every_output_keeps_complex_vectors(tmp_path):
    result = oocpi.solve(with_spectrum([1 + 2j, 1], 8), general=True, k=3)
    for suffix in ("npz", "npy", "mtx", "csv", "h5"):
        result.save(tmp_path / f"a.{suffix}")
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)
    saved = [
        np.load(tmp_path / "a.npz")["eigenvectors"],
        np.load(tmp_path / "a.npy"),
        scipy.io.mmread(tmp_path / "a.mtx"),
    ]
    for vectors in (*saved, table[:, 1::2] + 1j * table[:, 2::2]):
        np.testing.assert_array_equal(vectors, result.eigenvectors)
    details = json.loads(json.dumps(result.to_dict()))
    numbers = [details[key] for key in ("eigenvalues", "imaginary_parts", "moduli")]
    np.testing.assert_allclose(numbers, [[1, 1, 1], [2, -2, 0], [5**0.5, 5**0.5, 1]])


def test_the_centrality_of_an_edge_list(tmp_path):
    (tmp_path / "links.txt").write_text("a b\nb c\nc a\na c\nd a\n")
    result = oocpi.solve(tmp_path / "links.txt", general=True, left=True, largest_component=True)
    root = np.roots([1, 0, -1, -1]).real.max()
    expected = np.array([1, 1 / root, root])
    assert list(result.labels) == ["a", "b", "c"]
    np.testing.assert_allclose(result.eigenvectors[:, 0], expected / np.linalg.norm(expected))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({}, "--general"),
        ({"left": True}, "--general"),
        ({"which": "LR"}, "--general"),
        ({"general": True, "which": "LA"}, "--which LR"),
        ({"general": True, "method": "power"}, "--method"),
        ({"general": True, "transform": "center"}, "--transform"),
        ({"general": True, "k": 9}, "8 rows"),
    ],
)
def test_refusals_name_the_remedy(options, remedy):
    with pytest.raises(oocpi.InputError, match=remedy):
        oocpi.solve(with_spectrum([2], 8), **options)


def test_eigs_stands_in_for_scipys():
    matrix = with_spectrum([3, -2, 1.5])
    values, vectors = oocpi.eigs(aslinearoperator(matrix), 3)
    assert values.dtype == vectors.dtype == complex
    np.testing.assert_allclose(values, [3, -2, 1.5], rtol=1e-12)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-12)
    with pytest.raises(ArpackNoConvergence):
        oocpi.eigs(matrix, 6, maxiter=1, ncv=8)
    with pytest.raises(NotImplementedError, match="sigma"):
        oocpi.eigs(matrix, sigma=1)


def test_the_command_line(cli, tmp_path):
    np.save(source := tmp_path / "a.npy", with_spectrum([1.25 + 2.5j], 8))
    done = cli("solve", source, "--general", "-k", 2)
    assert done.code == 0
    assert "1.25 - 2.5i" in done.out
    assert "does not bound" in done.out
    assert "--general" in cli("solve", source).err
    assert json.loads(cli("plan", source, "--general", "--left", "--json").out)["method"] == "lapack"
