"""Made-up genotypes, single cells and a dense table, written a piece at a time."""

from pathlib import Path

import h5py
import numpy as np

_POPULATIONS, _DRIFT, _MISSING = 6, 0.02, 0.005
_GENES, _CELL_TYPES, _DENSITY = 2000, 30, 0.1
_COLUMNS = 1000


def genotypes(path: Path, samples: int, variants: int) -> None:
    """Each population's frequencies have drifted from common ones, as in the model of Balding and Nichols."""
    rng, size, step = np.random.default_rng(0), 1 / _DRIFT - 1, max(1, 2**22 // samples)
    populations = np.arange(samples) * _POPULATIONS // samples
    with open(path, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for first in range(0, variants, step):
            common = rng.uniform(0.05, 0.5, (min(step, variants - first), 1))
            p = rng.beta(size * common, size * (1 - common), (len(common), _POPULATIONS))
            # One draw gives a call: missing, or else two copies, one or none.
            edges = [(2**16 - 1) * (_MISSING + (1 - _MISSING) * share) for share in (p**2, 1 - (1 - p) ** 2)]
            two, one = (np.repeat(edge.astype(np.uint16), np.bincount(populations), axis=1) for edge in edges)
            draws = rng.integers(0, 2**16, two.shape, np.uint16)
            codes = 2 * (draws >= two).view(np.uint8) + (draws >= one) + (draws < int(2**16 * _MISSING))
            codes = np.pad(codes, [(0, 0), (0, -samples % 4)])
            file.write((codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).tobytes())
    path.with_suffix(".fam").write_text("".join(f"p{n} s{i} 0 0 0 -9\n" for i, n in enumerate(populations)))
    path.with_suffix(".bim").write_text("".join(f"1\tv{j}\t0\t{j + 1}\tA\tG\n" for j in range(variants)))


def cells(path: Path, count: int) -> None:
    """Logarithms of counts, a tenth of them not zero. Genes differ between cell types, and cells in their depth."""
    rng, step = np.random.default_rng(0), 5000
    rates = rng.gamma(0.6, 1, _GENES) * rng.lognormal(0, 0.7, (_CELL_TYPES, _GENES))
    chances = rates / rates.mean() * _DENSITY
    for _ in range(20):
        chances = np.minimum(chances * _DENSITY / chances.mean(), 2 / 3)
    chances, lengths = chances.astype(np.float32), [np.zeros(1, np.int64)]
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (count, _GENES)})
        for name, dtype in (("data", np.float32), ("indices", np.int32)):
            group.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**16,))
        for first in range(0, count, step):
            depths = rng.uniform(0.5, 1.5, (min(step, count - first), 1)).astype(np.float32)
            own = chances[rng.integers(0, _CELL_TYPES, len(depths))] * depths
            rows, genes = np.nonzero(rng.random(own.shape, np.float32) < own)
            values = np.log1p(np.ceil(rng.exponential(0.5 + 3 * own[rows, genes])) / depths[rows, 0])
            for name, array in (("data", values), ("indices", genes)):
                group[name].resize((len(group[name]) + len(array),))
                group[name][-len(array) :] = array.astype(group[name].dtype)
            lengths.append(np.bincount(rows, minlength=len(depths)))
        group["indptr"] = np.cumsum(np.concatenate(lengths))
        for frame, size in (("obs", count), ("var", _GENES)):
            file.create_group(frame).attrs["_index"] = "_index"
            file[frame]["_index"] = [f"{frame}{number}" for number in range(size)]


def table(path: Path, rows: int) -> None:
    """Gaussian rows in float32, whose spread along the i-th of some random axes is i^-½."""
    rng, step = np.random.default_rng(0), 10_000
    axes = np.linalg.qr(rng.normal(size=(_COLUMNS, _COLUMNS)))[0]
    mixing = (axes / np.sqrt(np.arange(1, _COLUMNS + 1))).T.astype(np.float32)
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (rows, _COLUMNS)})
        for first in range(0, rows, step):
            file.write((rng.standard_normal((min(step, rows - first), _COLUMNS), np.float32) @ mixing).tobytes())
