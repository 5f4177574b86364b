"""Data matrices, and the files that their fields keep them in."""

import gzip

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp


def write_bed(stem, dosages, chromosomes=None, parents=None, alleles=None, names=None):
    """`dosages` is samples × variants, with NaN for a missing call. The padding bits are set."""
    samples, variants = dosages.shape
    codes = np.ones((variants, -(-samples // 4) * 4), np.uint8)
    codes[:, :samples] = np.select([dosages.T == 2, dosages.T == 1, dosages.T == 0], [0, 2, 3], 1)
    codes[:, samples + 1 :] = 2
    packed = (codes.reshape(variants, -1, 4) << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2, dtype=np.uint8)
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    fam = (f"family{i} person{i} {parents[i] if parents else '0 0'} 0 -9\n" for i in range(samples))
    stem.with_suffix(".fam").write_text("".join(fam))
    chromosomes, alleles = chromosomes or ["1"] * variants, alleles or ["A\tG"] * variants
    names = names or [f"rs{j}" for j in range(variants)]
    bim = (f"{chromosomes[j]}\t{names[j]}\t0\t{j + 1}\t{alleles[j]}\n" for j in range(variants))
    stem.with_suffix(".bim").write_text("".join(bim))
    return stem.with_suffix(".bed")


def write_h5ad(path, matrix, named=True, variable=None):
    with h5py.File(path, "w") as file:
        if sp.issparse(matrix):
            group = file.create_group("X")
            group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
            group["data"], group["indices"], group["indptr"] = matrix.data, matrix.indices, matrix.indptr
        else:
            file.create_dataset("X", data=matrix, chunks=(min(7, len(matrix)), 3))
        for frame, noun, count in zip(("obs", "var"), ("cell", "gene"), matrix.shape if named else (), strict=False):
            file.create_group(frame).attrs["_index"] = "_index"
            file[frame]["_index"] = [f"{noun}{number}" for number in range(count)]
        if variable is not None:
            file["var/highly_variable"] = variable
    return path


def write_tenx(folder, counts):
    """`counts` is cells × genes. Returns the folder, and the .h5 file beside it."""
    cells, genes = (
        [f"{noun}{number}" for number in range(count)]
        for noun, count in zip(("cell", "gene"), counts.shape, strict=True)
    )
    folder.mkdir()
    with gzip.open(folder / "matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(counts.T))
    (folder / "barcodes.tsv.gz").write_bytes(gzip.compress("".join(f"{name}\n" for name in cells).encode()))
    (folder / "features.tsv").write_text("".join(f"{name}\tsymbol\tGene Expression\n" for name in genes))
    stored = sp.csc_array(counts.T)
    with h5py.File(folder.with_suffix(".h5"), "w") as file:
        arrays = {"data": stored.data, "indices": stored.indices, "indptr": stored.indptr, "shape": stored.shape}
        for name, array in (arrays | {"barcodes": cells, "features/id": genes}).items():
            file[f"matrix/{name}"] = array
    return folder, folder.with_suffix(".h5")
