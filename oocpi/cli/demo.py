"""`oocpi demo`: whole jobs on matrices whose answers can be checked."""

from typing import Any

import numpy as np

import oocpi

from ..core.sizes import format_size, parse_size
from ..planning.resources import peak_memory, release_memory, scratch_folder
from ..storage.staging import work_folder
from .progress import reporting
from .text import describe_result

_ROWS, _MEMORY, _PLANTED = 12_288, "384M", 1.0
_PAGES, _DAMPING, _TOLERANCE = 80_000, 0.85, 1e-8
_RUNS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("The default method", {"tol": 1e-8}),
    (
        "A partial method, a fifth of the blocks a step",
        {"tol": 1e-2, "method": "switch", "fraction": 0.2, "which": "LA"},
    ),
)


def run_demo(quiet: bool) -> bool:
    size, budget = 8 * _ROWS**2, parse_size(_MEMORY)
    limits: dict[str, Any] = {"memory": _MEMORY, "whole_process": True}
    print(f"Making a dense matrix of {_ROWS:,} rows whose dominant eigenvalue is {_PLANTED:g}.")
    print(f"It takes {format_size(size)}, {size / budget:.0f} times the budget of {format_size(budget)}.", flush=True)
    right = True
    with work_folder(scratch_folder(None)) as folder:
        store = folder / "demo.h5"
        with reporting(quiet) as listener:
            oocpi.generate(store, rows=_ROWS, eigenvalues=[_PLANTED], listener=listener, **limits)
        for title, options in _RUNS:
            flags = " ".join(f"--{name} {value}" for name, value in options.items())
            print(f"\n{title}:\n$ oocpi solve demo.h5 --memory {_MEMORY} {flags}", flush=True)
            with reporting(quiet, options["tol"]) as listener:
                result = oocpi.solve(store, listener=listener, **limits, **options)
            print(describe_result(result), flush=True)
            right &= bool(result.converged and abs(result.eigenvalues[0] - _PLANTED) <= result.residuals[0])
    is_ranked = _rank_pages(quiet, limits)
    within = peak_memory() <= budget
    print(f"\nBoth eigenvalues are within their residual of the planted one: {'yes' if right else 'NO'}.")
    print(f"The page ranks agree with those of power iteration: {'yes' if is_ranked else 'NO'}.")
    print(f"Peak memory, {format_size(peak_memory())}, stayed within the budget: {'yes' if within else 'NO'}.")
    print("The temporary store has been removed.")
    return right and is_ranked and within


def _rank_pages(quiet: bool, limits: dict[str, Any]) -> bool:
    """Where partial passes win. Power iteration runs beside them, for its count of passes and as a check."""
    from ..loaders.crawl import crawl

    release_memory()
    graph = crawl(_PAGES)
    print(f"\nPageRank of a model crawl with {graph.nnz:,} links, by updates on one block at a time:")
    print(f"$ oocpi pagerank crawl.npz --memory {_MEMORY}", flush=True)
    with reporting(quiet, _TOLERANCE) as listener:
        result = oocpi.pagerank(graph, listener=listener, **limits)
    print(describe_result(result), flush=True)
    shares = _DAMPING / np.diff(graph.indptr).clip(min=1)
    scores, change, passes = np.full(_PAGES, 1 / _PAGES), 1.0, 0
    while change > _TOLERANCE:
        stepped = (scores * shares) @ graph
        stepped += (1 - stepped.sum()) / _PAGES
        scores, change, passes = stepped, np.abs(stepped - scores).sum(), passes + 1
    print(f"Power iteration needs {passes} passes for that residual, {passes / result.passes:.0f} times as many.")
    return bool(result.converged and np.abs(result.scores - scores).sum() <= 2 * _TOLERANCE / (1 - _DAMPING))
