"""oocpi against SciPy's eigsh and PRIMME, each streaming the same matrix. Linux only.

The full run takes about half an hour and 20 GB of disk, and SciPy needs 16 GB of memory to convert the graph.
PRIMME comes from `pip install primme`, which builds against OpenBLAS and LAPACK.
"""

import importlib.util
import statistics
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from measuring import OOCPI, Cost, measure, mebibytes, parser, print_table, scratch
from peers import worst_residual
from workloads import WORKLOADS

_PEERS, _MEMORY = ("eigsh", "primme"), "640M"
_SCIPY_CONVERSION = """
import sys, scipy.io, scipy.sparse
scipy.sparse.save_npz(sys.argv[2], scipy.io.mmread(sys.argv[1]).tocsr(), compressed=False)
"""


@dataclass(frozen=True)
class Score:
    """The median of the runs' seconds and bytes, and the worst of their peaks and residuals."""

    workload: str
    contestant: str
    seconds: float
    read: float
    peak: int
    residual: float | None = None

    @classmethod
    def of(cls, workload: str, contestant: str, costs: list[Cost], residual: float | None = None) -> "Score":
        seconds, read = (statistics.median(getattr(cost, name) for cost in costs) for name in ("seconds", "read"))
        return cls(workload, contestant, seconds, read, max(cost.peak for cost in costs), residual)


def convert(name: str, source: Path, store: Path) -> tuple[Path, list[Score]]:
    """Make the store and the peers' plain arrays. Returns the path of those, and what converting cost."""
    archive, commands = source.with_name("csr.npz"), {}
    commands["oocpi convert"] = (*OOCPI, "convert", source, store, "--memory", _MEMORY)
    if source.suffix == ".mtx":
        commands["SciPy convert"] = (sys.executable, "-c", _SCIPY_CONVERSION, source, archive)
    scores = [Score.of(name, label, [measure(*command, uncached=[source])]) for label, command in commands.items()]
    if source.suffix != ".mtx":
        return source, scores
    source.unlink()
    measure(sys.executable, "-m", "zipfile", "-e", archive, source.with_name("csr"))
    archive.unlink()
    return source.with_name("csr"), scores


def contest(name: str, folder: Path, shrink: int, repeats: int, peers: list[str]) -> Iterator[Score]:
    workload, store, output = WORKLOADS[name], folder / "store.zarr", folder / "pairs.npz"
    plain, conversions = convert(name, workload.make(folder, shrink), store)
    commands = {
        peer: (
            sys.executable,
            Path(__file__).with_name("peers.py"),
            peer,
            plain,
            workload.k,
            output,
            "keep" * workload.fits,
        )
        for peer in peers
    }
    for label, source in (("oocpi store", store), ("oocpi in place", plain))[: 1 + plain.is_file()]:
        commands[label] = (*OOCPI, "solve", source, "--memory", _MEMORY, "-k", workload.k, "--tol", 1e-8, "-o", output)
        # This compiles the kernels, which later runs find cached.
        measure(*commands[label], "--max-passes", 1, codes=(0, 3))
    costs: dict[str, list[Cost]] = {label: [] for label in commands}
    residuals, spectra = dict.fromkeys(commands, 0.0), []
    for _ in range(repeats):
        for label, command in commands.items():
            costs[label].append(measure(*command, uncached=[plain, store]))
            with np.load(output) as pairs:
                residuals[label] = max(residuals[label], worst_residual(plain, pairs))
                spectra.append(np.sort(pairs["eigenvalues"]))
            if not np.allclose(spectra[-1], spectra[0], rtol=1e-7):
                raise SystemExit(f"{label} found {spectra[-1]} on {name}, where the first run found {spectra[0]}")
    yield from (Score.of(name, label, costs[label], residuals[label]) for label in commands)
    yield from conversions


def draw(scores: list[Score], path: Path) -> None:
    from matplotlib.figure import Figure

    solves = [score for score in scores if score.residual is not None]
    names = list(dict.fromkeys(score.workload for score in solves))
    figure = Figure(figsize=(8, 0.8 + 0.2 * len(solves)), dpi=100, layout="constrained")
    heights = [sum(score.workload == name for score in solves) for name in names]
    for name, (axes,) in zip(names, figure.subplots(len(names), squeeze=False, height_ratios=heights), strict=True):
        own = [score for score in reversed(solves) if score.workload == name]
        colours = ["0.65" if score.contestant in _PEERS else "tab:blue" for score in own]
        bars = axes.barh([score.contestant for score in own], [score.seconds for score in own], color=colours)
        axes.bar_label(bars, fmt="%.1f s", padding=3, fontsize=8)
        axes.set(xticks=[], xlim=(0, 1.1 * max(score.seconds for score in own)))
        axes.set_ylabel(name, rotation=0, ha="right", va="center", weight="bold")
        axes.tick_params(length=0, labelsize=8)
        axes.spines[:].set_visible(False)
    figure.align_ylabels()
    figure.suptitle("Seconds to a residual of 1e-8 (each workload on its own scale)", fontsize=10)
    figure.savefig(path)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="WORKLOAD")
    options.add_argument("--peers", nargs="*", choices=_PEERS, default=list(_PEERS))
    options.add_argument("--repeats", type=int, help="runs of each contestant (by default 3 on the main workloads)")
    options.add_argument("--chart", type=Path, help="a picture to draw")
    given = options.parse_args()
    if "primme" in given.peers and importlib.util.find_spec("primme") is None:
        options.error("PRIMME is missing; run `pip install primme`, or pass --peers eigsh")
    scores: list[Score] = []

    def rows() -> Iterator[list[object]]:
        for name in given.only:
            with scratch(given.scratch) as folder:
                repeats = given.repeats or (1 if given.quick else WORKLOADS[name].repeats)
                found = list(contest(name, folder, 16 if given.quick else 1, repeats, given.peers))
            scores.extend(found)
            best = min((s for s in found if s.contestant in _PEERS), key=lambda s: s.seconds, default=None)
            for s in found:
                ratios = ["", ""]
                if best and s.residual is not None and s.contestant not in _PEERS:
                    ratios = [f"{best.seconds / s.seconds:.1f}×", f"{best.read / max(s.read, 1):.1f}×"]
                residual = "" if s.residual is None else f"{s.residual:.0e}"
                yield [
                    name,
                    s.contestant,
                    f"{s.seconds:.1f}",
                    f"{s.read / 1e9:.1f}",
                    mebibytes(s.peak),
                    residual,
                    *ratios,
                ]

    print_table(
        ["workload", "contestant", "seconds", "GB read", "peak MiB", "residual", "faster", "fewer bytes"], rows()
    )
    if given.chart:
        draw(scores, given.chart)


if __name__ == "__main__":
    main()
