"""The names and the orientation of AnnData, loom and Cell Ranger's files."""

import gzip
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import oocpi
from tests.loaders.general import read_general

pytestmark = pytest.mark.filterwarnings("ignore:::zarr", "ignore:::anndata")

COUNTS = np.random.default_rng(0).poisson(2, (9, 4)).astype(float)
CELLS, GENES = [f"c{number}" for number in range(9)], ["Xist", "Actb", "Mø", "Cd4"]
VALUES = np.linalg.svd(COUNTS - COUNTS.mean(0), compute_uv=False)[:2]


@pytest.fixture
def anndata():
    return pytest.importorskip("anndata")


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("dtype", ["category", "string"])
def test_genes_are_matched_by_name_in_any_encoding(anndata, tmp_path, suffix, dtype):
    pandas = pytest.importorskip("pandas")
    for name, order in (("a", slice(None)), ("b", slice(None, None, -1))):
        path = tmp_path / f"{name}.{suffix}"
        with anndata.settings.override(allow_write_nullable_strings=True):
            data = anndata.AnnData(COUNTS[:, order].copy())
            data.obs.index, data.var.index = pandas.Index(CELLS, dtype), pandas.Index(GENES[order], dtype)
            getattr(data, f"write_{suffix}")(path)
    model = oocpi.pca(tmp_path / f"a.{suffix}", k=2)
    assert "variable X, 9 samples (obs) × 4 features (var)" in model.source
    assert (list(model.labels), list(model.column_labels)) == (CELLS, GENES)
    scores = oocpi.project(model, path).scores
    np.testing.assert_allclose(scores, (COUNTS - COUNTS.mean(0)) @ model.components.T, atol=1e-12)


@pytest.mark.parametrize("group", ["", "mod/rna/"])
def test_categories_of_old_and_nested_files(tmp_path, group):
    with h5py.File(tmp_path / "a", "w") as file:
        file[f"{group}X"] = COUNTS
        var, obs = file.create_group(f"{group}var"), file.create_group(f"{group}obs")
        var.attrs["_index"], obs.attrs["_index"] = "symbol", np.bytes_("_index")
        var["symbol"], var["__categories/symbol"] = np.int8([3, 0, 2, 1]), sorted(GENES)
        var["symbol"].attrs["categories"] = var["__categories/symbol"].ref
        obs["_index/codes"], obs["_index/categories"] = np.int8([*range(7, -1, -1), -1]), CELLS[7::-1]
    np.testing.assert_equal(read_general(tmp_path / "a", tmp_path), (COUNTS, [*CELLS[:8], ""], GENES))


@pytest.mark.slow_unless(layout=sp.csr_matrix)
@pytest.mark.parametrize("layout", [np.array, sp.csr_matrix, sp.csc_matrix])
def test_a_backed_matrix_is_read(anndata, tmp_path, layout):
    data = anndata.AnnData(layout(COUNTS), obsp={"near": sp.csr_matrix(COUNTS @ COUNTS.T)})
    data.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    np.testing.assert_allclose(oocpi.pca(backed.X, k=2, checkpoint=tmp_path / "state").singular_values, VALUES)
    oocpi.convert(backed.X, tmp_path / "store.h5", general=True).close()
    np.testing.assert_allclose(oocpi.pca(tmp_path / "store.h5", k=2).singular_values, VALUES)
    backed.file.close()
    data.write_zarr(tmp_path / "a.zarr")
    near = anndata.io.sparse_dataset(zarr.open(tmp_path / "a.zarr")["obsp/near"])
    for options in ({}, {"block_rows": 1}):
        np.testing.assert_allclose(oocpi.solve(near, **options).eigenvalues, np.linalg.norm(COUNTS, 2) ** 2)


def write_loom(path, genes="Gene", cells="CellID"):
    with h5py.File(path, "w") as file:
        file.create_dataset("matrix", data=COUNTS.T, chunks=(2, 4))
        file["layers/spliced"], file["col_attrs/umap"] = 2 * COUNTS.T, COUNTS[:, :2]
        file["row_attrs/Chromosome"] = np.array([b"X", b"5", b"5", b"6"])
        file[f"row_attrs/{genes}"] = np.array([name.encode("ascii", "xmlcharrefreplace") for name in GENES])
        file[f"col_attrs/{cells}"] = np.array(CELLS, "S")
    return path


@pytest.mark.parametrize("names", [("Gene", "CellID"), ("var_names", "obs_names"), ("symbol", "barcode")])
def test_the_cells_of_a_loom_file_are_its_samples(tmp_path, names):
    path = write_loom(tmp_path / "a.loom", *names)
    np.testing.assert_equal(read_general(path, tmp_path), (COUNTS, CELLS, GENES))
    np.testing.assert_equal(read_general(path, tmp_path, dataset="layers/spliced"), (2 * COUNTS, CELLS, GENES))
    np.testing.assert_equal(read_general(path, tmp_path, dataset="col_attrs/umap")[0], COUNTS[:, :2])


@pytest.mark.parametrize("transpose", [False, True])
def test_transpose_does_not_turn_a_loom_file_twice(tmp_path, transpose):
    model = oocpi.pca(write_loom(tmp_path / "a.loom"), k=2, transpose=transpose)
    np.testing.assert_allclose(model.singular_values, VALUES)
    assert "variable matrix, 9 samples (cells) × 4 features (genes)" in model.source
    assert (list(model.labels), list(model.column_labels)) == (CELLS, GENES)
    scores = oocpi.project(model, tmp_path / "a.loom", transpose=transpose).scores
    np.testing.assert_allclose(scores, (COUNTS - COUNTS.mean(0)) @ model.components.T, atol=1e-12)


@pytest.mark.slow
def test_a_file_that_loompy_wrote(tmp_path):
    loompy = pytest.importorskip("loompy")
    layers = {"": COUNTS.T, "spliced": 2 * COUNTS.T}
    loompy.create(str(tmp_path / "a.loom"), layers, {"Gene": np.array(GENES)}, {"CellID": np.array(CELLS)})
    np.testing.assert_equal(read_general(tmp_path / "a.loom", tmp_path), (COUNTS, CELLS, GENES))


def write_folder(path, name, lines):
    path.mkdir()
    scipy.io.mmwrite(path / "matrix.mtx", sp.coo_array(COUNTS.T))
    (path / "barcodes.tsv").write_text("\n".join(CELLS))
    text = "\n".join(lines).encode()
    (path / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    return path


@pytest.mark.parametrize("name", ["peaks.bed", "peaks.bed.gz"])
def test_peaks_name_the_features_of_an_atac_folder(tmp_path, name):
    lines = ["# pipeline=cellranger-atac", *(f"chr1\t{start}\t{start + 5}" for start in range(0, 40, 10))]
    result = oocpi.pca(write_folder(tmp_path / "a", name, lines), k=2)
    np.testing.assert_allclose(result.singular_values, VALUES)
    assert list(result.column_labels) == ["chr1:0-5", "chr1:10-15", "chr1:20-25", "chr1:30-35"]
    assert "a Cell Ranger folder, 9 samples (cells) × 4 features (peaks.bed)" in result.source


@pytest.mark.parametrize("line", ["{}", "{0}\t{0}", "{}\ta, b; c\tGene Expression"])
def test_names_of_features_may_hold_commas_and_semicolons(tmp_path, line):
    names = ["a,1", "a,2", "b;1,x", "b; 2,y"]
    path = write_folder(tmp_path / "a", "features.tsv", map(line.format, names))
    np.testing.assert_equal(read_general(path, tmp_path), (COUNTS, CELLS, names))


@pytest.mark.parametrize("line", ["{},symbol,{}", "{};symbol;{}", '"{}" "symbol" "{}"'])
def test_features_that_were_saved_without_tabs(tmp_path, line):
    kinds = ["Gene Expression"] * 3 + ["Antibody Capture"]
    path = write_folder(tmp_path / "a", "features.tsv", map(line.format, GENES, kinds))
    assert list(oocpi.pca(path, k=2, features="Gene Expression").column_labels) == GENES[:3]


def test_a_folder_that_early_starsolo_wrote(tmp_path):
    path = write_folder(tmp_path / "a", "genes.tsv", GENES)
    (path / "matrix.mtx").write_text("%%\n" + (path / "matrix.mtx").read_text().partition("\n")[2])
    np.testing.assert_equal(read_general(path, tmp_path), (COUNTS, CELLS, GENES))


def test_an_archive_of_a_10x_folder_points_to_the_folder(cli, tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(write_folder(tmp_path / "a", "genes.tsv", GENES), "hg19")
    assert "10x folder, unpack it" in cli("pca", tmp_path / "a.tar").err
    assert "warning: hg19/matrix.mtx is part of a 10x" in cli("pca", tmp_path / "a.tar", "--dataset", "matrix.mtx").err
