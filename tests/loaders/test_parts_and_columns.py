"""Sparse matrices as plain parts in .npz, complex ones that are real, and Parquet."""

import json
import re
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.core.sizes import parse_size
from tests.loaders.files import random_matrix
from tests.loaders.general import read_general
from tests.support import loaded, run_process

MATRIX = random_matrix(0, 9)
CSR, COO = sp.csr_array(MATRIX), sp.coo_array(MATRIX)
COMPRESSED = {"data": CSR.data, "indices": CSR.indices, "indptr": CSR.indptr}
PARTS = {
    "csr": COMPRESSED | {"shape": CSR.shape},
    "no shape": COMPRESSED,
    "prefixed": {f"adj_{name}": part for name, part in COMPRESSED.items()} | {"labels": np.arange(9)},
    "other names": {"values": CSR.data, "col_idx": CSR.indices, "row_ptr": CSR.indptr},
    "coo": {"row": COO.row, "col": COO.col, "data": COO.data, "shape": COO.shape},
    "coo without shape": {"i": COO.row, "j": COO.col, "v": COO.data},
    "complex": COMPRESSED | {"data": CSR.data + 0j},
    "complex and dense": {"kernel": MATRIX + 0j},
}


@pytest.mark.parametrize("name", PARTS)
def test_npz_parts(tmp_path, name):
    np.savez(tmp_path / "a.npz", **PARTS[name])
    np.testing.assert_array_equal(loaded(tmp_path / "a.npz", tmp_path)[0], MATRIX)


def test_parts_without_values_are_a_pattern_unless_an_array_may_hold_them(tmp_path):
    np.savez(tmp_path / "a.npz", row=COO.row, col=COO.col)
    np.testing.assert_array_equal(loaded(tmp_path / "a.npz", tmp_path)[0], MATRIX != 0)
    np.savez(tmp_path / "a.npz", row=COO.row, col=COO.col, strength=COO.data)
    with pytest.raises(oocpi.InputError, match="strength"):
        loaded(tmp_path / "a.npz", tmp_path)


@pytest.mark.parametrize(
    "save", [np.savez, lambda path, a: np.savez(path, a.T.copy().T), lambda path, a: sp.save_npz(path, sp.csc_array(a))]
)
def test_an_imaginary_part_is_refused_with_its_place(tmp_path, save):
    matrix = MATRIX + 0j
    matrix[7, 2] = 1j
    save(tmp_path / "a.npz", matrix)
    with pytest.raises(oocpi.InputError, match=r"complex \(entry \(7, 2\) is 1j"):
        loaded(tmp_path / "a.npz", tmp_path)


def test_rectangular_npz(tmp_path):
    path, wide = tmp_path / "a.npz", MATRIX[:4]
    for layout in ("csr", "csc", "coo"):
        matrix = sp.csr_array(wide).asformat(layout)
        sp.save_npz(path, matrix)
        np.testing.assert_array_equal(read_general(path, tmp_path)[0], wide)
        with np.load(path) as saved:
            parts = {name: part for name, part in saved.items() if name != "format"}
        np.savez(path, **parts)
        np.testing.assert_array_equal(read_general(path, tmp_path)[0], wide)
    np.savez(path, np.asfortranarray(wide + 0j))
    np.testing.assert_array_equal(read_general(path, tmp_path)[0], wide)
    np.savez(path, **PARTS["csr"])
    with pytest.raises(oocpi.InputError, match="CSR or CSC"):
        read_general(path, tmp_path)


@pytest.fixture
def parquet(tmp_path):
    pyarrow = pytest.importorskip("pyarrow")
    write_table = pytest.importorskip("pyarrow.parquet").write_table

    def write(columns, index=None):
        metadata = index and {"pandas": json.dumps({"index_columns": index})}
        write_table(pyarrow.table(columns, metadata=metadata), tmp_path / "a.parquet")
        return tmp_path / "a.parquet"

    return write


ROWS, COLUMNS = np.nonzero(np.tril(MATRIX))
VALUES = MATRIX[ROWS, COLUMNS]


@pytest.mark.parametrize(
    ("columns", "index", "options"),
    [
        ({"weight": VALUES, "dst": COLUMNS, "src": ROWS}, None, {}),
        ({"src": ROWS, "dst": COLUMNS, "weight": VALUES}, None, {"format": "edges"}),
        ({"source": ROWS, "target": COLUMNS, "w": VALUES, "__index_level_0__": 3 * ROWS}, ["__index_level_0__"], {}),
        ({"weight": VALUES, "a": ROWS, "b": COLUMNS}, ["a", "b"], {}),
        ({"src": ROWS, "dst": COLUMNS, "tags": [[1]] * len(ROWS), "weight": VALUES}, None, {}),
        ({"n": ROWS + 5, "x": ROWS, "y": COLUMNS, "r": VALUES}, None, {"nodes": "x,y", "weight": "r"}),
    ],
)
def test_parquet_edges(parquet, tmp_path, columns, index, options):
    np.testing.assert_array_equal(loaded(parquet(columns, index), tmp_path, **options)[0], MATRIX)


def test_parquet_names_and_single_precision(parquet, tmp_path):
    path = parquet({"from": ['a "b"', "# c"], "to": ["# c", "d,\te"], "weight": np.float32([0.1, 0.2])})
    matrix, labels, _ = loaded(path, tmp_path)
    assert labels == ['a "b"', "# c", "d,\te"]
    assert matrix[1].tolist() == np.float32([0.1, 0, 0.2]).tolist()


def test_a_data_frame_of_correlations(parquet, tmp_path):
    names = list("abcdefghk")
    path = parquet(dict(zip(names, MATRIX, strict=True)) | {"__index_level_0__": names}, ["__index_level_0__"])
    matrix, labels, _ = loaded(path, tmp_path)
    assert (matrix.tolist(), labels) == (MATRIX.tolist(), names)


def test_parquet_refusals(parquet, tmp_path, monkeypatch):
    with pytest.raises(oocpi.InputError, match="--nodes"):
        loaded(parquet({"n": np.arange(len(ROWS)), "x": ROWS, "y": COLUMNS, "r": VALUES}), tmp_path)
    path = parquet({"src": [1, 2, 3], "dst": [2, 3, 4], "weight": [1.5, None, 2.5]})
    with pytest.raises(oocpi.InputError, match="line 3.*missing"):
        loaded(path, tmp_path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(oocpi.InputError, match="cannot be read as a Parquet file"):
        loaded(path, tmp_path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(oocpi.InputError, match=r"oocpi\[parquet\]"):
        loaded(path, tmp_path)


@pytest.mark.slow
def test_pyarrow_counts_against_the_budget(parquet):
    rng = np.random.default_rng(0)
    ends = rng.integers(0, 20_000, (2, 500_000))
    path = parquet({"src": ends.max(axis=0), "dst": ends.min(axis=0), "weight": rng.random(ends.shape[1])})
    budget, refusals = "10M", ""
    while (outcome := run_process("solve", path, "--memory", budget)).code:
        refusals += outcome.err
        budget = re.search(r"--memory\s+(\w+)", outcome.err)[1]
    assert "pyarrow" in refusals
    assert outcome.peak <= parse_size(budget)
