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
    """`make(folder, shrink)` writes a matrix with 1 / shrink of the full size's entries.

    `holding` is how the peers have the matrix (see peers.py): where our budget holds it, they keep it in memory too.
    """

    make: Callable[[Path, int], Path]
    k: int = 1
    which: str = "LM"
    memory: str = "640M"
    repeats: int = 1
    holding: str = "streamed"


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
        write_npy(file, (len(points),) * 2, points.dtype, panels)
    return folder / "matrix.npy"


def mesh(folder: Path, shrink: int) -> Path:
    """The adjacency matrix of a cubic grid."""
    path = sp.diags_array([np.ones(round(100 / shrink ** (1 / 3)) - 1)] * 2, offsets=[-1, 1])
    scipy.io.mmwrite(folder / "matrix.mtx", sp.kronsum(sp.kronsum(path, path), path), symmetry="symmetric")
    return folder / "matrix.mtx"


def spin_ring(folder: Path, shrink: int) -> Path:
    """Heisenberg's ring of 20 spins: each pair of neighbours adds half of their swap, less a quarter."""
    sites = 20 - round(np.log2(shrink))
    states, identity = np.arange(2**sites).reshape([2] * sites), sp.eye_array(2**sites, format="csr")
    swaps = sum(identity[states.swapaxes(site, site - 1).ravel()] for site in range(sites))
    scipy.io.mmwrite(folder / "matrix.mtx", swaps / 2 - sites / 4 * identity, symmetry="symmetric")
    return folder / "matrix.mtx"


def kinship(folder: Path, shrink: int) -> Path:
    """The float32 relationship matrix of 16,000 people from 12 populations, at 4,000 variants."""
    rng, people, variants = np.random.default_rng(0), round(16_000 / shrink**0.5), 4000
    frequencies = (rng.uniform(0.1, 0.9, variants) + 0.05 * rng.normal(size=(12, variants))).clip(0.01, 0.99)
    genotypes = rng.binomial(2, frequencies[rng.integers(12, size=people)]).astype(np.float32)
    genotypes = (genotypes - genotypes.mean(axis=0)) / (genotypes.std(axis=0) * np.float32(variants**0.5))
    np.save(folder / "matrix.npy", genotypes @ genotypes.T)
    return folder / "matrix.npy"


_SMALL_GRAPH = partial(graph, rows=2**19, edges=10_000_000)
_in_memory = partial(Workload, which="LA", memory="2G", holding="plain")
# Workloads whose names agree up to the comma share their matrix.
WORKLOADS = {
    "wide gap": Workload(planted, repeats=3),
    "narrow gap": Workload(partial(planted, bulk=0.95), repeats=3),
    "large dense": Workload(partial(planted, rows=32_768), repeats=3),
    "kernel": Workload(kernel, repeats=3),
    "ten pairs": Workload(partial(planted, rows=12_288, eigenvalues=np.linspace(1, 0.6, 10)), k=10),
    "graph": Workload(graph, repeats=3),
    "graph, k = 4": Workload(graph, k=4, which="LA"),
    "weighted graph": Workload(partial(graph, rows=4_000_000, edges=40_000_000, weighted=True)),
    "mesh": Workload(mesh, holding="threaded"),
    "mesh, k = 10": _in_memory(mesh, k=10),
    "small graph, k = 20": _in_memory(_SMALL_GRAPH, k=20),
    "small graph, k = 100": _in_memory(_SMALL_GRAPH, k=100),
    "spin ring, k = 6": _in_memory(spin_ring, k=6, which="SA"),
    "kinship, k = 50": _in_memory(kinship, k=50),
}
