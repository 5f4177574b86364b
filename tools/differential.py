"""The default solver against LAPACK, on seeded problems of many kinds.

It fails if an answer is wrong yet converged, or if a run fails on a problem that SciPy's eigsh solves.
Problems are small, so a third of them are made to take the narrow steps that a large matrix would get.
Another third get a sketch with finer layers, as if they did not fit the budget, and some of those layers are noise.
"""

import argparse
import collections
import contextlib
import dataclasses
import functools
import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from problems import Problem, best_first, draw
from scipy.sparse.linalg import ArpackError, eigsh
from threadpoolctl import threadpool_limits

import oocpi
from oocpi.solvers.davidson import needs
from oocpi.solvers.davidson.costs import StepCosts
from oocpi.storage.sketches import layers

_FAULTS = ("wrong", "failed", "crashed")
# A run of this many steps goes on only if eigsh can solve its problem.
_LONG_RUN = 2000


class _TooHard(Exception):
    pass


def value_error(problem: Problem, found: np.ndarray) -> float:
    """The worst error of the values, over what the tolerance and rounding allow."""
    values, options = problem.values, problem.options
    wanted = np.sort(values[best_first(values, options["which"])[: options["k"]]])
    rounding, found = 1e-12 * np.abs(values).max() + 1e-300, np.sort(found)
    errors = np.abs(found - wanted) / (options["tol"] * np.abs(wanted) + rounding)
    if options["which"] == "LM" and errors.max() > 1:
        # Moduli that agree to about rounding may be taken for a tie or not.
        other = np.sort(values[np.argsort(-np.abs(values) - rounding * (values > 0))[: options["k"]]])
        errors = np.abs(found - other) / (options["tol"] * np.abs(other) + rounding)
    return float(errors.max())


def fault(problem: Problem, result: oocpi.Result) -> str:
    """What is wrong with a result that claims to have converged."""
    values, vectors = result.eigenvalues / problem.scale, result.eigenvectors
    norm = np.abs(problem.values).max()
    residuals = np.linalg.norm(problem.matrix @ vectors - vectors * values, axis=0)
    if (error := value_error(problem, values)) > 1:
        return f"a value is off by {error:.3g} times what is allowed"
    if (residuals > 1.01 * problem.options["tol"] * np.abs(values) + 3e-14 * norm).any():
        return f"a residual is {residuals.max() / norm:.1e} of the norm"
    if np.abs(vectors.T @ vectors - np.eye(len(values))).max() > 1e-10:
        return "the vectors are not orthonormal"
    return ""


def scipy_solves(problem: Problem) -> bool:
    options = {name: problem.options[name] for name in ("k", "which", "tol")}
    try:
        with warnings.catch_warnings(action="ignore"):
            return (
                value_error(problem, eigsh(problem.matrix, **options, return_eigenvectors=False)[-options["k"] :]) <= 1
            )
    except ArpackError:
        return False


def smallest_budget(source: Any, options: dict[str, Any]) -> int:
    budget = 1
    while True:
        try:
            oocpi.plan(source, memory=budget, **options)
            return budget
        except oocpi.BudgetError as error:
            budget = error.needed


@contextlib.contextmanager
def narrow_steps(seed: int, on_disk: bool) -> Iterator[None]:
    """Plan as for a large matrix, with passes that cost from a fraction of a vector to many."""
    costs = StepCosts((0.5, 2, 8)[seed % 7 % 3], 1)
    choose = (lambda self, room, costs: self._on_disk()) if on_disk else needs.DavidsonNeeds._choose_narrow
    with (
        mock.patch.multiple(needs, NARROW_MIN_ROWS=0, _WIDE_RATIO=np.inf, _PERRON_RATIO=np.inf, _SKETCH_PAIRS=0),
        mock.patch.object(StepCosts, "of", return_value=costs),
        mock.patch.object(needs.DavidsonNeeds, "_choose_narrow", choose),
    ):
        yield


@contextlib.contextmanager
def with_layers(seed: int) -> Iterator[None]:
    """Give even a small matrix one to three layers. For a fifth of the seeds they are random codes."""
    rng = np.random.default_rng([seed, 12])
    count, true_refine = int(rng.choice([1, 2, 3, 3])), layers._refine

    def scramble(*arguments: Any) -> None:
        true_refine(*arguments)
        codes = arguments[-1]
        codes[codes != 0] = rng.integers(-127, 128, np.count_nonzero(codes))

    with (
        mock.patch("oocpi.loaders.conversion.dense.SKETCH_MIN_ROWS", 16),
        mock.patch("oocpi.sources.in_place.SKETCH_MIN_ROWS", 16),
        mock.patch.object(needs, "useful_layers", lambda shape, spare: min(count, len(shape.layers))),
        mock.patch.object(layers, "_refine", scramble if rng.random() < 0.2 else true_refine),
    ):
        yield


def solve(problem: Problem, folder: Path, on_disk: bool, is_layered: bool) -> oocpi.Result:
    def give_up_if_too_hard(step: oocpi.Step) -> None:
        if step.number == _LONG_RUN and not scipy_solves(problem):
            raise _TooHard

    source, options = problem.matrix * problem.scale, dict(problem.options)
    source = sp.csr_array(source) if problem.is_sparse else source
    if problem.is_stored or problem.is_sparse:
        oocpi.convert(source, source := folder / "matrix.h5", block_rows=options.pop("block_rows")).close()
    elif is_layered:
        # An array in memory gets no layers.
        np.save(folder / "matrix.npy", source)
        source = folder / "matrix.npy"
    is_narrow = on_disk or (problem.seed % 3 == 0 and not is_layered)
    with narrow_steps(problem.seed, on_disk) if is_narrow else contextlib.nullcontext():
        memory = smallest_budget(source, options) if problem.is_tight and not on_disk else "1G"
        return oocpi.solve(source, memory=memory, callback=give_up_if_too_hard, **options)


def judge(seed: int, on_disk: bool = False, all_layered: bool = False) -> tuple[str, str, float]:
    """The outcome, a line about it, and the seconds that it took."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1), warnings.catch_warnings(action="error"):
        problem = draw(seed)
        try:
            is_layered = all_layered or (seed % 3 == 1 and not on_disk)
            problem = dataclasses.replace(problem, is_sparse=False) if all_layered else problem
            with with_layers(seed) if is_layered else contextlib.nullcontext():
                result = solve(problem, Path(folder), on_disk, is_layered)
        except _TooHard:
            return "given up, as eigsh fails", str(problem), time.process_time() - began
        except Exception:
            return "crashed", f"{problem}\n{traceback.format_exc(limit=-3)}", 0.0
        line = f"{problem}: {result.passes:g} + {result.sketch_passes} passes"
        if result.converged:
            outcome, line = ("wrong", f"{line}: {why}") if (why := fault(problem, result)) else ("right", line)
        else:
            outcome, line = "failed" if scipy_solves(problem) else "failed, as eigsh does", f"{line}: {result.reason}"
    return outcome, line, time.process_time() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seeds", type=int, nargs="+", help="these problems only")
    parser.add_argument("--on-disk", action="store_true", help="narrow steps for all, with the basis on disk")
    parser.add_argument("--layers", action="store_true", help="all problems dense, and with layers")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--slow", type=float, default=np.inf, help="also list problems that take more seconds")
    given = parser.parse_args()
    counts: collections.Counter[str] = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(given.processes) as pool:
        seeds = given.seeds or range(given.first, given.first + given.count)
        judging = functools.partial(judge, on_disk=given.on_disk, all_layered=given.layers)
        for outcome, line, seconds in pool.imap_unordered(judging, seeds, 4):
            counts[outcome] += 1
            if outcome != "right" or seconds > given.slow:
                print(f"{outcome}, {seconds:.1f} s: {line}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))
    return int(any(counts[outcome] for outcome in _FAULTS))


if __name__ == "__main__":
    sys.exit(main())
