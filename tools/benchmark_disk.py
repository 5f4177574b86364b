"""Graphs whose basis does not fit the budget. Linux only.

`slowdown` solves one graph with its basis on disk and in memory. `convert` and `solve` take an edge list of
50 million nodes through a budget of 3G, and need about 25 GB of disk. `--quick` takes a tenth of each graph, and
of what the budget leaves beside Python.
"""

import contextlib
import statistics
from functools import partial
from pathlib import Path

from measuring import OOCPI, Cost, files_in, measure, mebibytes, parser, print_table, scratch

import oocpi
from oocpi.core.sizes import parse_size
from oocpi.planning.resources import INTERPRETER

_STAGES = ("slowdown", "convert", "solve")
_COLUMNS = ["command", "--memory", "basis", "passes", "seconds", "GB read", "GB written", "peak MiB"]
# One id in 200 gets no edge, and so is no node of the list.
_LARGE_IDS, _LARGE_EDGES = 50_400_000, 250_000_000


def medium_store(folder: Path, shrink: int) -> Path:
    store = folder / f"medium-{shrink}.zarr"
    if not store.exists():
        oocpi.generate(store, kind="graph", rows=2**22 // shrink, edges=20_000_000 // shrink)
    return store


def large_edge_list(folder: Path, shrink: int) -> Path:
    path = folder / f"large-{shrink}.edges"
    if not path.exists():
        unfinished = path.with_suffix(".mtx")
        oocpi.generate(unfinished, kind="graph", rows=_LARGE_IDS // shrink, edges=_LARGE_EDGES // shrink, force=True)
        with open(unfinished, "r+b") as file:
            header = file.readline() + file.readline()
            file.seek(0)
            file.write(b"# a power-law graph".ljust(len(header) - 1))
        unfinished.rename(path)
    return path


def budget(memory: str, shrink: int) -> str:
    return memory if shrink == 1 else f"{(INTERPRETER + (parse_size(memory) - INTERPRETER) // shrink) >> 20}M"


def row(command: str, memory: str, basis: str, cost: Cost) -> list[object]:
    traffic = f"{cost.read / 1e9:.1f}", f"{cost.written / 1e9:.1f}"
    passes = f"{cost.report['passes']:g}" if basis else ""
    return [command, memory, basis, passes, f"{cost.seconds:.1f}", *traffic, mebibytes(cost.peak)]


def solve(store: Path, k: int, memory: str, *more: object) -> tuple[Cost, str]:
    """The cost, and where the basis was."""
    flags = (store, "-k", k, "--which", "LA", "--memory", memory, "--scratch", store.parent, "--json")
    plan = measure(*OOCPI, "plan", *flags).report
    place = f"on disk ({plan['scratch_bytes'] / 1e9:.1f} GB)" if plan["scratch_bytes"] else "in memory"
    return measure(*OOCPI, "solve", *flags, *more, uncached=[store]), f"{plan['basis']} {place}"


def slowdown(folder: Path, shrink: int, repeats: int) -> None:
    store, budgets = medium_store(folder, shrink), (budget("512M", shrink), budget("6G", shrink))
    runs = [[solve(store, 6, memory) for memory in budgets] for _ in range(repeats)]
    middle = [sorted(side, key=lambda run: run[0].seconds)[repeats // 2] for side in zip(*runs, strict=True)]
    print_table(_COLUMNS, [row("solve", m, basis, cost) for m, (cost, basis) in zip(budgets, middle, strict=True)])
    ratios = [tight.seconds / ample.seconds for (tight, _), (ample, _) in runs]
    print(f"\n{statistics.median(ratios):.2f} times as long ({min(ratios):.2f} to {max(ratios):.2f})")
    values = [cost.report["eigenvalues"] for cost, _ in middle]
    print(f"the values differ by {max(abs(one / other - 1) for one, other in zip(*values, strict=True)):.0e}")


def convert_large(folder: Path, shrink: int) -> None:
    source, memory = large_edge_list(folder, shrink), budget("3G", shrink)
    store = source.with_suffix(".zarr")
    cost = measure(*OOCPI, "convert", source, store, "--memory", memory, "--force", "--json", uncached=[source])
    print_table(_COLUMNS, [row("convert", memory, "", cost)])
    text, stored = source.stat().st_size, sum(file.stat().st_size for file in files_in(store))
    print(f"\n{cost.report['rows']:,} nodes; {text / 1e9:.2f} GB of text, and a store of {stored / 1e9:.2f} GB")


def solve_large(folder: Path, shrink: int) -> None:
    store, memory, output = folder / f"large-{shrink}.zarr", budget("3G", shrink), folder / "pairs.npy"
    if not store.exists():
        convert_large(folder, shrink)
    cost, basis = solve(store, 4, memory, "-o", output)
    print_table(_COLUMNS, [row("solve", memory, basis, cost)])
    print(f"\nvalues {cost.report['eigenvalues']}, residuals up to {max(cost.report['residuals']):.1e}")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=_STAGES, action="append", help="run this stage, and no others")
    options.add_argument("--keep", action="store_true", help="leave the files in --scratch, and use those found there")
    options.add_argument("--repeats", type=int, default=3, help="pairs of runs for the slowdown")
    given = options.parse_args()
    stages = dict(zip(_STAGES, (partial(slowdown, repeats=given.repeats), convert_large, solve_large), strict=True))
    with contextlib.nullcontext(given.scratch) if given.keep else scratch(given.scratch) as folder:
        for name in given.only or stages:
            stages[name](folder, 10 if given.quick else 1)


if __name__ == "__main__":
    main()
