"""PageRank and unsymmetric eigenvalues of a model crawl, against igraph and SciPy. Linux only.

The full run takes about half an hour, 12 GB of memory and 15 GB of disk. PRPACK comes from `pip install igraph`.
"""

import argparse
import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from directed_peers import Surfer
from measuring import DAY, OOCPI, measure, mebibytes, parser, print_table, scratch

import oocpi
from oocpi.loaders.crawl import crawl


@dataclass(frozen=True)
class Workload:
    """Peers `in_memory` are timed from when they hold the graph. All else is a whole process with nothing cached."""

    pages: int
    degree: int
    peers: tuple[str, ...]
    command: tuple[str, ...] = ("pagerank",)
    memory: str = "640M"
    tolerance: float = 1e-8
    shuffle: bool = False
    in_memory: bool = False


WORKLOADS = {
    "crawl": Workload(4_000_000, 16, ("prpack", "power"), tolerance=1e-10, in_memory=True),
    "large crawl": Workload(12_500_000, 45, ("bicgstab", "power"), memory="1800M"),
    "large shuffled crawl": Workload(12_500_000, 45, ("bicgstab", "power"), memory="1800M", shuffle=True),
    "six values": Workload(1_000_000, 130, ("eigs",), ("solve", "--general", "--left", "-k", "6")),
}


def prepare(graph: sp.csr_array, folder: Path) -> None:
    """Our store, and for the peers the links that enter each node, which suit a threaded product."""
    oocpi.convert(graph, folder / "graph.h5", general=True, memory="2G", force=True).close()
    (plain := folder / "plain").mkdir(exist_ok=True)
    entering = graph.tocsc()
    np.save(plain / "indices.npy", entering.indices)
    np.save(plain / "indptr.npy", entering.indptr)
    np.save(plain / "data.npy", np.broadcast_to(1.0, graph.nnz))
    np.save(plain / "degrees.npy", np.diff(graph.indptr))


def true_residual(plain: Path, output: Path) -> float:
    with np.load(output) as found:
        surfer = Surfer(plain)
        if "scores" in found:
            return surfer.residual(found["scores"])
        values, vectors = found["eigenvalues"], found["eigenvectors"]
    products = surfer.product(vectors.real) + 1j * surfer.product(vectors.imag)
    return float((np.linalg.norm(products - vectors * values, axis=0) / np.abs(values)).max())


def contest(name: str, folder: Path, given: argparse.Namespace) -> Iterator[list[object]]:
    workload, store, plain, output = WORKLOADS[name], folder / "graph.h5", folder / "plain", folder / "found.npz"
    name = f"{name}, {np.load(plain / 'degrees.npy').sum() / 1e6:.0f}M links"
    flags = ("--memory", workload.memory, "--tol", workload.tolerance, "--json", "-o", output)
    command = (*OOCPI, *workload.command, store, *flags)
    # This compiles the kernels, which the next run finds cached.
    measure(*command, "--max-passes", 2, codes=(0, 3))
    ours = measure(*command, uncached=[store])
    residual = f"{true_residual(plain, output):.0e}"
    yield [name, "oocpi", f"{ours.seconds:.1f}", f"{ours.report['passes']:g}", mebibytes(ours.peak), residual, ""]
    limit = DAY if workload.in_memory else min(DAY, given.patience * ours.seconds)
    for peer in [peer for peer in workload.peers if peer not in given.without]:
        script = (sys.executable, Path(__file__).with_name("directed_peers.py"), peer, plain, output)
        flags = ("--tol", workload.tolerance, *["--in-memory"] * workload.in_memory)
        cost = measure(*script, *flags, uncached=[plain], limit=limit)
        if cost.seconds >= limit:
            yield [name, peer, "stopped", "", mebibytes(cost.peak), "", f"over {limit / ours.seconds:.1f}×"]
            continue
        seconds = cost.report["seconds"] if workload.in_memory else cost.seconds
        figures = [cost.report["passes"] or "", mebibytes(cost.peak), f"{true_residual(plain, output):.0e}"]
        yield [name, peer, f"{seconds:.1f}", *figures, f"{seconds / ours.seconds:.1f}×"]


def rows(given: argparse.Namespace) -> Iterator[list[object]]:
    for name in given.only:
        workload, kept = WORKLOADS[name], given.scratch / (name.replace(" ", "-") + "-quick" * given.quick)
        with contextlib.nullcontext(kept) if given.keep else scratch(given.scratch) as folder:
            folder.mkdir(exist_ok=True)
            if not (folder / "plain" / "degrees.npy").exists():
                pages = workload.pages // (200 if given.quick else 1)
                prepare(crawl(pages, workload.degree, workload.shuffle), folder)
            yield from contest(name, folder, given)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="WORKLOAD")
    options.add_argument("--without", nargs="+", default=[], metavar="PEER", help="peers to leave out")
    options.add_argument("--patience", type=float, default=np.inf, help="stop a peer at this multiple of our time")
    options.add_argument("--keep", action="store_true", help="keep the graphs and stores, and use those kept before")
    given = options.parse_args()
    if "crawl" in given.only and "prpack" not in given.without and importlib.util.find_spec("igraph") is None:
        options.error("igraph is missing; run `pip install igraph`, or pass --without prpack")
    print_table(["workload", "contestant", "seconds", "passes", "peak MiB", "residual", "oocpi is faster"], rows(given))


if __name__ == "__main__":
    main()
