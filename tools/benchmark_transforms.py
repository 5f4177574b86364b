"""Transforms against the same matrix transformed beforehand, and a spectral embedding against SciPy. Linux only.

The full run takes about half an hour and 25 GB of disk, and 12 GB of memory to normalise the graph beforehand.
Before a run with --repeats 1, let one with --quick compile the kernels.
"""

import argparse
import contextlib
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import workloads
from measuring import OOCPI, Cost, measure, mebibytes, parser, print_table, scratch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import oocpi
from oocpi.loaders.writing import write_npy
from oocpi.storage.files import allocate
from oocpi.storage.store import Store

_PAIRS, _TOLERANCE, _NEIGHBOURS = 10, 1e-8, 10
# The peers get the normalised adjacency matrix ready made. Its largest values are 1 less the Laplacian's smallest,
# and ARPACK finds those more reliably than a zero. lobpcg is also given the null vector.
_PEER = """
import sys, numpy as np, scipy.sparse as sp
from scipy.sparse.linalg import eigsh, lobpcg
name, folder, k, tol, output = sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4]), sys.argv[5]
matrix, rng = sp.load_npz(folder + "/normalised.npz"), np.random.default_rng(0)
if name == "eigsh":
    values, vectors = eigsh(matrix, k, which="LA", tol=tol, v0=rng.normal(size=matrix.shape[0]))
    values, vectors = values[:-1], vectors[:, :-1]
else:
    null = np.load(folder + "/null.npy")[:, None]
    values, vectors = lobpcg(matrix, rng.normal(size=(len(null), k - 1)), Y=null, tol=tol, maxiter=10**6)
np.savez(output, eigenvalues=1 - values, eigenvectors=vectors)
"""


def distances(folder: Path, shrink: int) -> Path:
    """City-block distances, which are not Euclidean, of normal points whose ten axes shrink by a fifth each."""
    points = np.random.default_rng(0).normal(size=(round(24_576 / shrink**0.5), 10)) * 0.8 ** np.arange(10)
    with open(folder / "matrix.npy", "wb") as file:
        panels = (cdist(some, points, "cityblock") for some in np.array_split(points, 128))
        write_npy(file, (len(points),) * 2, points.dtype, panels)
    return folder / "matrix.npy"


def prepare_dense(folder: Path, shrink: int, make: Callable[[Path, int], Path], of_distances: bool) -> None:
    """The matrix and its doubly centred form, each as an array and as a store."""
    matrix = np.load(make(folder, shrink), mmap_mode="r")
    spans = [slice(first, first + 128) for first in range(0, len(matrix), 128)]

    def entries(rows: slice) -> np.ndarray:
        return -0.5 * matrix[rows] ** 2 if of_distances else matrix[rows]

    shifts = np.concatenate([entries(rows).mean(axis=1) for rows in spans])
    shifts -= shifts.mean() / 2
    with open(folder / "beforehand.npy", "wb") as file:
        write_npy(file, matrix.shape, matrix.dtype, (entries(rows) - (shifts[rows, None] + shifts) for rows in spans))
    for name in ("matrix", "beforehand"):
        oocpi.convert(folder / f"{name}.npy", folder / f"{name}.zarr").close()


def _adjacency(path: Path) -> sp.csr_array:
    with Store(str(path)) as store:
        reader, panels = store.matrix, []
        buffer, rows = allocate(int(reader.footprints(True).max())), int(reader.bounds[-1])
        for index in range(len(reader.bounds) - 1):
            block = reader.read(index, True, buffer)
            parts = [piece.coordinates() for piece in block.left + block.inner + block.folded + block.right]
            parts += [(j, i, values) for i, j, values in (piece.coordinates() for piece in block.folded)]
            i, j, values = map(np.concatenate, zip(*parts, strict=True))
            places = (i - block.start).astype(np.int32), j.astype(np.int32)
            panels.append(sp.csr_array((values.astype(np.float32), places), (block.stop - block.start, rows)))
    return sp.vstack(panels, "csr")


def _normalised(graph: sp.csr_array) -> sp.csr_array:
    degrees, values = graph.sum(axis=1, dtype=np.float64), graph.data.astype(np.float64)
    factors = np.power(degrees, -0.5, where=degrees > 0, out=np.zeros_like(degrees))
    for first in range(0, len(degrees), 2**14):
        ends = graph.indptr[first : first + 2**14 + 1]
        span = slice(ends[0], ends[-1])
        values[span] *= np.repeat(factors[first : first + 2**14], np.diff(ends)) * factors[graph.indices[span]]
    return sp.csr_array((values, graph.indices, graph.indptr), graph.shape)


def prepare_graph(folder: Path, shrink: int) -> None:
    """A `matrix.zarr` that is in the folder already is taken as the graph."""
    if not (folder / "matrix.zarr").exists():
        oocpi.convert(listing := workloads.graph(folder, shrink), folder / "matrix.zarr").close()
        listing.unlink()
    oocpi.convert(_normalised(_adjacency(folder / "matrix.zarr")), folder / "beforehand.zarr", memory="640M").close()


def prepare_neighbours(folder: Path, shrink: int, dimensions: int) -> None:
    """Uniform points in a box with unequal sides, in random order, linked as by scikit-learn's spectral embedding."""
    rows = 10**6 // shrink
    points = np.random.default_rng(0).uniform(size=(rows, dimensions)) * np.linspace(1, 0.6, dimensions)
    tree = KDTree(points, leafsize=32)
    # Queries in the tree's own order stay in the cache.
    order = tree.indices.astype(np.int32)
    nearest = tree.query(points[order], _NEIGHBOURS + 1, workers=-1)[1][:, 1:].ravel().astype(np.int32)
    graph = sp.csr_array((np.ones(len(nearest)), (order.repeat(_NEIGHBOURS), nearest)), (rows, rows))
    graph = (graph + graph.T) / 2
    oocpi.convert(graph, folder / "matrix.zarr").close()
    sp.save_npz(folder / "normalised.npz", _normalised(graph), compressed=False)
    np.save(folder / "null.npy", np.sqrt(graph.sum(axis=1) / graph.sum()))


def _row(name: str, contestant: str, costs: Sequence[Cost], residual: float, against: float | None) -> list[object]:
    seconds = statistics.median(cost.seconds for cost in costs)
    passes = f"{costs[0].report['passes']:g}" if costs[0].printed else ""
    ratio = f"{seconds / against:.2f}×" if against else ""
    sizes = f"{costs[0].read / 1e9:.1f}", mebibytes(max(cost.peak for cost in costs))
    return [name, contestant, f"{seconds:.1f}", passes, *sizes, f"{residual:.0e}", ratio]


def against_beforehand(
    name: str, folder: Path, given: argparse.Namespace, transform: str, settings: Sequence[tuple[int, float]]
) -> Iterator[list[object]]:
    """`settings` are pairs of k and a tolerance."""
    for k, tolerance in settings:
        for kind, suffix in (("store", ".zarr"), ("in place", ".npy")):
            sources = [folder / f"beforehand{suffix}", folder / f"matrix{suffix}"]
            if not sources[0].exists():
                continue
            flags = ("--memory", "640M", "-k", k, "--which", "LA", "--tol", tolerance, "--json")
            commands = [(*OOCPI, "solve", sources[0], *flags), (*OOCPI, "solve", sources[1], *flags)]
            commands[1] += ("--transform", transform)
            turns = [[measure(*command, uncached=sources) for command in commands] for _ in range(given.repeats)]
            before, around = zip(*turns, strict=True)
            if not np.allclose(before[0].report["eigenvalues"], around[0].report["eigenvalues"], 2 * tolerance, 0):
                raise SystemExit(f"{name}: the values differ\n{before[0].printed}\n{around[0].printed}")
            title, seconds = f"{name}, k = {k}, {kind}", statistics.median(cost.seconds for cost in before)
            yield _row(title, "beforehand", before, max(before[0].report["residuals"]), None)
            yield _row(title, "--transform", around, max(around[0].report["residuals"]), seconds)


def against_scipy(name: str, folder: Path, given: argparse.Namespace) -> Iterator[list[object]]:
    """The peers take minutes, and run once. Their tolerance is the residual that oocpi allows its last pair."""
    matrix, output = sp.load_npz(folder / "normalised.npz"), folder / "pairs.npz"

    def answer() -> tuple[np.ndarray, float]:
        """The values after the zero, and their worst relative residual as pairs of the Laplacian."""
        with np.load(output) as pairs:
            order = np.argsort(pairs["eigenvalues"])[1 - _PAIRS :]
            values, vectors = pairs["eigenvalues"][order], pairs["eigenvectors"][:, order]
        return values, float((np.linalg.norm(matrix @ vectors - vectors * (1 - values), axis=0) / values).max())

    flags = ("--transform", "normalized-laplacian", "-k", _PAIRS, "--tol", _TOLERANCE, "--memory", "2G", "--json")
    own = [measure(*OOCPI, "solve", folder / "matrix.zarr", *flags, "-o", output) for _ in range(given.repeats)]
    (values, residual), best = answer(), None
    for peer in ("eigsh", "lobpcg"):
        command = sys.executable, "-W", "ignore", "-c", _PEER, peer, folder, _PAIRS, _TOLERANCE * values[-1], output
        limit = best or given.patience * statistics.median(cost.seconds for cost in own)
        if (cost := measure(*command, limit=limit)).seconds >= limit:
            yield [name, peer, f"stopped at {limit:.0f}", *[""] * 5]
            continue
        found, its_residual = answer()
        if not np.allclose(found, values, 1e-6, 0):
            raise SystemExit(f"{peer} found {found} on {name}, where oocpi found {values}")
        best = cost.seconds
        yield _row(name, peer, [cost], its_residual, None)
    yield _row(name, "oocpi", own, residual, best)


@dataclass(frozen=True)
class Contest:
    prepare: Callable[[Path, int], None]
    run: Callable[[str, Path, argparse.Namespace], Iterator[list[object]]]


_PLANTED = partial(workloads.planted, eigenvalues=[1, 0.85, 0.7])
CONTESTS = {
    "center": Contest(
        partial(prepare_dense, make=_PLANTED, of_distances=False),
        partial(against_beforehand, transform="center", settings=[(3, _TOLERANCE)]),
    ),
    "pcoa": Contest(
        partial(prepare_dense, make=distances, of_distances=True),
        partial(against_beforehand, transform="pcoa", settings=[(3, _TOLERANCE)]),
    ),
    # The second value lies at the edge of the bulk, and would take a thousand passes to reach 1e-8.
    "normalize": Contest(
        prepare_graph, partial(against_beforehand, transform="normalize", settings=[(1, _TOLERANCE), (2, 0.25)])
    ),
    "neighbours-6d": Contest(partial(prepare_neighbours, dimensions=6), against_scipy),
    "neighbours-3d": Contest(partial(prepare_neighbours, dimensions=3), against_scipy),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=CONTESTS, default=list(CONTESTS), metavar="WORKLOAD")
    options.add_argument("--repeats", type=int, default=3, help="runs of oocpi; 0 only makes the inputs")
    options.add_argument("--patience", type=float, default=10, help="stop a peer at this many times oocpi's time")
    options.add_argument("--keep", type=Path, help="a folder in which inputs are kept, and found by a later run")
    given = options.parse_args()

    def prepared(name: str, shrink: int, cleanup: contextlib.ExitStack) -> Path:
        folder = given.keep / f"{name}-{shrink}" if given.keep else cleanup.enter_context(scratch(given.scratch))
        if not (folder / "ready").exists():
            folder.mkdir(parents=True, exist_ok=True)
            CONTESTS[name].prepare(folder, shrink)
            (folder / "ready").touch()
        return folder

    def rows() -> Iterator[list[object]]:
        for name in given.only:
            with contextlib.ExitStack() as cleanup:
                folder = prepared(name, 16 if given.quick else 1, cleanup)
                if given.repeats:
                    yield from CONTESTS[name].run(name, folder, given)

    print_table(["workload", "contestant", "seconds", "passes", "GB read", "peak MiB", "residual", "time"], rows())


if __name__ == "__main__":
    main()
