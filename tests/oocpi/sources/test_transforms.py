"""Transforms against the matrices that they stand for, built whole by SciPy and NumPy."""

import contextlib
import csv
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg
from scipy.spatial.distance import cdist

import oocpi
from oocpi.api.driver import make_request
from oocpi.api.options import SolveOptions
from oocpi.api.solving import _find_matrix
from oocpi.engine.loop import Engine
from tests.support import ROOT, STORES, assert_solved, dense, graph, make_store, mesh, run_process, smallest_budget

ENDS = {"normalize": "LA", "laplacian": "SA", "normalized-laplacian": "SA", "center": "LA", "pcoa": "LA"}
GRAPH_TRANSFORMS = list(ENDS)[:3]
POINTS = np.random.default_rng(3).normal(size=(300, 4)) * [4, 3, 2, 1]
DISTANCES = cdist(POINTS, POINTS, "cityblock")
KERNEL = np.exp(-DISTANCES / 6)


def transformed(matrix, name):
    matrix = dense(matrix).astype(float)
    degrees, centring = matrix.sum(axis=1), np.eye(len(matrix)) - 1 / len(matrix)
    if name in ("center", "pcoa"):
        return centring @ (matrix if name == "center" else -(matrix**2) / 2) @ centring
    if name == "laplacian":
        return np.diag(degrees) - matrix
    factors = np.array([degree**-0.5 if degree else 0 for degree in degrees])
    return factors[:, None] * (matrix if name == "normalize" else np.diag(degrees) - matrix) * factors


def input_for(name):
    return DISTANCES if name == "pcoa" else KERNEL


def untidy_graph():
    """Three components with edges, a node with only a loop, and two lone nodes, shuffled."""
    parts = [graph(150, weighted=True) + sp.eye_array(150), mesh(6), graph(20), [[2.0]], sp.csr_array((2, 2))]
    order = np.random.default_rng(1).permutation(209)
    return sp.block_diag(parts, "csr")[order][:, order]


def solved(source, **options):
    """The result, and its notes."""
    events = []
    result = oocpi.solve(source, listener=events.append, **options)
    return result, " | ".join(event.text for event in events if isinstance(event, oocpi.Note))


@pytest.mark.slow_unless(name=["normalize", "pcoa"])
@pytest.mark.parametrize("name", ENDS)
def test_every_source(tmp_path, name):
    matrix = input_for(name)
    np.save(tmp_path / "a.npy", matrix)
    stores = [
        make_store(matrix, tmp_path / f"{layout}{suffix}", layout=layout, block_rows=64) for suffix, layout in STORES
    ]
    sources = [matrix, tmp_path / "a.npy", sp.csr_array(matrix), *stores]
    for source in sources + [linalg.aslinearoperator(matrix)] * (name != "pcoa"):
        assert_solved(transformed(matrix, name), oocpi.solve(source, transform=name, k=3), ENDS[name])
    single = matrix.astype(np.float32)
    assert_solved(transformed(single, name), oocpi.solve(single, transform=name, k=3), ENDS[name])


@pytest.mark.parametrize("store", ["dense.zarr", "sparse.h5", "sketched.h5"])
def test_stores_of_format_1(store):
    path = ROOT / "tests/storage/format_1" / store
    with oocpi.open(path) as opened:
        matrix = opened @ np.eye(opened.shape[0])
    for name in ("laplacian", "center"):
        assert_solved(transformed(matrix, name), oocpi.solve(path, transform=name, k=2), ENDS[name])


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
def test_a_given_end_is_kept(name, which):
    matrix = DISTANCES[:60, :60] if name == "pcoa" else graph(60, weighted=True)
    if (name, which) == ("pcoa", "LM"):
        with pytest.raises(oocpi.InputError, match="largest values"):
            oocpi.solve(matrix, transform=name, which=which)
    else:
        assert_solved(transformed(matrix, name), oocpi.solve(matrix, transform=name, which=which, k=3), which)


@pytest.mark.parametrize("name", GRAPH_TRANSFORMS)
@pytest.mark.parametrize("form", [sp.csr_array, dense])
def test_components_lone_nodes_loops_and_weights(name, form):
    matrix, count = untidy_graph(), 4 if name == "normalize" else 6
    result, notes = solved(form(matrix), transform=name, k=count + 2, block_rows=32)
    assert_solved(transformed(matrix, name), result, ENDS[name])
    assert f"has {count} components" in notes
    assert np.isfinite(result.coordinates).all()
    result, notes = solved(form(matrix), transform=name, k=3)
    assert_solved(transformed(matrix, name), result, ENDS[name])
    assert f"use up -k 3: the vectors only mark the largest components. Raise -k above {count}" in notes
    assert (result.passes, np.count_nonzero(result.eigenvectors, axis=0).tolist()) == (1, [150, 36, 20])


def test_components_across_the_cells_of_a_large_graph():
    rng, rows = np.random.default_rng(2), 70_000
    half = sp.coo_array((np.ones(rows), rng.integers(rows, size=(2, rows))), (rows, rows))
    count, labels = csgraph.connected_components(half, directed=False)
    result, notes = solved(half + half.T, transform="laplacian", k=2)
    assert f"has {count:,} components" in notes
    np.testing.assert_array_equal(result.eigenvectors[:, 0] > 0, labels == np.bincount(labels).argmax())


def test_zeros_that_use_up_k_are_noticed_without_the_components():
    operator = linalg.aslinearoperator(sp.block_diag([graph(30, seed=seed) for seed in range(4)]))
    assert "at least as many components" in solved(operator, transform="laplacian", k=3)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("rows", [1, 2, 5])
def test_whole_spectra_of_tiny_and_empty_matrices(name, rows):
    for matrix in (input_for(name)[:rows, :rows], np.zeros((rows, rows))):
        result = oocpi.solve(matrix, transform=name, k=rows)
        assert result.converged
        expected = np.linalg.eigvalsh(transformed(matrix, name))
        np.testing.assert_allclose(np.sort(result.eigenvalues), expected, atol=1e-11)


@pytest.mark.parametrize("name", list(ENDS)[:4])
def test_negative_weights_with_positive_degrees(name):
    matrix = dense(graph(80, 12)) + 3 * np.eye(80)
    matrix[5, 70] = matrix[70, 5] = -3.5
    assert_solved(transformed(matrix, name), oocpi.solve(matrix, transform=name, k=3), ENDS[name])


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_extreme_scales(name, scale):
    plain, scaled = (oocpi.solve(input_for(name) * factor, transform=name, k=3) for factor in (1, scale))
    values, places = {"laplacian": (1, 0), "center": (1, 0.5), "pcoa": (2, 1)}.get(name, (0, -0.5))
    np.testing.assert_allclose(scaled.eigenvalues / scale**values, plain.eigenvalues, rtol=1e-8)
    np.testing.assert_allclose(scaled.coordinates / scale**places, plain.coordinates, atol=1e-5)


@pytest.mark.parametrize("name", ENDS)
def test_partial_products_bounds_diagonal_and_quantised_are_those_of_the_transformed_matrix(name):
    expected, x = transformed(input_for(name), name), np.random.default_rng(4).normal(size=(2, 300))
    with contextlib.ExitStack() as cleanup:

        def opened(**keywords):
            options = SolveOptions(transform=name, block_rows=50, listener=lambda event: None, **keywords)
            matrix = _find_matrix(input_for(name), options, make_request(None, options, cleanup, Path))
            return matrix.open(matrix.allocate(None), Engine(options, 1, 0), cleanup)

        operator, out = opened(method="async", fraction=0.5).operator, np.empty_like(x)
        blocks, mask = np.array([0, 2, 3]), np.repeat([1, 0, 1, 1, 0, 0], 50)
        operator.row_product(blocks, x, out)
        np.testing.assert_allclose(out, x @ expected * mask, atol=1e-9)
        operator.column_product(blocks, x, out)
        np.testing.assert_allclose(out, (x * mask) @ expected, atol=1e-9)
        np.testing.assert_allclose(operator.diagonal(), expected.diagonal(), atol=1e-9)
        values = np.linalg.eigvalsh(expected)
        assert (
            operator.spectral_bounds.lowest - 1e-9 <= values[0] <= values[-1] <= operator.spectral_bounds.highest + 1e-9
        )
        quantised = opened(which="SA" if name == "normalize" else "LA").quantised
        quantised.product(np.eye(300), rounded := np.empty((300, 300)))
        assert 0 < np.abs(rounded - expected).max() <= quantised.rounding().step


@pytest.mark.parametrize("name", GRAPH_TRANSFORMS)
def test_a_sweep_gives_the_product_of_its_direction_and_leaves_one_of_weight_zero(name):
    matrix, x = untidy_graph(), np.random.default_rng(4).normal(size=(2, 209))
    options = SolveOptions(transform=name, method="power", block_rows=32, listener=lambda event: None)
    with contextlib.ExitStack() as cleanup:
        source = _find_matrix(matrix, options, make_request(None, options, cleanup, Path))
        operator = source.open(source.allocate(None), Engine(options, 1, 0), cleanup).operator
        operator.sweep(directions := x.copy(), np.array([-0.1, 0]), out := np.empty_like(x))
    np.testing.assert_allclose(out, directions @ transformed(matrix, name), atol=1e-12)
    np.testing.assert_allclose(directions[1], x[1])
    assert not np.allclose(directions[0], x[0])


@pytest.mark.parametrize("name", GRAPH_TRANSFORMS)
def test_sweeps_spare_passes(name):
    """The same matrix as a LinearOperator has no blocks to sweep."""
    swept = oocpi.solve(mesh(24), transform=name, k=3, block_rows=48)
    plain = oocpi.solve(linalg.aslinearoperator(transformed(mesh(24), name)), which=ENDS[name], k=3)
    assert swept.converged
    assert swept.passes < 0.9 * plain.passes


@pytest.mark.slow_unless(block_rows=10)
@pytest.mark.parametrize("name", ENDS)
@pytest.mark.parametrize("block_rows", [1, 10])
def test_a_partial_method(name, block_rows):
    matrix = input_for(name)[:60, :60]
    result = oocpi.solve(matrix, transform=name, k=2, method="async", fraction=0.5, block_rows=block_rows, tol=1e-6)
    assert_solved(transformed(matrix, name), result, ENDS[name], 1e-6)


@pytest.mark.slow
def test_rules_that_follow_the_modulus_run_where_that_is_the_wanted_end():
    for name in GRAPH_TRANSFORMS:
        assert_solved(transformed(KERNEL, name), oocpi.solve(KERNEL, transform=name, method="power"), ENDS[name])
    for name, method in (("pcoa", "power"), ("laplacian", "average")):
        with pytest.raises(oocpi.InputError, match="use davidson, async or switch"):
            oocpi.solve(input_for(name), transform=name, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ENDS)
def test_at_most_one_pass_more_than_the_matrix_transformed_beforehand(name):
    matrix = transformed(input_for(name), name)
    beforehand = oocpi.solve((matrix + matrix.T) / 2, k=3, which=ENDS[name])
    result = oocpi.solve(input_for(name), transform=name, k=3)
    assert result.sketch_passes
    assert result.history[0].passes <= 2
    # The two quantised copies round differently, which is worth up to two rounds.
    assert result.passes <= beforehand.passes + 1 + 2


def test_laplacians_are_those_of_scipy():
    matrix = graph(200, weighted=True)
    for name, normed in (("laplacian", False), ("normalized-laplacian", True)):
        assert_solved(csgraph.laplacian(matrix, normed=normed), oocpi.solve(matrix, transform=name, k=5), "SA")


def assert_same_axes(found, expected, tolerance=1e-6):
    signs = np.sign((found * expected).sum(axis=0))
    np.testing.assert_allclose(found * signs, expected, atol=tolerance * np.abs(expected).max())


def test_coordinates_are_those_of_scikit_learn():
    manifold, decomposition = (pytest.importorskip(f"sklearn.{name}") for name in ("manifold", "decomposition"))
    matrix = dense(graph(200, weighted=True))
    expected = manifold.spectral_embedding(matrix, n_components=3, random_state=0)
    for name in ("normalize", "normalized-laplacian"):
        assert_same_axes(oocpi.solve(matrix, transform=name, k=4, tol=1e-10).coordinates[:, 1:], expected)
    expected = decomposition.KernelPCA(3, kernel="precomputed").fit_transform(KERNEL)
    assert_same_axes(oocpi.solve(KERNEL, transform="center", k=3).coordinates, expected)


def test_pcoa_recovers_planted_points():
    result = oocpi.solve(cdist(POINTS, POINTS), transform="pcoa", k=5)
    left, singular, _ = np.linalg.svd(POINTS - POINTS.mean(axis=0), full_matrices=False)
    assert result.converged
    assert_same_axes(result.coordinates, np.column_stack([left * singular, np.zeros(300)]))
    np.testing.assert_allclose(result.explained_variance_ratio, [*(singular**2 / (singular**2).sum()), 0], atol=1e-10)


def test_pcoa_takes_a_pass_of_its_own_only_for_a_checkpoint(tmp_path):
    free, saved = (oocpi.solve(DISTANCES, transform="pcoa", k=2, checkpoint=path) for path in (None, tmp_path / "run"))
    expected = transformed(DISTANCES, "pcoa")
    assert free.passes == saved.passes - 1
    for result in (free, saved):
        assert result.explained_variance_ratio == pytest.approx(np.linalg.eigvalsh(expected)[:-3:-1] / expected.trace())


def test_a_negative_value_has_no_axis():
    result, notes = solved(DISTANCES, transform="pcoa", which="SA", k=2)
    assert "2 of the eigenvalues are negative" in notes
    assert not result.coordinates.any()


def changed(matrix, row, column, value):
    matrix = matrix.copy()
    matrix[row, column] = matrix[column, row] = value
    return matrix


@pytest.mark.parametrize("form", [sp.csr_array, dense])
@pytest.mark.parametrize(
    ("name", "matrix", "cause"),
    [
        ("normalize", changed(KERNEL, 7, 7, -500), "negative degree: row 8"),
        ("normalized-laplacian", changed(KERNEL, 7, 9, -500), "negative degree: row 8.*2 rows"),
        ("normalize", np.array([[0, 1, -1], [1, 0, 2], [-1, 2, 0.0]]), "weights that cancel: row 1"),
        ("pcoa", KERNEL, "diagonal.*--transform center"),
        ("pcoa", changed(DISTANCES, 150, 150, 1), "diagonal"),
        ("pcoa", changed(DISTANCES, 150, 3, -1), "negative entries"),
        ("pcoa", dense(graph(100)), "mostly zeros"),
        ("pcoa", KERNEL**2 - np.eye(300), "nearer to all other rows.*--transform center"),
        ("pcoa", dense(mesh(8)), "mostly zeros"),
        ("pcoa", DISTANCES * 1e200, "rescale"),
        ("centre", KERNEL, "choose one of normalize"),
    ],
)
def test_refusals(name, matrix, cause, form):
    with pytest.raises(oocpi.InputError, match=cause):
        oocpi.solve(form(matrix), transform=name)


@pytest.mark.parametrize("name", GRAPH_TRANSFORMS[1:])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scale", [1, 1e200])
def test_loops_whose_rounding_would_swamp_a_laplacian_are_refused(name, form, scale):
    edges, loops = dense(mesh(6)), np.diag(np.linspace(1, 2, 36))
    for weight in (1e-10, 1e-20):
        with pytest.raises(oocpi.InputError, match="Set the diagonal to zero"):
            oocpi.solve(form(scale * (loops + weight * edges)), transform=name, k=3)
    matrix = scale * (loops + 1e-4 * edges)
    expected = np.linalg.eigvalsh(transformed(matrix, name))[1:3]
    assert oocpi.solve(form(matrix), transform=name, k=3).eigenvalues[1:] == pytest.approx(expected, rel=1e-7)
    assert not oocpi.solve(form(scale * loops), transform=name, k=3).eigenvalues.any()


def test_distances_may_have_rounded_zeros_and_repeated_points():
    repeated = POINTS[np.minimum(np.arange(50), 5)]
    for matrix in (changed(changed(DISTANCES, 1, 1, -2e-16), 2, 2, 1e-8), cdist(repeated, repeated)):
        assert_solved(transformed(matrix, "pcoa"), oocpi.solve(matrix, transform="pcoa", k=2), "LA")


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "braycurtis"])
def test_dissimilarities_need_not_keep_the_triangle_inequality(metric):
    # The first point lies in the middle of two tight groups, as near to all others as a point can be.
    points = np.repeat([[1.0, 1], [2, 0], [0, 2]], [1, 30, 30], axis=0) + np.abs(POINTS[:61, :2]) / 1000
    matrix = cdist(points, points, metric)
    assert_solved(transformed(matrix, "pcoa"), oocpi.solve(matrix, transform="pcoa"), "LA")


def test_a_start_and_a_callback_have_an_entry_for_every_row():
    matrix, lengths = untidy_graph(), set()
    cold = oocpi.solve(matrix, transform="laplacian", k=8, callback=lambda step: lengths.add(len(step.vector)))
    residuals = []
    options = {"start": cold.eigenvectors, "callback": lambda step: residuals.append(step.residual)}
    assert_solved(transformed(matrix, "laplacian"), oocpi.solve(matrix, transform="laplacian", k=8, **options), "SA")
    assert lengths == {209}
    assert residuals[0] <= 1e-7


@pytest.mark.parametrize("name", ["normalize", "normalized-laplacian", "center"])
def test_a_checkpoint_knows_its_transform(tmp_path, name):
    store, options = make_store(graph(300), tmp_path / "a.zarr"), {"k": 3, "checkpoint": tmp_path / "run"}
    assert oocpi.solve(store, transform=name, max_passes=9, **options).status == "limit"
    for other in (None, "laplacian"):
        with pytest.raises(oocpi.StoreError, match=f"transform {name}"):
            oocpi.solve(store, transform=other, which=ENDS[name], **options)
    result, notes = solved(store, transform=name, **options)
    assert "resuming" in notes
    assert_solved(transformed(graph(300), name), result, ENDS[name])


@pytest.mark.slow
def test_the_smallest_budget_holds(tmp_path):
    store = make_store(graph(400_000, 6), tmp_path / "a.zarr")
    flags = "--transform", "normalized-laplacian", "-k", 4, "--max-passes", 25, "-o", tmp_path / "a.npz"
    budget = "1M"
    # What Python itself takes is measured, and can differ by a step from one process to the next.
    for _ in range(3):
        if (outcome := run_process("solve", store, *flags, "--memory", budget)).code != 1:
            break
        budget = outcome.err.split("--memory ")[1].split(",")[0].split()[0]
    outcome.expect(3)
    assert outcome.peak <= int(budget.removesuffix("M")) * 2**20
    assert smallest_budget(store, k=4, transform="normalize") > smallest_budget(store, k=4)


def test_the_command_line(cli, tmp_path):
    table, names = tmp_path / "distances.tsv", [f"site{number}" for number in range(12)]
    lines = [
        ["", *names],
        *([name, *map(repr, row)] for name, row in zip(names, DISTANCES[:12, :12].tolist(), strict=True)),
    ]
    table.write_text("".join("\t".join(line) + "\n" for line in lines))
    expected = oocpi.solve(DISTANCES[:12, :12], transform="pcoa", k=2)
    for suffix in ("npz", "h5", "csv"):
        outcome = cli("solve", table, "--transform", "pcoa", "-k", 2, "-o", tmp_path / f"a.{suffix}", "--json")
        assert outcome.json["explained_variance_ratio"] == pytest.approx(expected.explained_variance_ratio)
    with np.load(tmp_path / "a.npz") as archive, h5py.File(tmp_path / "a.h5") as file, open(tmp_path / "a.csv") as text:
        rows = list(csv.DictReader(text))
        assert [row["label"] for row in rows] == list(archive["labels"]) == names
        listed = [[float(row[f"coordinate_{number}"]) for number in (1, 2)] for row in rows]
        for coordinates in (archive["coordinates"], file["coordinates"], listed):
            np.testing.assert_allclose(coordinates, expected.coordinates, atol=1e-6)
    assert "% of the trace" in cli("solve", table, "--transform", "pcoa").out
    smallest, largest = (
        cli("solve", table, "--transform", "laplacian", "--json", *end) for end in ([], ["--which", "LM"])
    )
    values = np.linalg.eigvalsh(transformed(DISTANCES[:12, :12], "laplacian"))
    assert smallest.json["eigenvalues"] + largest.json["eigenvalues"] == pytest.approx([0, values[-1]])


def test_a_plot_shows_the_first_two_coordinates_that_tell_rows_apart(cli, tmp_path):
    pytest.importorskip("matplotlib")
    for name, first in (("pcoa", 0), ("normalized-laplacian", 1)):
        result = oocpi.solve(input_for(name), transform=name, k=3)
        points = result.plot(tmp_path / "a.png").collections[0].get_offsets()
        np.testing.assert_array_equal(points, result.coordinates[:, first : first + 2])
    assert result.plot(tmp_path / "a.png", draw="convergence").get_yscale() == "log"
    np.save(tmp_path / "a.npy", KERNEL)
    outcome = cli("solve", tmp_path / "a.npy", "--plot", tmp_path / "b.png", "--draw", "coordinates")
    assert (outcome.code, outcome.out) == (1, "")


def public_analyses():
    if "OOCPI_TEST_DATA" not in os.environ:
        return [pytest.param(None, id="no data")]
    with open(Path(os.environ["OOCPI_TEST_DATA"], "analyses.tsv")) as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["command"] == "solve"]
    return [pytest.param(row, id=f"{row['file']} {row['flags']}") for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("case", public_analyses())
def test_public_analyses(cli, public_data, case):
    expected = [float(value) for value in case["values"].split()]
    outcome = cli("solve", public_data / case["file"], *case["flags"].split(), "-k", len(expected), "--json")
    assert outcome.code == 0, outcome.err
    assert outcome.json[case["field"]] == pytest.approx(expected, rel=1e-8, abs=1e-12)
