"""Seconds and bytes that each method takes to a rough and a tight tolerance, from a store. Linux only."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from measuring import OOCPI, measure, parser, print_table, scratch

import oocpi

_TOLERANCES = (0.2, 1e-2, 1e-8)
_METHODS = ("davidson", "power", "async", "switch", "average")


def cell(store: Path, method: str, tolerance: float) -> str:
    # The sign is given, which spares async and switch the search for it.
    flags = ("--which", "LA") * (method in ("async", "switch")) + ("--fraction", 0.2) * (method in _METHODS[2:])
    command = (*OOCPI, "solve", store, "--memory", "384M", "--method", method, "--tol", tolerance, "--json", *flags)
    cost = measure(*command, uncached=[store], codes=(0, 3))
    if not cost.report["converged"]:
        return f"stalls at {cost.report['residuals'][0]:.2g}"
    return f"{cost.seconds:.1f} s, {cost.report['bytes_read'] / 1e9:.1f} GB"


def rows(folder: Path, quick: bool, methods: list[str]) -> Iterator[list[str]]:
    shrink = 4 if quick else 1
    oocpi.generate(folder / "dense.zarr", rows=12_288 // shrink)
    oocpi.generate(folder / "graph.zarr", kind="graph", rows=400_000 // shrink, edges=60_000_000 // shrink**2)
    for name, method in itertools.product(("dense", "graph"), methods):
        oocpi.solve(folder / f"{name}.zarr", method=method, steps=1)
        tolerances = _TOLERANCES[: 2 if method == "average" else 3]
        yield [name, method, *(cell(folder / f"{name}.zarr", method, tol) for tol in tolerances), ""][:5]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--methods", nargs="+", choices=_METHODS, default=list(_METHODS))
    given = options.parse_args()
    with scratch(given.scratch) as folder:
        print_table(
            ["matrix", "method", *(f"tol {tol:g}" for tol in _TOLERANCES)], rows(folder, given.quick, given.methods)
        )


if __name__ == "__main__":
    main()
