"""The default solver against LAPACK, on seeded problems of many kinds.

It fails if an answer is wrong yet converged, or if a run fails on a problem that SciPy's eigsh solves. Problems are
small, so a third of them are made to take the Lanczos steps that a large matrix would get. Another third get a
quantised copy with finer levels, as if they did not fit the budget, and some of those levels are noise.

With --graded the problems are badly scaled ones for solve, svd, pca and project, and the truth is computed in long
decimals. A run may then refuse a value that rounding swamps, but must keep to its error bounds if it converges.
"""

import argparse
import collections
import contextlib
import dataclasses
import functools
import gc
import multiprocessing
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from graded_checks import Truth
from graded_problems import GradedProblem, draw_graded
from problems import Problem, best_first, draw
from scipy.sparse.linalg import ArpackError, aslinearoperator, eigsh
from threadpoolctl import threadpool_limits

import oocpi
from oocpi.solvers.default.configuration import Tuning, current_tuning, tuned
from oocpi.storage.quantised import levels

_FAULTS = ("wrong", "failed", "crashed")
# A run of this many steps goes on only if eigsh can solve its problem.
_LONG_RUN = 2000
# A graded problem that takes more than these would take minutes.
_MOST_PASSES = 10_000
# Below this share of the norm, a search's resolution leaves a value fewer than four digits, and it may be refused.
_SWAMPED = 4e-10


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


def bound_excess(problem: Problem, found: np.ndarray, bounds: np.ndarray) -> float:
    """The worst error of the values, rank by rank, over their bounds and LAPACK's own rounding."""
    values, which = problem.values, problem.options["which"]
    if which == "LM":
        errors = np.abs(np.abs(found) - np.sort(np.abs(values))[::-1][: len(found)])
    else:
        errors = np.abs(found - values[:: 1 if which == "SA" else -1][: len(found)])
    return float((errors / (bounds + 1e-14 * np.abs(values).max() + 1e-300)).max())


def fault(problem: Problem, result: oocpi.Result) -> str:
    """What is wrong with a result that claims to have converged."""
    values, vectors = result.eigenvalues / problem.scale, result.eigenvectors
    norm = np.abs(problem.values).max()
    residuals = np.linalg.norm(problem.matrix @ vectors - vectors * values, axis=0)
    if (error := value_error(problem, values)) > 1:
        return f"a value is off by {error:.3g} times what is allowed"
    if (residual_ratio := bound_excess(problem, values, result.error_bounds / problem.scale)) > 1:
        return f"a value is off by {residual_ratio:.3g} times its error bound"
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


def in_smallest_budget(job: Callable[..., Any]) -> Any:
    """What the job returns at the first `memory` that it does not refuse."""
    budget = 1
    while True:
        try:
            return job(memory=budget)
        except oocpi.BudgetError as error:
            budget = error.needed


def with_lanczos(seed: int, on_disk: bool) -> contextlib.AbstractContextManager[None]:
    """Plan as for a large matrix, with passes that cost from a fraction of a vector to many."""
    tuning = Tuning.for_lanczos((0.5, 2, 8)[seed % 7 % 3], on_disk)
    return tuned(dataclasses.replace(tuning, levels=current_tuning().levels))


@contextlib.contextmanager
def with_levels(seed: int) -> Iterator[None]:
    """Give even a small matrix one to three levels. For a fifth of the seeds they are random codes."""
    rng = np.random.default_rng([seed, 12])
    count, true_refine = int(rng.choice([1, 2, 3, 3])), levels._refine

    def scramble(*arguments: Any) -> None:
        true_refine(*arguments)
        codes = arguments[-1]
        codes[codes != 0] = rng.integers(-127, 128, np.count_nonzero(codes))

    with (
        mock.patch("oocpi.loaders.conversion.dense.QUANTISED_MIN_ROWS", 16),
        mock.patch("oocpi.sources.in_place.QUANTISED_MIN_ROWS", 16),
        tuned(Tuning(levels=count)),
        mock.patch.object(levels, "_refine", scramble if rng.random() < 0.2 else true_refine),
    ):
        yield


def solve(problem: Problem, folder: Path, on_disk: bool, is_levelled: bool) -> oocpi.Result:
    def give_up_if_too_hard(step: oocpi.Step) -> None:
        if step.number == _LONG_RUN and not scipy_solves(problem):
            raise _TooHard

    source, options = problem.matrix * problem.scale, dict(problem.options)
    source = sp.csr_array(source) if problem.is_sparse else source
    if problem.is_stored or problem.is_sparse:
        oocpi.convert(source, source := folder / "matrix.h5", block_rows=options.pop("block_rows")).close()
    elif is_levelled:
        # An array in memory gets no levels.
        np.save(folder / "matrix.npy", source)
        source = folder / "matrix.npy"
    is_lanczos = on_disk or (problem.seed % 3 == 0 and not is_levelled)
    with with_lanczos(problem.seed, on_disk) if is_lanczos else contextlib.nullcontext():
        job = functools.partial(
            oocpi.solve, source, callback=give_up_if_too_hard, listener=lambda event: None, **options
        )
        return in_smallest_budget(job) if problem.is_tight and not on_disk else job(memory="1G")


def judge(seed: int, on_disk: bool = False, all_levelled: bool = False) -> tuple[str, str, float]:
    """The outcome, a line about it, and the seconds that it took."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1), warnings.catch_warnings(action="error"):
        problem = draw(seed)
        try:
            is_levelled = all_levelled or (seed % 3 == 1 and not on_disk)
            problem = dataclasses.replace(problem, is_sparse=False) if all_levelled else problem
            with with_levels(seed) if is_levelled else contextlib.nullcontext():
                result = solve(problem, Path(folder), on_disk, is_levelled)
        except _TooHard:
            return "given up, as eigsh fails", str(problem), time.process_time() - began
        except Exception:
            return "crashed", f"{problem}\n{traceback.format_exc(limit=-3)}", 0.0
        line = f"{problem}: {result.passes:g} + {result.sketch_passes} passes"
        norm = np.abs(problem.values).max()
        if result.converged:
            outcome, line = ("wrong", f"{line}: {why}") if (why := fault(problem, result)) else ("right", line)
        elif result.status == "imprecise" and np.abs(result.eigenvalues / problem.scale).min() < _SWAMPED * norm:
            outcome, line = "imprecise", f"{line}: {result.reason}"
        else:
            outcome, line = "failed" if scipy_solves(problem) else "failed, as eigsh does", f"{line}: {result.reason}"
    return outcome, line, time.process_time() - began


def run_graded(problem: GradedProblem, folder: Path, model: Any = None) -> Any:
    """The problem's job, or with a `model` the projection of its new samples."""
    source: Any = problem.matrix if model is None else problem.new_samples
    transpose = problem.options.get("transpose", False)
    source = source.T.copy() if transpose else source
    if problem.form == "sparse" or (problem.form == "store" and problem.seed % 2):
        source = sp.csr_array(source)
    if problem.form == "operator":
        source = aslinearoperator(source.astype(float))
    elif problem.form == "store" and model is None:
        general = {} if problem.job == "solve" else {"general": True}
        oocpi.convert(source, source := folder / "matrix.h5", block_rows=2 + problem.seed % 17, **general).close()
    job = functools.partial(getattr(oocpi, problem.job), source, max_passes=_MOST_PASSES, **problem.options)
    if model is not None:
        job = functools.partial(oocpi.project, model, source, transpose=transpose)
    is_planned = problem.steps == "planned"
    with contextlib.nullcontext() if is_planned else with_lanczos(problem.seed, problem.steps == "on disk"):
        job = functools.partial(job, listener=lambda event: None)
        return in_smallest_budget(job) if problem.is_tight else job(memory="1G")


def judge_graded(seed: int) -> tuple[str, str, float]:
    """As `judge`."""
    # A job collects garbage between its stages, which would take longer than these small problems do.
    gc.freeze()
    began, problem = time.process_time(), draw_graded(seed)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        try:
            with warnings.catch_warnings(action="error"):
                result = run_graded(problem, Path(folder))
                projection = run_graded(problem, Path(folder), result) if problem.job == "pca" else None
        except oocpi.InputError as error:
            return "rejected", f"{problem}: {error}", 0.0
        except Exception:
            return "crashed", f"{problem}\n{traceback.format_exc(limit=-3)}", 0.0
    truth, line = Truth(problem), f"{problem}: {result.passes:g} passes"
    with truth.digits():
        why = truth.fault(result) if result.converged else ""
        if why := why or (projection and truth.projection_fault(result, projection.scores)):
            outcome, line = "wrong", f"{line}: {why}"
        elif result.converged:
            outcome = "right"
        else:
            outcome, line = "failed" if truth.is_easy() else result.status, f"{line}: {result.reason}"
    return outcome, line, time.process_time() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seeds", type=int, nargs="+", help="these problems only")
    parser.add_argument("--graded", action="store_true", help="badly scaled problems, for svd, pca and project too")
    parser.add_argument("--on-disk", action="store_true", help="narrow steps for all, with the basis on disk")
    parser.add_argument("--levels", "--layers", action="store_true", help="all problems dense, and with finer levels")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--slow", type=float, default=np.inf, help="also list problems that take more seconds")
    given = parser.parse_args()
    counts: collections.Counter[str] = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(given.processes) as pool:
        seeds = given.seeds or range(given.first, given.first + given.count)
        judging = functools.partial(judge, on_disk=given.on_disk, all_levelled=given.levels)
        for outcome, line, seconds in pool.imap_unordered(judge_graded if given.graded else judging, seeds, 4):
            counts[outcome] += 1
            if outcome != "right" or seconds > given.slow:
                print(f"{outcome}, {seconds:.1f} s: {line}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()))
    return int(any(counts[outcome] for outcome in _FAULTS))


if __name__ == "__main__":
    sys.exit(main())
