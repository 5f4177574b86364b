"""The matrices of the benchmarks. Each is written to a folder, and its file is returned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

import oocpi
from oocpi.loaders.writing import write_npy


@dataclass(frozen=True)
class Workload:
    """`make(folder, shrink)` writes a matrix with 1 / shrink of the full size's entries."""

    make: Callable[[Path, int], Path]
    k: int = 1
    repeats: int = 1
    # oocpi's budget holds the whole matrix, so the peers keep it in memory too.
    fits: bool = False


def planted(folder: Path, shrink: int, rows: int = 24_576, **spectrum: object) -> Path:
    oocpi.generate(folder / "matrix.npy", rows=round(rows / shrink**0.5), **spectrum)
    return folder / "matrix.npy"


def graph(folder: Path, shrink: int, rows: int = 2**21, edges: int = 200_000_000, weighted: bool = False) -> Path:
    oocpi.generate(folder / "matrix.mtx", kind="graph", rows=rows // shrink, edges=edges // shrink, weighted=weighted)
    return folder / "matrix.mtx"


def kernel(folder: Path, shrink: int) -> Path:
    """The Gaussian kernel of standard normal points in three dimensions."""
    from scipy.spatial.distance import cdist

    points = np.random.default_rng(0).normal(size=(round(16_384 / shrink**0.5), 3))
    with open(folder / "matrix.npy", "wb") as file:
        panels = (np.exp(-cdist(some, points, "sqeuclidean") / 2) for some in np.array_split(points, 128))
        write_npy(file, len(points), points.dtype, panels)
    return folder / "matrix.npy"


def mesh(folder: Path, shrink: int) -> Path:
    """The adjacency matrix of a cubic grid."""
    path = sp.diags_array([np.ones(round(100 / shrink ** (1 / 3)) - 1)] * 2, offsets=[-1, 1])
    scipy.io.mmwrite(folder / "matrix.mtx", sp.kronsum(sp.kronsum(path, path), path), symmetry="symmetric")
    return folder / "matrix.mtx"


WORKLOADS = {
    "wide gap": Workload(planted, repeats=3),
    "narrow gap": Workload(partial(planted, bulk=0.95), repeats=3),
    "graph": Workload(graph, repeats=3),
    "k = 10": Workload(partial(planted, rows=12_288, eigenvalues=np.linspace(1, 0.6, 10)), k=10),
    "large sketch": Workload(partial(planted, rows=32_768)),
    "kernel": Workload(kernel),
    "weighted graph": Workload(partial(graph, rows=4_000_000, edges=40_000_000, weighted=True)),
    "mesh": Workload(mesh, fits=True),
}
