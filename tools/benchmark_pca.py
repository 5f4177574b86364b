"""SVD and PCA beside their peers, as whole processes that start with nothing cached. Linux only.

oocpi has `--memory 640M`, and the peers have no limit. The workloads need plink2, scikit-learn and dask[array], and
about 11 GB of disk together. `tenfold` times oocpi alone, on a number of samples and on ten times as many.
An error is the largest relative one among the values, against oocpi's at a residual of 1e-8.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pca_inputs
from measuring import OOCPI, Cost, measure, mebibytes, parser, print_table, scratch

_PEERS = (sys.executable, Path(__file__).with_name("pca_peers.py"))
_COLUMNS = ["workload", "program", "seconds", "passes", "peak MiB", "error", "oocpi is faster by"]
Rows = Iterator[list[object]]


@dataclass(frozen=True)
class Inputs:
    """Files are made when they are first asked for. `shrink` divides the samples."""

    folder: Path
    shrink: int

    def _made(self, name: str, make: Callable[..., None], *sizes: int) -> Path:
        path = self.folder / f"{sizes[0]}-{name}"
        if not (finished := path.with_suffix(".finished")).exists():
            make(path, *sizes)
            finished.touch()
        return path

    def genotypes(self, samples: int = 10_000) -> Path:
        return self._made("genotypes.bed", pca_inputs.genotypes, samples // self.shrink, 100_000 // self.shrink)

    def cells(self, samples: int = 200_000) -> Path:
        return self._made("cells.h5ad", pca_inputs.cells, samples // self.shrink)

    def table(self, samples: int = 1_000_000) -> Path:
        return self._made("table.npy", pca_inputs.table, samples // self.shrink)


def own(command: str, path: Path, k: int, *flags: object) -> Cost:
    arguments = (command, path, "-k", k, "--memory", "640M", "--scratch", path.parent, "--json", *flags)
    return measure(*OOCPI, *arguments, uncached=[path])


def own_genotypes(path: Path, tol: float) -> Cost:
    return own("pca", path, 10, "--tol", tol, "-o", path.parent / "own.eigenvec")


def own_cells(path: Path) -> Cost:
    return own("pca", path, 50, "-o", path.parent / "own.npz")


def error(values: Any, exact: Any) -> float:
    return float(np.abs(np.divide(values, exact) - 1).max())


def row(workload: str, program: str, cost: Cost, miss: float | None = None, gain: str = "") -> list[object]:
    passes = f"{cost.report['passes']:g}" if program.startswith("oocpi") else ""
    return [workload, program, f"{cost.seconds:.1f}", passes, mebibytes(cost.peak), f"{miss:.1e}" if miss else "", gain]


def times(peer: Cost, ours: Cost) -> str:
    return f"{peer.seconds / ours.seconds:.1f}×"


def genotypes(inputs: Inputs) -> Rows:
    path, stem = inputs.genotypes(), inputs.folder / "peer"
    loose, tight = own_genotypes(path, 1e-2), own_genotypes(path, 1e-8)
    flags = ("--pca", 10, "approx", "--seed", 1, "--threads", len(os.sched_getaffinity(0)), "--out", stem)
    peer = measure("plink2", "--bfile", path.with_suffix(""), *flags, uncached=[path])
    exact = tight.report["eigenvalues"]
    yield row("genotypes", "plink2 --pca 10 approx", peer, error(np.loadtxt(stem.with_suffix(".eigenval")), exact))
    yield row("", "oocpi pca --tol 1e-2", loose, error(loose.report["eigenvalues"], exact), times(peer, loose))
    yield row("", "oocpi pca", tight, None, times(peer, tight))


def cells(inputs: Inputs) -> Rows:
    path = inputs.cells()
    ours, peer = own_cells(path), measure(*_PEERS, "arpack", path, 50, inputs.folder / "peer.npz", uncached=[path])
    yield row("cells", "ARPACK PCA", peer, error(peer.report["values"], ours.report["explained_variance"]))
    yield row("", "oocpi pca", ours, None, times(peer, ours))


def enough_iterations(small: Path) -> int:
    """The fewest that give the values within 1e-6, on a table with the same spectrum and fewer rows."""
    from pca_peers import compressed

    matrix = np.load(small).astype(float)
    exact = np.sqrt(np.linalg.eigvalsh(matrix.T @ matrix)[:-21:-1])
    errors = {}
    for iterations in range(10, 21):
        errors[iterations] = error(compressed(str(small), "20", str(iterations)), exact)
        if errors[iterations] <= 1e-6:
            break
    return min(errors, key=errors.__getitem__)


def dask(inputs: Inputs) -> Rows:
    path, iterations = inputs.table(), enough_iterations(inputs.table(20_000 * min(inputs.shrink, 10)))
    ours, peer = own("svd", path, 20), measure(*_PEERS, "compressed", path, 20, iterations, uncached=[path])
    name = f"svd_compressed, {iterations} iterations"
    yield row("table", name, peer, error(peer.report["values"], ours.report["singular_values"]))
    yield row("", "oocpi svd", ours, None, times(peer, ours))


def incremental(inputs: Inputs) -> Rows:
    path = inputs.table()
    ours, peer = own("pca", path, 20), measure(*_PEERS, "incremental", path, 20, uncached=[path])
    yield row("table", "IncrementalPCA", peer, error(peer.report["values"], ours.report["singular_values"]))
    yield row("", "oocpi pca", ours, None, times(peer, ours))


def tenfold(inputs: Inputs) -> Rows:
    jobs: list[tuple[str, Callable[[int], Path], int, Callable[[Path], Cost]]] = [
        # Five components are the populations' own, and take the same passes at either size.
        ("genotypes", inputs.genotypes, 2_000, lambda path: own("pca", path, 5, "-o", path.parent / "own.eigenvec")),
        ("cells", inputs.cells, 200_000, own_cells),
        ("table", inputs.table, 100_000, lambda path: own("pca", path, 20)),
    ]
    for name, make, samples, run in jobs:
        few, many = run(make(samples)), run(make(10 * samples))
        yield row(f"{name}, {few.report['rows']:,}", "oocpi pca", few)
        yield row(f"{name}, {many.report['rows']:,}", "oocpi pca", many, None, f"takes {times(many, few)}")


WORKLOADS = {run.__name__: run for run in (genotypes, cells, dask, incremental, tenfold)}


def compile_kernels(folder: Path) -> None:
    small = Inputs(folder, 10)
    own_genotypes(small.genotypes(), 1e-2)
    own_cells(small.cells())
    own("pca", small.table(100_000), 20)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"some of {', '.join(WORKLOADS)}")
    options.add_argument("--keep", action="store_true", help="keep the inputs in the scratch folder, for another run")
    arguments = options.parse_args()
    chosen = [WORKLOADS[name] for name in arguments.workloads or WORKLOADS]
    with contextlib.nullcontext(arguments.scratch) if arguments.keep else scratch(arguments.scratch) as folder:
        compile_kernels(folder)
        inputs = Inputs(folder, 10 if arguments.quick else 1)
        print_table(_COLUMNS, (line for workload in chosen for line in workload(inputs)))


if __name__ == "__main__":
    main()
