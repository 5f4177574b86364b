"""Store format 2. The stores in format_2/ were written once, and must never be written again."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import xxhash
import zarr

import oocpi

FIXTURES = Path(__file__).parent / "format_2"
TALL = (np.arange(60.0).reshape(12, 5) % 7 - 2) * (np.arange(60).reshape(12, 5) % 3 > 0) / 4
GENOTYPES = np.arange(35.0).reshape(5, 7) % 3
GENOTYPES[1, 2] = np.nan
EXPECTED = {"dense.h5": TALL, "sparse.zarr": TALL.T, "genotypes.h5": GENOTYPES}


def read_by_the_page(path):
    """The matrix of a general store, from docs/store-format.md alone."""
    root = h5py.File(path) if path.suffix == ".h5" else zarr.open_group(path, mode="r")
    content = json.loads(root.attrs["oocpi"])["content"]
    assert content["version"] == 2
    by_columns, dtype = content["layout"] == "columns", np.dtype(content["dtype"])
    width, rest, blocks = content["rows" if by_columns else "columns"], root["entries"][:].tobytes(), []
    for height, (entries, size, checksum) in zip(np.diff(root["bounds"][:]), root["tiles"][:].tolist(), strict=True):
        data, rest = rest[:size], rest[size:]
        assert xxhash.xxh3_64_intdigest(data) == checksum
        if content["kind"] == "dense":
            blocks.append(np.frombuffer(data, dtype, entries).reshape(height, width))
        elif content["kind"] == "sparse":
            at = 8 * (height + 1)
            values = np.frombuffer(data, dtype, entries, at + -(-entries // 2) * 8)
            arrays = values, np.frombuffer(data, "<u4", entries, at), np.frombuffer(data, "<i8", height + 1)
            blocks.append(sp.csr_array(arrays, shape=(height, width)).toarray())
        else:
            packed = np.frombuffer(data, np.uint8, height * -(-width // 4)).reshape(height, -1, 1)
            blocks.append(np.array([2, np.nan, 1, 0])[(packed >> [0, 2, 4, 6] & 3).reshape(height, -1)[:, :width]])
    return np.vstack(blocks).T if by_columns else np.vstack(blocks)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_fixtures_still_open(name):
    np.testing.assert_array_equal(read_by_the_page(FIXTURES / name), EXPECTED[name])
    assert oocpi.verify(FIXTURES / name) == []
    with oocpi.open(FIXTURES / name) as matrix:
        assert (matrix.shape, matrix.info()["format_version"]) == (EXPECTED[name].shape, 2)
        if name != "genotypes.h5":
            np.testing.assert_array_equal(matrix @ np.eye(matrix.shape[1]), EXPECTED[name])
            np.testing.assert_array_equal(matrix.rmatmat(np.eye(matrix.shape[0])), EXPECTED[name].T)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("matrix", "suffix"), [(TALL, ".h5"), (TALL.T, ".zarr")], ids=["tall", "wide"])
def test_a_matrix_is_stored_and_exported_as_it_is(tmp_path, form, matrix, suffix):
    store = tmp_path / f"store{suffix}"
    oocpi.convert(form(matrix), store, general=True).close()
    np.testing.assert_array_equal(read_by_the_page(store), matrix)
    for name in ("out.npy", "out.mtx"):
        oocpi.export(store, tmp_path / name)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), matrix)
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "out.mtx").toarray(), matrix)


def test_symmetric_stores_stay_in_format_1(tmp_path):
    with oocpi.convert(TALL.T @ TALL, tmp_path / "gram.h5") as matrix:
        assert matrix.info()["format_version"] == 1
    with h5py.File(tmp_path / "gram.h5") as file:
        assert "columns" not in json.loads(file.attrs["oocpi"])["content"]


def test_solve_points_a_general_store_to_svd():
    with pytest.raises(oocpi.InputError, match="oocpi svd"):
        oocpi.solve(FIXTURES / "dense.h5")


def test_damage_is_found(tmp_path):
    oocpi.convert(TALL.T, tmp_path / "store.h5", general=True).close()
    with h5py.File(tmp_path / "store.h5", "r+") as file:
        file["entries"][3] ^= 1
    assert oocpi.verify(tmp_path / "store.h5") == ["block 0 (columns 1 to 1): tile 0 does not match its checksum"]
