"""Stand-ins for `eigsh` and `svds` of `scipy.sparse.linalg`."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..core.arguments import require_choice, require_count
from ..core.arrays import Floats, Integers
from ..core.errors import InputError
from ..operators.protocols import EPSILON
from ..sources.linear_operator import is_linear_operator
from .driver import run_job
from .options import SolveOptions, SvdOptions
from .results import Result, SvdResult
from .solving import SolveJob

_WHICH = ("LM", "LA", "SA", "SM", "BE")
# Roundings, of the matrix's own type, by which a zero eigenvalue may come out on the wrong side.
_ROUNDINGS = 100
# An operator that works in float32 leaves residuals of about this size.
SINGLE_TOLERANCE = 5e-6
# In a run that has not converged, a pair with a residual this small counts as found, even under tol=0.
ROUNDING_RESIDUAL = 1e-13
# The largest residual that is put down to the operator itself, such as one that solves a system by iteration.
_MOST_INEXACT = 1e-4
# The share of the largest value that SciPy's own answer may be off by.
_ABSOLUTE = 1e-11
# The smallest singular values come from the Gram matrix alone, and count as found at this residual.
_SMALLEST_TOLERANCE = 1e-6


class Unsupported(InputError, NotImplementedError):
    """SciPy takes this argument, and oocpi does not."""


@dataclass(frozen=True, kw_only=True)
class ScipyOptions(SolveOptions):
    """`allowed_products` is what SciPy's `maxiter` comes to. It ends a run, but is no reason to spare passes."""

    allowed_products: float | None = None
    # SciPy's bare arrays could not say which nodes were kept.
    largest_component: bool = field(default=False, init=False)

    def pass_limit(self, default: float) -> float:
        return self.max_passes or self.allowed_products or super().pass_limit(default)


@dataclass(frozen=True, kw_only=True)
class _EigshOptions(ScipyOptions):
    general: bool = field(default=False, init=False)


@dataclass(frozen=True)
class _ScipyPairs:
    """Pairs, best first, with the reason if some have not converged."""

    values: Floats
    vectors: Floats
    is_done: Any
    failure: str

    @classmethod
    def of(cls, result: Result, tol: float) -> "_ScipyPairs":
        assert result.error_bounds is not None
        is_good = _is_good_for_scipy(result, result.eigenvalues, result.error_bounds)
        is_done = is_good | (result.residuals <= max(tol, ROUNDING_RESIDUAL))
        return cls(result.eigenvalues, result.eigenvectors, is_done, "" if is_good else result.reason)


def eigsh(
    A: Any,
    k: int = 6,
    M: None = None,
    sigma: None = None,
    which: str = "LM",
    v0: Any = None,
    ncv: int | None = None,
    maxiter: int | None = None,
    tol: float = 0,
    return_eigenvectors: bool = True,
    Minv: None = None,
    OPinv: None = None,
    mode: str = "normal",
    rng: Any = None,
    **options: Any,
) -> Any:
    """SciPy's call, order and exception, for anything that `solve` takes; `options` go to `solve`.

    `tol=0` asks for rounding level. `maxiter` allows as many passes as SciPy would take products in that many
    restarts of `ncv` vectors; the planner sizes the basis. `which="SM"` needs a semi-definite matrix.
    Raises `ArpackNoConvergence` with the pairs that did converge.
    """
    from scipy.sparse.linalg import ArpackNoConvergence

    for name, value in (("M", M), ("sigma", sigma), ("Minv", Minv), ("OPinv", OPinv)):
        if value is not None:
            raise Unsupported(f"{name} is not supported: oocpi solves A x = λ x by products alone; use SciPy's eigsh")
    if mode != "normal" or which not in _WHICH:
        raise Unsupported(
            f"which={which!r} with mode={mode!r} is not supported; use {', '.join(_WHICH)} in normal mode"
        )
    k, maxiter, ncv = scipy_counts(k, maxiter, ncv)
    if rng is not None:
        options.setdefault("seed", int(np.random.default_rng(rng).integers(2**32)))
    if isinstance(A, np.ndarray) and A.ndim == 2 and k > len(A):
        warnings.warn(f"k is above the {len(A)} rows of the matrix; all pairs are returned", RuntimeWarning, 2)
        k, which = len(A), "LA"
    if is_linear_operator(A) and is_single(A):
        tol = max(tol, SINGLE_TOLERANCE)
    allowed = allowed_products(k, ncv, maxiter)
    settings = _EigshOptions(k=k, tol=max(tol, 0), start=v0, allowed_products=allowed, **options)
    if which in ("SM", "BE"):
        found = (_smallest if which == "SM" else _both_ends)(A, settings)
    else:
        found = _find(A, settings, which=which)
    order: Integers = np.argsort(found.values, kind="stable")
    if found.failure:
        done = order[found.is_done[order]]
        message = f"No convergence ({len(done)}/{k} eigenvectors converged): {found.failure}"
        raise ArpackNoConvergence(message, found.values[done], found.vectors[:, done])
    if return_eigenvectors:
        return found.values[order], found.vectors[:, order]
    # Without vectors, SciPy puts the best last, unless it is asked for all and leaves them to LAPACK.
    return found.values[order] if which == "BE" or k == len(found.vectors) else found.values[::-1].copy()


def scipy_counts(k: Any, maxiter: Any, ncv: Any) -> tuple[Any, ...]:
    """SciPy takes counts that are written as floats, such as 1e4."""
    given = {"k": k, "maxiter": maxiter, "ncv": ncv}
    for name, count in given.items():
        if isinstance(count, float | np.floating) and math.isfinite(count) and (name == "maxiter" or count % 1 == 0):
            given[name] = int(count)
        require_count(name, given[name], 1)
    return tuple(given.values())


def _is_good_for_scipy(result: Any, values: Floats, bounds: Floats) -> bool:
    """SciPy promises errors that are small beside the largest value, and returns values with few digits as they are."""
    if result.status != "imprecise" or bounds.max() > _ABSOLUTE * np.abs(values).max():
        return bool(result.converged)
    warnings.warn(result.reason, stacklevel=4)
    return True


def allowed_products(k: int, ncv: int | None, maxiter: int | None) -> int | None:
    """The products that SciPy would take in `maxiter` restarts."""
    basis = max(ncv or max(2 * k + 1, 20), k + 1)
    return None if maxiter is None else basis + maxiter * (basis - k)


def is_single(matrix: Any) -> bool:
    return getattr(matrix, "dtype", None) == np.float32


def _find(matrix: Any, settings: _EigshOptions, **changes: Any) -> _ScipyPairs:
    settings = dataclasses.replace(settings, **changes)
    result = run_job(SolveJob, matrix, settings)
    reached = float(result.residuals.max())
    if not settings.tol and result.status == "stalled" and is_linear_operator(matrix) and reached < _MOST_INEXACT:
        # SciPy never sees an operator's own errors. A second run is needed, since a stalled one has not been verified.
        settings = dataclasses.replace(settings, tol=10 * reached)
        warnings.warn(f"the operator's products are inexact, so tol={settings.tol:.1g} is used", RuntimeWarning, 3)
        result = run_job(SolveJob, matrix, settings)
    return _ScipyPairs.of(result, settings.tol)


def _both_ends(matrix: Any, settings: _EigshOptions) -> _ScipyPairs:
    """Half of the pairs from each end, and the odd one from the top."""
    if settings.checkpoint is not None:
        raise Unsupported('which="BE" takes two runs, which cannot share a checkpoint; ask for "LA" and "SA" in turn')
    if (shape := getattr(matrix, "shape", None)) and len(shape) == 2:
        settings.require_rows(shape[0])
    top = _find(matrix, settings, which="LA", k=math.ceil(settings.k / 2))
    settings.require_rows(len(top.vectors))
    if settings.k == 1:
        return top
    # Where the ends meet in a repeated value, another start gives other vectors of it.
    low = _find(matrix, settings, which="SA", k=settings.k // 2, seed=settings.seed + 1, start=None)
    values, vectors = np.append(top.values, low.values), np.hstack([top.vectors, low.vectors])
    failure = top.failure or low.failure
    if not failure and np.abs(top.vectors.T @ low.vectors).max() > _ROUNDINGS * EPSILON:
        vectors, triangle = np.linalg.qr(vectors)
        vectors *= np.copysign(1.0, triangle.diagonal())
    return _ScipyPairs(values, vectors, np.append(top.is_done, low.is_done), failure)


def _smallest(matrix: Any, settings: _EigshOptions) -> _ScipyPairs:
    """The smallest moduli of a semi-definite matrix, which lie at one end of its spectrum."""
    low = _find(matrix, settings, which="SA")
    lowest = float(low.values[0])
    rounding = _ROUNDINGS * (float(np.finfo(np.float32).eps) if is_single(matrix) else EPSILON)
    if not lowest < -rounding * abs(low.values[-1]):
        return low
    # Whether that value is negative or a rounded zero depends on the norm, which the other end shows.
    others = dataclasses.replace(settings, which="LA", checkpoint=None)
    highest = float(_find(matrix, others, k=1, tol=0.1, start=None).values[0])
    zero = rounding * max(-lowest, highest)
    if lowest >= -zero:
        return low
    if highest <= zero and (highest := float((top := _find(matrix, others)).values[0])) <= zero:
        return top
    raise Unsupported(
        f'which="SM" needs a semi-definite matrix, and this one is indefinite: its eigenvalues reach {lowest:.3g} '
        f"and {highest:.3g}. Those nearest zero then lie inside the spectrum; use SciPy's eigsh with sigma=0"
    )


@dataclass(frozen=True, kw_only=True)
class _SvdsOptions(SvdOptions):
    """`allowed_products` is what SciPy's `maxiter` comes to."""

    which: str = "LA"
    allowed_products: float | None = None

    def pass_limit(self, default: float) -> float:
        return (not self.max_passes and self.allowed_products) or super().pass_limit(default)


def svds(
    A: Any,
    k: int = 6,
    ncv: int | None = None,
    tol: float = 0,
    which: str = "LM",
    v0: Any = None,
    maxiter: int | None = None,
    return_singular_vectors: bool | str = True,
    solver: str = "arpack",
    rng: Any = None,
    options: None = None,
    *,
    random_state: Any = None,
    **keywords: Any,
) -> Any:
    """SciPy's call, order and exception, for anything that `svd` takes; `keywords` go to `svd`.

    Returns (u, s, vh) with the values rising. `tol=0` asks for rounding level, and `solver` makes no difference.
    Raises `ArpackNoConvergence` with the values and right vectors that did converge.
    """
    from scipy.sparse.linalg import ArpackNoConvergence

    from .decomposing import SvdJob

    which = str(which).upper()
    require_choice("which", which, ("LM", "SM"))
    require_choice("solver", str(solver).lower(), ("arpack", "lobpcg", "propack"))
    require_choice("return_singular_vectors", return_singular_vectors, (True, False, "u", "vh"))
    if options:
        raise Unsupported("options are for SciPy's own solvers; pass those of oocpi.svd as keywords")
    k, maxiter, ncv = scipy_counts(k, maxiter, ncv)
    if (state := random_state if rng is None else rng) is not None:
        is_legacy = isinstance(state, np.random.RandomState)
        keywords.setdefault(
            "seed", int(state.randint(2**31) if is_legacy else np.random.default_rng(state).integers(2**32))
        )
    if is_linear_operator(A) and is_single(A):
        tol = max(tol, SINGLE_TOLERANCE)
    allowed, end = allowed_products(k, ncv, maxiter), "LA" if which == "LM" else "SA"
    settings = _SvdsOptions(k=k, tol=max(tol, 0), which=end, start=v0, allowed_products=allowed, **keywords)
    result = cast(SvdResult, run_job(SvdJob, A, settings))
    values, is_done = result.singular_values[::-1].copy(), result.residuals[::-1] <= max(tol, ROUNDING_RESIDUAL)
    if which == "SM" and result.status == "stalled":
        is_done = result.residuals[::-1] <= max(tol, _SMALLEST_TOLERANCE)
    assert result.error_bounds is not None
    is_good = _is_good_for_scipy(result, result.singular_values, result.error_bounds)
    if not (is_good or (which == "SM" and result.status == "stalled" and is_done.all())):
        message = f"No convergence ({is_done.sum()}/{k} singular vectors converged): {result.reason}"
        raise ArpackNoConvergence(message, values[is_done], result.right_vectors[:, ::-1][:, is_done])
    if not return_singular_vectors:
        return values
    left = None if return_singular_vectors == "vh" else result.left_vectors[:, ::-1]
    right = None if return_singular_vectors == "u" else result.right_vectors[:, ::-1].T
    return left, values, right
