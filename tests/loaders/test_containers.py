"""Binary files that hold names, several matrices, or more than the budget."""

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

import oocpi
from tests.loaders.files import BINARY, mtx_text, random_matrix, write_cooler, write_tar
from tests.support import assert_solved, loaded, spiked

MATRIX = random_matrix(0, 6)


def several(path, kind):
    if kind == "tar":
        write_tar(path, {"first": mtx_text(MATRIX), "second": mtx_text(2 * MATRIX)})
    elif kind in ("hdf5", "zarr"):
        root = h5py.File(path, "w") if kind == "hdf5" else zarr.open_group(path)
        root["first"], root["second"] = MATRIX, 2 * MATRIX
    else:
        with open(path, "wb") as file:
            matrices = {"first": MATRIX, "second": 2 * MATRIX}
            np.savez(file, **matrices) if kind == "npz" else scipy.io.savemat(file, matrices)


@pytest.mark.parametrize("kind", ["hdf5", "zarr", "npz", "mat", "tar"])
def test_several_candidates_are_listed(tmp_path, kind):
    several(tmp_path / "a", kind)
    for dataset in (None, "third"):
        with pytest.raises(oocpi.InputError, match="--dataset.*first.*second"):
            loaded(tmp_path / "a", tmp_path, dataset=dataset)
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path, dataset="second")[0], 2 * MATRIX)


def test_each_resolution_of_a_cooler_is_a_candidate(tmp_path):
    write_cooler(tmp_path / "a.mcool", MATRIX, ["resolutions/10", "resolutions/20"])
    with pytest.raises(oocpi.InputError, match="resolutions/10.*resolutions/20"):
        loaded(tmp_path / "a.mcool", tmp_path)
    assert loaded(tmp_path / "a.mcool", tmp_path, dataset="resolutions/20")[1][:2] == ["chr1:0-10", "chr1:10-20"]


def test_cell_names_travel_from_anndata(tmp_path):
    BINARY["anndata"](tmp_path / "a.h5ad", MATRIX)
    assert list(oocpi.solve(tmp_path / "a.h5ad").labels) == [f"cell{row}" for row in range(6)]


@pytest.mark.parametrize("rows", [1, 6, 300])
def test_a_genomic_relationship_matrix(tmp_path, rows):
    matrix, path = spiked(rows).astype(np.float32), tmp_path / "study.grm.bin"
    matrix[np.tril_indices(rows)].tofile(path)
    (tmp_path / "study.grm.id").write_text("".join(f"family\tperson{row}\n" for row in range(rows)))
    read, labels, _ = loaded(path, tmp_path)
    np.testing.assert_array_equal(read, matrix, strict=True)
    assert labels == [f"person{row}" for row in range(rows)]
    (tmp_path / "study.grm.id").write_text("family\tperson\n" * (rows + 1))
    with pytest.raises(oocpi.InputError, match="do not belong together"):
        loaded(path, tmp_path)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(oocpi.InputError, match="cut short"):
        loaded(path, tmp_path)


def test_an_old_matlab_file_is_weighed_against_the_budget_first(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": np.zeros((1500, 1500))}, do_compression=True)
    with pytest.raises(oocpi.BudgetError, match="cannot be streamed.*v7.3.*smallest that works"):
        loaded(tmp_path / "a.mat", tmp_path, memory="16M")


def test_indices_out_of_range_in_a_sparse_file_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="csr", shape=[2, 2], data=[1.0], indices=[2], indptr=[0, 1, 1])
    with pytest.raises(oocpi.InputError, match="index 2, outside"):
        loaded(tmp_path / "a.npz", tmp_path)


def contents(path):
    return [(file, file.read_bytes()) for file in sorted(path.rglob("*")) if file.is_file()]


@pytest.mark.parametrize("name", ["npy", "npy fortran big-endian", "hdf5", "hdf5 chunked", "zarr 3", "mat 7.3 dense"])
def test_a_dense_file_is_solved_in_place_and_left_as_it_was(tmp_path, name):
    matrix = spiked(300)
    BINARY[name](tmp_path / "a", matrix)
    before = contents(tmp_path)
    # With nowhere to spill, a copy on disk would fail.
    result = oocpi.solve(tmp_path / "a", scratch=tmp_path / "absent")
    assert_solved(matrix, result)
    assert result.passes <= 4
    assert (result.plan.sketch, contents(tmp_path)) == ("resident", before)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [17_931, 17_920], ids=["odd", "whole pages"])
def test_long_rows_are_read_only_to_the_diagonal_after_the_first_pass(tmp_path, rows):
    """That pays only where it skips 128 KiB of a row. All of the file but a corner is a hole, which takes no disk."""
    corner = spiked(900, bulk=1e-5)
    matrix = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (rows, rows))
    matrix[:900, :900] = corner
    matrix.flush()
    result = oocpi.solve(tmp_path / "a.npy", memory="64M", method="power")
    vector = result.eigenvectors[:900]
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert np.linalg.norm(corner @ vector - vector) < 1.01e-8
    assert result.plan.resident_blocks < 0.02 * result.plan.blocks
    assert result.bytes_read < (1 + 0.95 * result.passes) * matrix.nbytes


def test_open_arrays_are_sources(tmp_path):
    matrix = spiked(300)
    for name in ("npy", "hdf5", "zarr 3"):
        BINARY[name](tmp_path / name, matrix)
    with h5py.File(tmp_path / "hdf5") as file:
        for source in (np.load(tmp_path / "npy", "r"), file["group/kinship"], zarr.open(tmp_path / "zarr 3", mode="r")):
            assert_solved(matrix, oocpi.solve(source))
            np.testing.assert_array_equal(loaded(source, tmp_path)[0], matrix)
    assert_solved(matrix[::2, ::2], oocpi.solve(matrix[::2, ::2]))
    assert_solved([[2, 1], [1, 2]], oocpi.solve([[2, 1], [1, 2]]))


def test_a_file_that_changes_while_it_is_solved_in_place_gives_no_answer(tmp_path):
    np.save(tmp_path / "a.npy", spiked(300))
    with pytest.raises(oocpi.InputError, match="changed while"):
        oocpi.solve(tmp_path / "a.npy", callback=lambda step: np.save(tmp_path / "a.npy", spiked(300, seed=1)))
