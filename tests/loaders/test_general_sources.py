"""Matrices of any shape, complex types and data frames, as the format modules hand them on."""

import contextlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import oocpi
from oocpi.core.budget import Budget
from oocpi.loaders.formats import open_source
from oocpi.loaders.sources import DenseSource, Expectation, InputOptions, Request
from tests.loaders.files import BINARY, random_matrix
from tests.support import loaded


def read_general(given, folder, **options):
    """(the matrix, its row names, its column names) under a general request."""
    with contextlib.ExitStack() as cleanup:
        budget = Budget(2**28)
        request = Request("a", InputOptions(**options), budget, 1, print, cleanup, lambda: folder)
        request.expected = Expectation(is_hermitian=False)
        source = open_source(given, request)
        shape = source.rows, source.columns
        if isinstance(source, DenseSource):
            matrix = np.empty(shape[::-1] if source.transposed else shape, source.dtype)
            source.read(0, 2, matrix[:2])
            source.read(2, len(matrix), matrix[2:])
            matrix = matrix.T if source.transposed else matrix
        else:
            matrix = np.zeros(shape)
            for rows, columns, values in source.batches:
                np.add.at(matrix, (rows, columns), 1 if values is None else values)
    return matrix, *(names and list(names) for names in (source.labels, source.column_labels))


def data_matrix(shape):
    rng = np.random.default_rng(0)
    return rng.integers(1, 99, shape) / 4 * (rng.random(shape) < 0.6)


def write_mtx(path, matrix, symmetry="general"):
    with open(path, "wb") as file:
        scipy.io.mmwrite(file, matrix, symmetry=symmetry)


def write_boeing(path, matrix, kind="ra"):
    columns = sp.csc_array(matrix)
    numbers = columns.data.view(float)
    lines = [
        "A title",
        f"{len(numbers) + columns.nnz + len(columns.indptr)} {len(columns.indptr)} {columns.nnz} {len(numbers)}",
        f"{'c' if np.iscomplexobj(matrix) else 'r'}{kind} {matrix.shape[0]} {matrix.shape[1]} {columns.nnz} 0",
        "(1I8) (1I8) (1E25.16)",
        *(f"{index + 1:8}" for index in (*columns.indptr, *columns.indices)),
        *(f"{number:25.16E}" for number in numbers),
    ]
    path.write_text("\n".join(lines) + "\n")


def write_mat73(path, matrix, sparse):
    def stored(values):
        return np.rec.fromarrays([values.real, values.imag], names="real,imag") if np.iscomplexobj(values) else values

    with h5py.File(path, "w") as file:
        if sparse:
            columns = sp.csc_array(matrix)
            file.create_group("A").update({"data": stored(columns.data), "ir": columns.indices, "jc": columns.indptr})
            file["A"].attrs["MATLAB_sparse"] = len(matrix)
        else:
            file["A"] = stored(matrix.T)
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")


def write_fortran_npy(path, matrix):
    BINARY["npy"](path, np.asfortranarray(matrix))


# The first group counts rows from 0 in messages, and the second from 1.
FROM_ZERO = {name: BINARY[name] for name in ("npy", "hdf5", "hdf5 chunked", "zarr 2", "zarr 3", "anndata zarr")}
FROM_ZERO["npy fortran"] = write_fortran_npy
FROM_ONE = {
    "mtx": lambda path, matrix: write_mtx(path, sp.coo_array(matrix)),
    "mtx array": write_mtx,
    "boeing": write_boeing,
    "mat dense": BINARY["mat dense"],
    "mat sparse": BINARY["mat suitesparse"],
    "mat 7.3 dense": lambda path, matrix: write_mat73(path, matrix, False),
    "mat 7.3 sparse": lambda path, matrix: write_mat73(path, matrix, True),
}
FILES = FROM_ZERO | FROM_ONE
ARRAYS = [np.array, np.asfortranarray, np.ndarray.tolist, sp.csr_array, sp.csc_array, sp.coo_array, sp.lil_array]


@pytest.mark.parametrize("shape", [(13, 7), (7, 13), (7, 7)])
@pytest.mark.parametrize("name", FILES)
def test_a_file_of_any_shape_is_read_as_it_is(tmp_path, name, shape):
    FILES[name](tmp_path / "a", data_matrix(shape))
    np.testing.assert_array_equal(read_general(tmp_path / "a", tmp_path)[0], data_matrix(shape))


@pytest.mark.parametrize("shape", [(13, 7), (7, 13)])
def test_an_array_of_any_shape_is_read_as_it_is(tmp_path, shape):
    matrix = data_matrix(shape)
    write_fortran_npy(tmp_path / "a.npy", matrix)
    for given in (*(make(matrix) for make in ARRAYS), np.load(tmp_path / "a.npy", "r")):
        np.testing.assert_array_equal(read_general(given, tmp_path)[0], matrix)


@pytest.mark.parametrize("name", FILES)
def test_complex_numbers_are_read_only_if_all_are_real(tmp_path, name):
    matrix = random_matrix(0, 7).astype(complex)
    FILES[name](tmp_path / "real", matrix)
    np.testing.assert_array_equal(loaded(tmp_path / "real", tmp_path)[0], matrix.real)
    matrix[2, 5] = 3 + 2j
    FILES[name](tmp_path / "complex", matrix)
    place = "2, 5" if name in FROM_ZERO else "3, 6"
    for job in (oocpi.solve, lambda path: loaded(path, tmp_path), lambda path: read_general(path, tmp_path)):
        with pytest.raises(oocpi.InputError, match=rf"complex \(entry \({place}\).* is \(3\+2j\)"):
            job(tmp_path / "complex")


@pytest.mark.parametrize("make", ARRAYS)
def test_complex_arrays_are_read_only_if_all_entries_are_real(tmp_path, make):
    matrix = random_matrix(0, 7).astype(np.complex64)
    np.testing.assert_array_equal(loaded(make(matrix), tmp_path)[0], matrix.real)
    matrix[2, 5] = 1j
    with pytest.raises(oocpi.InputError, match=r"complex \(entry \(2, 5\) is 1j"):
        oocpi.solve(make(matrix))


def test_a_skew_symmetric_file_gives_both_triangles(tmp_path):
    lower = np.tril(data_matrix((6, 6)), -1)
    matrix = lower - lower.T
    write_mtx(tmp_path / "array", matrix, "skew-symmetric")
    write_mtx(tmp_path / "coordinate", sp.coo_array(matrix), "skew-symmetric")
    write_boeing(tmp_path / "boeing", lower, "za")
    for name in ("array", "coordinate", "boeing"):
        np.testing.assert_array_equal(read_general(tmp_path / name, tmp_path)[0], matrix)
    write_boeing(tmp_path / "whole", matrix, "za")
    with pytest.raises(oocpi.InputError, match="both sides"):
        read_general(tmp_path / "whole", tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [("general\n5 2 1\n1 3 1", "column index 3 .* 1 to 2"), ("symmetric\n5 2 1\n1 1 1", "cannot be 5 × 2")],
)
def test_a_rectangular_file_is_held_to_its_size_line(tmp_path, text, message):
    (tmp_path / "a").write_text(f"%%MatrixMarket matrix coordinate real {text}\n")
    with pytest.raises(oocpi.InputError, match=message):
        read_general(tmp_path / "a", tmp_path)


@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
def test_anndata_gives_x_unless_another_matrix_is_named(tmp_path, kind):
    path, matrix = tmp_path / "a", data_matrix((5, 4))
    cells, genes = [f"cell{row}" for row in range(5)], [f"gene{column}" for column in range(4)]
    root = h5py.File(path, "w") if kind == "hdf5" else zarr.open_group(path, zarr_format=2)
    root.create_group("X").attrs.update({"encoding-type": "csr_matrix", "shape": [5, 4]})
    for part in ("data", "indices", "indptr"):
        root[f"X/{part}"] = getattr(sp.csr_array(matrix), part)
    root["layers/counts"], root["raw/X"], root["obsm/X_pca"] = 2 * matrix, matrix[:, :3], matrix[:, :2]
    for frame, names in (("obs", cells), ("var", genes), ("raw/var", genes[1:])):
        root[f"{frame}/name"] = np.array(names, "S")
        root[frame].attrs["_index"] = "name"
    for dataset, expected in {
        None: (matrix, cells, genes),
        "layers/counts": (2 * matrix, cells, genes),
        "raw/X": (matrix[:, :3], cells, genes[1:]),
        "raw": (matrix[:, :3], cells, genes[1:]),
        "obsm/X_pca": (matrix[:, :2], cells, None),
    }.items():
        np.testing.assert_equal(read_general(path, tmp_path, dataset=dataset), expected)
    with pytest.raises(oocpi.InputError, match="no square matrix.*oocpi pca"):
        oocpi.solve(path)


def test_an_array_named_x_is_not_preferred_outside_anndata(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["X"], file["Y"] = np.ones((2, 5, 4))
    with pytest.raises(oocpi.InputError, match="several matrices"):
        read_general(tmp_path / "a", tmp_path)


def test_a_data_frame_gives_its_names_and_may_not_hold_text(tmp_path):
    pandas = pytest.importorskip("pandas")
    matrix = data_matrix((4, 3))
    assert read_general(pandas.DataFrame(matrix), tmp_path)[1:] == (None, None)
    frame = pandas.DataFrame(matrix, index=list("abcd"), columns=list("xyx"))
    np.testing.assert_equal(read_general(frame, tmp_path), (matrix, list("abcd"), list("xyx")))
    frame["flag"], frame["count"] = True, pandas.array([1, 2, 3, 4], "Int64")
    np.testing.assert_equal(read_general(frame, tmp_path)[0], np.c_[matrix, np.ones(4), 1:5])
    for column in (list("1234"), pandas.date_range("2020", periods=4), pandas.Categorical(list("uvuv"))):
        with pytest.raises(oocpi.InputError, match="column 'site'.*text"):
            read_general(frame.assign(site=column), tmp_path)


def test_a_public_least_squares_matrix(public_data, tmp_path):
    matrix = read_general(public_data / "real/illc1033.rra", tmp_path)[0]
    # Its columns were scaled to unit length.
    assert matrix.shape == (1033, 320)
    np.testing.assert_allclose(np.linalg.norm(matrix, axis=0), 1, atol=1e-8)
