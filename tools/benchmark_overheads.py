"""What surrounds a dense solve: conversion, start-up, and the time beyond one plain read of the triangle. Linux only.

The full run takes a few minutes and 16 GB of disk.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measuring import OOCPI, Cost, evict, measure, parser, print_table, scratch
from workloads import WORKLOADS

from oocpi.storage.files import allocate, read_spans
from oocpi.storage.store import Store

_MEMORY, _REQUEST, _READERS = "640M", 2**23, 4
_DENSE = ("wide gap", "narrow gap", "large dense", "kernel", "ten pairs")
# Solves as the command does, and then prints the seconds spent in each kind of read of the blocks.
_PROFILE = """
import atexit, collections, json, sys, time
from oocpi.cli import main
from oocpi.operators.streaming import StreamingOperator

seconds, first, read = collections.Counter(), [], StreamingOperator._read
def timed(self, *arguments):
    began = time.perf_counter()
    read(self, *arguments)
    kind = {"QuantisedOperator": "quantised", "_LevelledOperator": "levels"}.get(type(self).__name__, "exact")
    seconds[kind if seconds else "first"] += time.perf_counter() - began
StreamingOperator._read = timed
atexit.register(lambda: print(json.dumps(seconds)))
main()
"""
_PHASES = {"first": "kernels and first read", "quantised": "quantised copy", "levels": "finer levels", "exact": "exact"}


def medians(repeats: int, *contestants: Callable[[], float]) -> list[float]:
    """Of interleaved runs."""
    rounds = [[contestant() for contestant in contestants] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def from_tree(tree: Path | None, *arguments: object) -> Cost:
    """Run the command of another checkout, or of this one."""
    program = f"import sys; sys.path.insert(0, {str(tree)!r}); from oocpi.cli import main; main()"
    return measure(*((sys.executable, "-c", program) if tree else OOCPI), *arguments)


def start_up(folder: Path, released: Path | None) -> None:
    def rows() -> Iterator[list[object]]:
        for suffix in (".zarr", ".h5"):
            store, trees = folder / f"small{suffix}", [None, released] if released else [None]
            measure(*OOCPI, "generate", store, "--rows", 100)
            solves = [lambda tree=tree, store=store: from_tree(tree, "solve", store).seconds for tree in trees]
            # The first round compiles the kernels.
            medians(1, *solves)
            now, *before = medians(7, *solves)
            yield [suffix, f"{now:.2f}", *([f"{before[0]:.2f}", f"{now / before[0]:.2f}"] if before else ["", ""])]

    print_table(["100-row store", "seconds", "released", "ratio"], rows())


def conversion(folder: Path, shrink: int, repeats: int) -> None:
    source = WORKLOADS["wide gap"].make(folder, shrink)

    def writing(target: Path, *command: object) -> Callable[[], float]:
        def seconds() -> float:
            cost = measure(*command, source, target, uncached=[source])
            measure("sh", "-c", 'rm -r "$0" && sync', target)
            return cost.seconds

        return seconds

    copy = writing(folder / "copy.npy", "sh", "-c", 'cp --reflink=never "$0" "$1" && sync "$1"')
    converts = {end: writing(folder / f"a{end}", *OOCPI, "convert", "--memory", _MEMORY) for end in (".zarr", ".h5")}
    measure(*OOCPI, "generate", folder / "compiling.zarr", "--rows", 300)
    copying, *converting = medians(repeats, copy, *converts.values())
    source.unlink()
    print_table(
        ["conversion to", "seconds", "cp and sync", "ratio"],
        (
            [end, f"{s:.1f}", f"{copying:.1f}", f"{s / copying:.2f}"]
            for end, s in zip(converts, converting, strict=True)
        ),
    )


def plain_read(source: Path, size: int) -> float:
    """Seconds for direct reads of so many bytes of a file, in long requests, with nothing done to them."""

    def read(reader: int) -> None:
        for offset in range(reader * _REQUEST, size, _READERS * _REQUEST):
            read_spans(str(source), [(offset, 0, min(_REQUEST, size - offset))], buffers[reader], direct=True)

    buffers = [allocate(_REQUEST) for _ in range(_READERS)]
    for buffer in buffers:
        buffer[:] = 0
    evict(source)
    began = time.perf_counter()
    with ThreadPoolExecutor(_READERS) as readers:
        list(readers.map(read, range(_READERS)))
    return time.perf_counter() - began


def compile_kernels(parent: Path) -> None:
    """A matrix of twice the budget's working memory is solved with levels, as the workloads are."""
    with scratch(parent) as folder:
        measure(*OOCPI, "generate", folder / "a.npy", "--rows", 6000)
        measure(*OOCPI, "solve", folder / "a.npy", "--memory", "340M", "--scratch", folder)


def solves(name: str, source: Path, store: Path, repeats: int) -> list[object]:
    with Store(store) as opened:
        triangle = int(opened.matrix.sizes(False).sum())
    flags = ("--memory", _MEMORY, "-k", WORKLOADS[name].k, "--quiet", "-o", store.with_name("pairs.npz"))
    profiles: list[tuple[Cost, dict[str, float]]] = []

    def profiled() -> float:
        cost = measure(sys.executable, "-c", _PROFILE, "solve", store, *flags, uncached=[store])
        profiles.append((cost, json.loads(cost.printed.splitlines()[-1])))
        return cost.seconds

    def in_place() -> float:
        return measure(*OOCPI, "solve", source, *flags, "--scratch", source.parent, uncached=[source]).seconds

    read, stored, placed = medians(repeats, lambda: plain_read(source, triangle), profiled, in_place)
    cost, phases = min(profiles, key=lambda profile: abs(profile[0].seconds - stored))
    parts = [*(phases.get(phase, 0.0) for phase in _PHASES), cost.seconds - sum(phases.values())]
    times = (f"{seconds:.1f} ({seconds / read:.1f}×)" for seconds in (stored, placed))
    return [name, f"{read:.2f}", *times, f"{cost.read / 1e9:.1f}", *(f"{part:.2f}" for part in parts)]


def main() -> None:
    options, parts = parser(__doc__), ("start-up", "conversion", *_DENSE)
    options.add_argument("--released", type=Path, help="a checkout of the release, to compare start-up with")
    options.add_argument("--only", nargs="+", choices=parts, default=parts, metavar="PART")
    options.add_argument("--repeats", type=int, default=3, help="runs of each conversion and solve")
    given = options.parse_args()
    shrink, repeats = (64, 1) if given.quick else (1, given.repeats)

    def rows() -> Iterator[list[object]]:
        compile_kernels(given.scratch)
        for name in (name for name in _DENSE if name in given.only):
            with scratch(given.scratch) as folder:
                source = WORKLOADS[name].make(folder, shrink)
                measure(*OOCPI, "convert", source, folder / "store.zarr", "--memory", _MEMORY)
                yield solves(name, source, folder / "store.zarr", repeats)

    with scratch(given.scratch) as folder:
        if "start-up" in given.only:
            start_up(folder, given.released)
        if "conversion" in given.only:
            conversion(folder, shrink, repeats)
    if set(_DENSE) & set(given.only):
        header = ["workload", "plain read", "from a store", "in place", "GB, store", *_PHASES.values(), "the rest"]
        print_table(header, rows())


if __name__ == "__main__":
    main()
