"""oocpi against SciPy's eigsh and PRIMME on the same matrix, and against another checkout of itself. Linux only.

The full run takes about an hour and 30 GB of disk, and SciPy needs 16 GB of memory to convert the graph.
PRIMME comes from `pip install primme`, which builds against OpenBLAS and LAPACK.
"""

import argparse
import contextlib
import importlib.util
import itertools
import statistics
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from measuring import DAY, OOCPI, Cost, measure, mebibytes, oocpi_at, parser, print_table, scratch
from peers import worst_residual
from workloads import WORKLOADS, Workload

_PEERS, _MEMORY = ("eigsh", "primme"), "640M"
_SCIPY_CONVERSION = """
import sys, scipy.io, scipy.sparse
scipy.sparse.save_npz(sys.argv[2], scipy.io.mmread(sys.argv[1]).tocsr(), compressed=False)
"""
_WARMING_SECONDS = 6
# A peer that misses a copy of a repeated value runs again with these: its tolerance, and pairs beyond k.
_TIGHTER = ((1e-8, 0), (1e-11, 0), (0, 0), (0, 4))


@dataclass
class Contestant:
    """One command, with the costs of its runs so far. A `remark` says why a peer's time does not count."""

    name: str
    command: Sequence[object]
    costs: list[Cost] = field(default_factory=list)
    residual: float | None = None
    remark: str = ""

    @property
    def is_peer(self) -> bool:
        return self.name.startswith(_PEERS)

    @property
    def seconds(self) -> float:
        return statistics.median(cost.seconds for cost in self.costs)

    @property
    def read(self) -> float:
        return statistics.median(cost.read for cost in self.costs)


@dataclass(frozen=True)
class Inputs:
    """A matrix as the peers' plain arrays, and as a store for each version of oocpi."""

    plain: Path
    stores: dict[str, Path]
    conversions: list[Contestant]


def prepare(workload: Workload, folder: Path, shrink: int, versions: dict[str, Sequence[str]]) -> Inputs:
    """Whatever an earlier run has left in the folder is used again, and its conversion is not timed."""
    source = next(folder.glob("matrix.*"), None) or workload.make(folder, shrink)
    stores = {version: folder / f"{version}.zarr" for version in versions}
    conversions = [
        Contestant(f"{version} convert", (*versions[version], "convert", source, store, "--memory", _MEMORY))
        for version, store in stores.items()
        if not store.exists()
    ]
    plain, archive = folder / "csr" if source.suffix == ".mtx" else source, folder / "csr.npz"
    if not plain.exists():
        conversions.append(Contestant("SciPy convert", (sys.executable, "-c", _SCIPY_CONVERSION, source, archive)))
    for conversion in conversions:
        conversion.costs.append(measure(*conversion.command, uncached=[source]))
    if archive.exists():
        measure(sys.executable, "-m", "zipfile", "-e", archive, plain)
        archive.unlink()
    return Inputs(plain, stores, conversions)


class Contest:
    """The contestants take turns. After the first turn, only the faster peer goes on."""

    def __init__(self, workload: Workload, inputs: Inputs, output: Path) -> None:
        self._workload, self._inputs, self._output = workload, inputs, output
        self._values: np.ndarray | None = None
        self.contestants: list[Contestant] = []

    @property
    def best_peer(self) -> Contestant | None:
        counted = [one for one in self.contestants if one.is_peer and not one.remark]
        return min(counted, key=lambda one: one.seconds, default=None)

    def enter(self, version: str, program: Sequence[str]) -> None:
        workload, plain = self._workload, self._inputs.plain
        flags = ("--memory", workload.memory, "-k", workload.k, "--which", workload.which, "--tol", 1e-8)
        sources = {"store": self._inputs.stores[version]} | ({"in place": plain} if plain.is_file() else {})
        for kind, source in sources.items():
            own = Contestant(f"{version} {kind}", (*program, "solve", source, *flags, "-o", self._output))
            # This compiles the kernels, which later runs find cached.
            measure(*own.command, limit=_WARMING_SECONDS)
            self.contestants.append(own)
            self._run(own)

    def enter_peer(self, name: str, patience: float) -> None:
        """It is stopped once it is slower than another peer, or has taken `patience` times as long as oocpi."""
        workload, limit = self._workload, min(DAY, patience * self.contestants[0].seconds)
        for tolerance, spares in _TIGHTER:
            # The peers are told which end is wanted, which spares them the other.
            flags = ("-k", workload.k + spares, "--which", "SA" if workload.which == "SA" else "LA", "--tol", tolerance)
            script = (sys.executable, Path(__file__).with_name("peers.py"), name, self._inputs.plain, self._output)
            setting = f", tol {tolerance:g}" * (tolerance != 1e-8) + f", k + {spares}" * bool(spares)
            peer, best = Contestant(name + setting, (*script, *flags, "--holding", workload.holding)), self.best_peer
            self.contestants.append(peer)
            self._run(peer, min(limit, best.seconds) if best else limit)
            if peer.remark != "wrong values":
                return

    def repeat(self) -> None:
        best = self.best_peer
        for one in self.contestants:
            if one is best or not one.is_peer:
                self._run(one)

    def _run(self, one: Contestant, limit: float = DAY) -> None:
        uncached = [self._inputs.plain, *self._inputs.stores.values()]
        one.costs.append(measure(*one.command, uncached=uncached, limit=limit))
        if one.costs[-1].seconds >= limit:
            one.remark = "stopped, being slower"
            return
        with np.load(self._output) as pairs:
            one.residual = max(one.residual or 0, worst_residual(self._inputs.plain, pairs))
            values = np.sort(pairs["eigenvalues"])[:: 1 if self._workload.which == "SA" else -1][: self._workload.k]
        self._values = values if self._values is None else self._values
        if not np.allclose(values, self._values, rtol=1e-7):
            # Ritz values err only inwards, so the run whose values lie further out is the right one.
            if not one.is_peer or abs(values.sum()) > abs(self._values.sum()):
                raise SystemExit(f"{one.name} found {values}, where the first run found {self._values}")
            one.remark = "wrong values"


def row(workload: str, one: Contestant, best: Contestant | None) -> list[object]:
    ratios = [one.remark, ""]
    if best and one.residual is not None and not one.is_peer:
        ratios = [f"{best.seconds / one.seconds:.2f}×", f"{best.read / max(one.read, 1):.1f}×"]
    peak = mebibytes(max(cost.peak for cost in one.costs))
    residual = "" if one.residual is None else f"{one.residual:.0e}"
    return [workload, one.name, f"{one.seconds:.2f}", f"{one.read / 1e9:.1f}", peak, residual, *ratios]


def rows(given: argparse.Namespace) -> Iterator[list[object]]:
    versions = {"oocpi": OOCPI} | ({"released": oocpi_at(given.released)} if given.released else {})
    for matrix, names in itertools.groupby(given.only, key=lambda name: name.partition(",")[0]):
        kept = given.scratch / (matrix.replace(" ", "-") + "-quick" * given.quick)
        with contextlib.nullcontext(kept) if given.keep else scratch(given.scratch) as folder:
            folder.mkdir(exist_ok=True)
            for name in names:
                workload = WORKLOADS[name]
                inputs = prepare(workload, folder, 16 if given.quick else 1, versions)
                yield from (row(name, conversion, None) for conversion in inputs.conversions)
                contest = Contest(workload, inputs, folder / "pairs.npz")
                for version, program in versions.items():
                    contest.enter(version, program)
                for peer in given.peers:
                    contest.enter_peer(peer, given.patience)
                for _ in range((given.repeats or (1 if given.quick else workload.repeats)) - 1):
                    contest.repeat()
                yield from (row(name, one, contest.best_peer) for one in contest.contestants)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="WORKLOAD")
    options.add_argument("--peers", nargs="*", choices=_PEERS, default=list(_PEERS))
    options.add_argument("--released", type=Path, help="a checkout of another version, to run as well")
    options.add_argument("--repeats", type=int, help="runs of each contestant (by default 3 on the main workloads)")
    options.add_argument("--patience", type=float, default=np.inf, help="stop a peer at this multiple of our time")
    options.add_argument("--keep", action="store_true", help="keep the matrices and stores, and use those kept before")
    given = options.parse_args()
    if "primme" in given.peers and importlib.util.find_spec("primme") is None:
        options.error("PRIMME is missing; run `pip install primme`, or pass --peers eigsh")
    header = ["workload", "contestant", "seconds", "GB read", "peak MiB", "residual", "faster", "fewer bytes"]
    print_table(header, rows(given))


if __name__ == "__main__":
    main()
