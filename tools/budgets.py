"""Peak memory of whole commands, measured from outside, and the rate of an edge list beside a .mtx. Linux only.

Under the tightest budget each command starts with no compiled kernels, as a first run does.
"""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from measuring import OOCPI, measure, mebibytes, parser, print_table, scratch

import oocpi


def row(title: str, folder: Path, memory: str, *command: object, first_run: bool = True) -> list[object]:
    if first_run:
        shutil.rmtree(folder / "kernels", ignore_errors=True)
    cost = measure(*OOCPI, *command, "--memory", memory, uncached=[Path(str(command[1]))])
    return [title, command[0], memory, mebibytes(cost.peak), f"{cost.seconds:.1f}"]


def rows(parent: Path, shrink: int) -> Iterator[list[object]]:
    edges = {"kind": "graph", "rows": 1_000_000 // shrink}
    for title, name, options in (
        ("dense, 2 GB", "a.npy", {"rows": round(16_000 / shrink**0.5)}),
        ("30M edges", "a.mtx", edges | {"edges": 30_000_000 // shrink}),
    ):
        with scratch(parent) as folder:
            os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")
            measure(*OOCPI, "generate", folder / name, *(f"--{flag}={value}" for flag, value in options.items()))
            yield row(f"{title}, {name[1:]}", folder, "384M", "convert", folder / name, folder / "a.zarr")
            yield row(f"{title}, store", folder, "384M", "solve", folder / "a.zarr")
            yield row(f"{title}, {name[1:]}", folder, "384M", "solve", folder / name, "--scratch", folder)
    del os.environ["NUMBA_CACHE_DIR"]
    with scratch(parent) as folder:
        oocpi.generate(folder / "a.mtx", **edges | {"rows": 2_000_000 // shrink, "edges": 50_000_000 // shrink})
        with open(folder / "a.mtx", "rb") as source, open(folder / "a.edges", "wb") as target:
            source.readline(), source.readline()
            shutil.copyfileobj(source, target)
        (folder / "small.edges").write_text("1 2\n")
        oocpi.solve(folder / "small.edges", listener=lambda event: None)
        for name in ("a.mtx", "a.edges"):
            command = ("convert", folder / name, folder / f"{name}.zarr")
            yield row(f"50M edges, {name[1:]}", folder, "512M", *command, first_run=False)


def main() -> None:
    given = parser(__doc__).parse_args()
    print_table(["source", "command", "--memory", "peak MiB", "seconds"], rows(given.scratch, 16 if given.quick else 1))


if __name__ == "__main__":
    main()
