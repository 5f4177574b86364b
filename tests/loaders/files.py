"""A writer for each input format, made with other libraries or by hand and never with oocpi."""

import io
import tarfile

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
import zarr


def random_matrix(seed, rows=None):
    """Symmetric, with zeros, an entry in every row, and values of many sizes."""
    rng = np.random.default_rng(seed)
    rows = rows or int(rng.integers(5, 90))
    values = rng.normal(size=(rows, rows)) * 10.0 ** rng.integers(-8, 9, (rows, rows))
    lower = np.tril(values * ((rng.random((rows, rows)) < rng.uniform(0.05, 1)) | np.eye(rows, k=-1, dtype=bool)))
    return lower + np.tril(lower, -1).T


def entries(matrix):
    return [(i, j, float(matrix[i, j])) for i, j in np.argwhere(matrix).tolist()]


def mtx_text(matrix, symmetry="symmetric"):
    listed = entries(np.tril(matrix) if symmetry == "symmetric" else matrix)
    head = f"%%MatrixMarket matrix coordinate real {symmetry}\n{len(matrix)} {len(matrix)} {len(listed)}\n"
    return head + "".join(f"{i + 1} {j + 1} {value!r}\n" for i, j, value in listed)


def array_text(matrix):
    values = [value for column in range(len(matrix)) for value in matrix[column:, column].tolist()]
    head = f"%%MatrixMarket matrix array real symmetric\n{len(matrix)} {len(matrix)}\n"
    return head + "".join(f"{value!r}\n" for value in values)


def edges_text(matrix, separator=" "):
    lines = [("source", "target", "weight"), *entries(np.tril(matrix))]
    return "".join(separator.join(map(str, line)) + "\n" for line in lines)


def table_text(matrix, separator=" ", names=None):
    rows = [list(map(repr, row)) for row in matrix.tolist()]
    if names:
        rows = [["id", *names], *([name, *row] for name, row in zip(names, rows, strict=True))]
    return "".join(separator.join(row) + "\n" for row in rows)


def boeing_text(matrix):
    """Rutherford-Boeing, with value fields that touch one another."""
    lower = sp.csc_array(np.tril(matrix))

    def cards(numbers, form, count):
        fields = [form % number for number in numbers]
        return ["".join(fields[first : first + count]) for first in range(0, len(fields), count)]

    parts = [cards(lower.indptr + 1, "%5d", 16), cards(lower.indices + 1, "%4d", 20), cards(lower.data, "%23.16E", 3)]
    head = [
        "A test matrix".ljust(72) + "TEST",
        "".join(f"{count:14}" for count in (sum(map(len, parts)), *map(len, parts))),
        "rsa".ljust(14) + "".join(f"{count:14}" for count in (*matrix.shape, lower.nnz, 0)),
        "(16I5)".ljust(16) + "(20I4)".ljust(16) + "(3E23.16)",
    ]
    return "\n".join([*head, *parts[0], *parts[1], *parts[2]]) + "\n"


TEXTS = {
    "mtx": mtx_text,
    "mtx general": lambda matrix: mtx_text(matrix, "general"),
    "mtx array": array_text,
    "boeing": boeing_text,
    "edges": edges_text,
    "edges csv": lambda matrix: edges_text(matrix, ","),
    "table": table_text,
    "table labelled": lambda matrix: table_text(matrix, "\t", [f"line {row}x" for row in range(len(matrix))]),
}


def write_tar(path, members):
    with tarfile.open(path, "w:gz") as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            archive.addfile(member, io.BytesIO(text.encode()))


def write_hdf5(path, matrix, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/kinship", data=matrix, **options)
        file["ids"] = np.arange(len(matrix))


def write_anndata(root, matrix, layout="csr"):
    sparse, group = sp.csr_array(matrix).asformat(layout), root.create_group("obsp/connectivities")
    group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": list(matrix.shape)})
    for name in ("data", "indices", "indptr"):
        group[name] = getattr(sparse, name)


def write_h5ad(path, matrix):
    with h5py.File(path, "w") as file:
        write_anndata(file, matrix)
        file["obs/cell"] = np.array([f"cell{row}" for row in range(len(matrix))], h5py.string_dtype())
        file["obs"].attrs["_index"] = "cell"


def write_cooler(path, matrix, groups=("/",)):
    rows, columns = np.nonzero(np.triu(matrix))
    starts = 10 * np.arange(len(matrix))
    parts = {"pixels/bin1_id": rows, "pixels/bin2_id": columns, "pixels/count": matrix[rows, columns]}
    parts |= {"bins/chrom": 0 * starts, "bins/start": starts, "bins/end": starts + 10, "chroms/name": [b"chr1"]}
    with h5py.File(path, "w") as file:
        for group in groups:
            file.require_group(group).update(parts)


def write_mat73(path, matrix, sparse):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("Problem").attrs["MATLAB_class"] = np.bytes_("struct")
        if sparse:
            columns = sp.csc_array(matrix)
            parts = {"data": columns.data, "ir": columns.indices.astype("u8"), "jc": columns.indptr.astype("u8")}
            file.create_group("Problem/A").update(parts)
            file["Problem/A"].attrs["MATLAB_sparse"] = len(matrix)
        else:
            file["Problem/A"] = matrix.T
        file["Problem/A"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _through_file(save):
    """These functions would add a suffix to a name."""

    def write(path, matrix):
        with open(path, "wb") as file:
            save(file, matrix)

    return write


def _npz(layout):
    return _through_file(lambda file, matrix: sp.save_npz(file, sp.csr_array(matrix).asformat(layout)))


BINARY = {
    "npy": _through_file(np.save),
    "npy fortran big-endian": _through_file(lambda file, matrix: np.save(file, np.asfortranarray(matrix, ">f8"))),
    "npz dense": _through_file(lambda file, matrix: np.savez_compressed(file, kernel=matrix, ids=matrix[0])),
    **{f"npz {layout}": _npz(layout) for layout in ("csr", "csc", "coo", "bsr")},
    "hdf5": write_hdf5,
    "hdf5 chunked": lambda path, matrix: write_hdf5(path, matrix, chunks=(4, 5), compression="gzip"),
    "zarr 3": lambda path, matrix: zarr.create_array(path, data=matrix, chunks=(30, 40)),
    "zarr 2": lambda path, matrix: zarr.create_array(path, name="a/b", data=matrix, zarr_format=2),
    "anndata": write_h5ad,
    "anndata zarr": lambda path, matrix: write_anndata(zarr.open_group(path), matrix, "csc"),
    "cooler": write_cooler,
    "mat dense": _through_file(lambda file, matrix: scipy.io.savemat(file, {"K": matrix, "n": len(matrix)})),
    "mat suitesparse": _through_file(
        lambda file, matrix: scipy.io.savemat(
            file, {"Problem": {"name": "x", "A": sp.csc_matrix(matrix), "Zeros": 0 * matrix}}, do_compression=True
        )
    ),
    "mat 7.3 dense": lambda path, matrix: write_mat73(path, matrix, False),
    "mat 7.3 sparse": lambda path, matrix: write_mat73(path, matrix, True),
    "tar": lambda path, matrix: write_tar(path, {"m/m_b.mtx": "other", "m/m.mtx": mtx_text(matrix)}),
}
WRITERS = BINARY | {name: lambda path, matrix, t=text: path.write_text(t(matrix)) for name, text in TEXTS.items()}


def metis_text(matrix, code="1", node_weights=1):
    sized, has_node_weights, weighted = (digit == "1" for digit in code.rjust(3, "0"))
    lines = [f"{len(matrix)} {np.count_nonzero(matrix) // 2} {code} {node_weights if node_weights > 1 else ''}"]
    for row in matrix:
        neighbours = [f"{j + 1} {row[j]:g}" if weighted else str(j + 1) for j in np.flatnonzero(row)]
        lines.append(" ".join(["3"] * (sized + has_node_weights * node_weights) + neighbours))
    return "\n".join(lines) + "\n"
