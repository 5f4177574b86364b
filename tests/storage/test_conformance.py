"""One suite for every back end, layout and kind of matrix."""

import itertools
import shutil

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import oocpi
from oocpi.operators.cache import BlockCache
from oocpi.operators.protocols import Counters
from oocpi.operators.streaming import StreamingOperator
from oocpi.operators.threads import WorkerThreads
from oocpi.storage.store import Store
from tests.support import STORES, assert_solved, dense, graph, make_store, spiked

MATRICES = {
    "float64": spiked(301),
    "float32": spiked(301).astype(np.float32),
    "pattern": graph(700),
    "weighted": graph(700, weighted=True) - sp.diags_array(np.arange(700.0) % 5),
}


@pytest.fixture(scope="module", params=list(itertools.product(MATRICES, STORES)), ids=lambda p: "-".join([p[0], *p[1]]))
def case(request, tmp_path_factory):
    kind, (suffix, layout) = request.param
    path = tmp_path_factory.mktemp("conformance") / f"matrix{suffix}"
    return MATRICES[kind], make_store(MATRICES[kind], path, layout=layout), layout


@pytest.fixture(params=[1, 3], ids=["one-thread", "three-threads"])
def operator(request, case):
    with Store(case[1]) as store:
        threads = WorkerThreads(request.param, 2, int(store.matrix.footprints(True).max()), lambda done, total: None)
        yield StreamingOperator(BlockCache(store.matrix), threads, store.manifest.spectral_bounds, Counters())
        threads.close()


def test_products_match_numpy(case, operator):
    matrix = dense(case[0]).astype(float)
    x = np.random.default_rng(0).normal(size=(3, len(matrix)))
    blocks = np.array([0, 7, 8, len(operator.bounds) - 2])
    mask = np.isin(np.searchsorted(operator.bounds, np.arange(len(matrix)), side="right") - 1, blocks)
    whole, rows, columns = np.full((3, *x.shape), np.nan)
    operator.product(x, whole)
    operator.row_product(blocks, x, rows)
    operator.column_product(blocks, x, columns)
    np.testing.assert_allclose(whole, x @ matrix, atol=1e-12)
    np.testing.assert_allclose(rows, x @ matrix * mask, atol=1e-12)
    np.testing.assert_allclose(columns, (x * mask) @ matrix, atol=1e-12)


def test_a_sweep_gives_a_gauss_seidel_direction_and_its_exact_product(case, operator):
    matrix = dense(case[0]).astype(float)
    residual = np.random.default_rng(0).normal(size=len(matrix))
    weight = 0.5 / np.linalg.norm(matrix, 2)
    directions, products = np.array([residual, residual]), np.empty((2, len(matrix)))
    operator.sweep(directions, np.array([weight, 0.0]), products)
    expected = np.zeros(len(matrix))
    for start, stop in itertools.pairwise(operator.bounds):
        # Each block starts from the earlier ones, and is then refined once on its own square.
        for _ in range(2):
            expected[start:stop] = residual[start:stop] + weight * matrix[start:stop] @ expected
    np.testing.assert_allclose(directions[0], expected, atol=1e-12)
    np.testing.assert_array_equal(directions[1], residual)
    np.testing.assert_allclose(products, directions @ matrix, atol=1e-12)


def test_info_and_spectral_bounds(case):
    matrix, path, layout = case
    with oocpi.open(path) as opened:
        info = opened.info()
    full = dense(matrix)
    assert (info["rows"], info["layout"], info["format_version"]) == (
        len(full),
        layout,
        3 if info["sketch_bytes"] else 1,
    )
    assert info["entries"] == (matrix.nnz if sp.issparse(matrix) else full.size)
    assert (info["nonnegative"], info["largest_entry"]) == (full.min() >= 0, np.abs(full).max())
    assert info["blocks"] >= 64
    assert info["triangle_bytes"] < 0.6 * info["matrix_bytes"]
    with Store(path) as store:
        radii = np.abs(full).sum(axis=1, dtype=float) - np.abs(full.diagonal())
        assert store.manifest.spectral_bounds.lowest == pytest.approx((full.diagonal() - radii).min())
        assert store.manifest.spectral_bounds.highest == pytest.approx((full.diagonal() + radii).max())


def test_it_verifies_and_solves(case):
    assert oocpi.verify(case[1]) == []
    assert_solved(case[0], oocpi.solve(case[1]))


@pytest.mark.parametrize("name", ["out.npy", "out.mtx", "out.mtx.gz"])
def test_export_is_exact(case, tmp_path, name):
    oocpi.export(case[1], tmp_path / name)
    back = np.load(tmp_path / name) if name.endswith("npy") else dense(scipy.io.mmread(tmp_path / name))
    np.testing.assert_array_equal(back, dense(case[0]))


def test_other_tools_see_the_true_dense_matrix(case):
    matrix, path, _ = case
    root = zarr.open(path, mode="r") if path.is_dir() else h5py.File(path, locking=False)
    if sp.issparse(matrix):
        assert root["entries"].dtype == np.uint8
    else:
        assert root["matrix"].dtype == matrix.dtype
        np.testing.assert_array_equal(root["matrix"][:], matrix)


@pytest.mark.slow_unless(case=("float64", STORES[0]))
def test_a_store_that_was_compressed_and_cut_anew_is_read_through_its_library(case, tmp_path):
    path = case[1]
    copy = tmp_path / path.name
    if path.is_dir():
        source, target = zarr.open(path, mode="r"), zarr.open_group(copy, mode="w")
        for name, array in source.arrays():
            target.create_array(name, data=array[...], chunks=(200,) * array.ndim if array.ndim > 1 else (9000,))
        target.attrs.update(source.attrs)
    else:
        with h5py.File(path, locking=False) as source, h5py.File(copy, "w", userblock_size=512) as target:
            for name, array in source.items():
                target.create_dataset(name, data=array[...], compression="gzip")
            target.attrs.update(source.attrs)
    assert oocpi.verify(copy) == []
    np.testing.assert_array_equal(oocpi.solve(copy).eigenvectors, oocpi.solve(path).eigenvectors)


def test_a_store_is_known_by_its_content_under_any_name(case, tmp_path):
    copy = tmp_path / "données brutes"
    (shutil.copytree if case[1].is_dir() else shutil.copy)(case[1], copy)
    assert_solved(case[0], oocpi.solve(copy))


@pytest.mark.parametrize(
    ("values", "bytes_each"),
    [([1], 4), ([-2.5], 4), ([1, 2, -3], 5), ([1, 300], 6), ([0.5, 7e4], 8), ([1, 2**24 + 1], 8), ([0.1, 1], 12)],
)
def test_values_take_the_narrowest_lossless_type(tmp_path, values, bytes_each):
    lower = sp.tril(graph(3000, 100)).tocsr()
    lower.data = np.random.default_rng(0).choice(values, lower.nnz).astype(float)
    matrix = lower + lower.T
    with oocpi.convert(matrix, tmp_path / "a.h5") as opened:
        assert opened.info()["matrix_bytes"] / matrix.nnz == pytest.approx(bytes_each, rel=0.03)
        np.testing.assert_allclose(opened @ np.arange(3000.0), matrix @ np.arange(3000.0), rtol=1e-12)


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_size_follows_the_entries_and_not_the_empty_tiles(tmp_path, suffix):
    rows, rng = 20_000_000, np.random.default_rng(0)
    half = sp.coo_array((np.ones(5000), rng.integers(0, rows, (2, 5000))), (rows, rows))
    matrix = sp.coo_array((np.ones(10_000), (np.append(*half.coords), np.append(*half.coords[::-1]))), (rows, rows))
    with oocpi.convert(matrix, tmp_path / f"a{suffix}", memory="64M") as opened:
        assert opened.info()["disk_bytes"] < 30 * matrix.nnz
    oocpi.export(tmp_path / f"a{suffix}", tmp_path / "a.mtx")
    back = scipy.io.mmread(tmp_path / "a.mtx")
    assert set(zip(back.row, back.col, strict=True)) == set(zip(matrix.row, matrix.col, strict=True))


def test_products_reach_across_cells_and_tiles(tmp_path):
    matrix = graph(150_000, 6, weighted=True)
    x = np.random.default_rng(0).normal(size=(150_000, 2))
    with oocpi.convert(matrix, tmp_path / "a.zarr", block_rows=65_536) as opened:
        np.testing.assert_allclose(opened @ x, matrix @ x, atol=1e-11)


def test_blocks_of_a_skewed_graph_are_even_in_bytes(tmp_path):
    with Store(make_store(graph(50_000, 20), tmp_path / "a.h5")) as store:
        sizes, heights = store.matrix.sizes(True), np.diff(store.matrix.bounds)
    assert heights.max() > 10 * heights.min()
    assert sizes.max() < 1.2 * sizes.min()
