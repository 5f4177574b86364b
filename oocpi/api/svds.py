"""A stand-in for `scipy.sparse.linalg.svds`."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..core.arguments import require_choice
from ..sources.linear_operator import is_linear_operator
from .decomposing import SvdJob
from .driver import run_job
from .options import SvdOptions
from .results import SvdResult
from .scipy_interface import (
    ROUNDING_RESIDUAL,
    SINGLE_TOLERANCE,
    Unsupported,
    allowed_products,
    counts,
    is_good_for_scipy,
    is_single,
)

# The smallest values come from the Gram matrix alone, and count as found at this residual.
_SMALLEST_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class _ScipyOptions(SvdOptions):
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

    which = str(which).upper()
    require_choice("which", which, ("LM", "SM"))
    require_choice("solver", str(solver).lower(), ("arpack", "lobpcg", "propack"))
    require_choice("return_singular_vectors", return_singular_vectors, (True, False, "u", "vh"))
    if options:
        raise Unsupported("options are for SciPy's own solvers; pass those of oocpi.svd as keywords")
    k, maxiter, ncv = counts(k, maxiter, ncv)
    if (state := random_state if rng is None else rng) is not None:
        is_legacy = isinstance(state, np.random.RandomState)
        keywords.setdefault(
            "seed", int(state.randint(2**31) if is_legacy else np.random.default_rng(state).integers(2**32))
        )
    if is_linear_operator(A) and is_single(A):
        tol = max(tol, SINGLE_TOLERANCE)
    allowed, end = allowed_products(k, ncv, maxiter), "LA" if which == "LM" else "SA"
    settings = _ScipyOptions(k=k, tol=max(tol, 0), which=end, start=v0, allowed_products=allowed, **keywords)
    result = cast(SvdResult, run_job(SvdJob, A, settings))
    values, is_done = result.singular_values[::-1].copy(), result.residuals[::-1] <= max(tol, ROUNDING_RESIDUAL)
    if which == "SM" and result.status == "stalled":
        is_done = result.residuals[::-1] <= max(tol, _SMALLEST_TOLERANCE)
    assert result.error_bounds is not None
    is_good = is_good_for_scipy(result, result.singular_values, result.error_bounds)
    if not (is_good or (which == "SM" and result.status == "stalled" and is_done.all())):
        message = f"No convergence ({is_done.sum()}/{k} singular vectors converged): {result.reason}"
        raise ArpackNoConvergence(message, values[is_done], result.right_vectors[:, ::-1][:, is_done])
    if not return_singular_vectors:
        return values
    left = None if return_singular_vectors == "vh" else result.left_vectors[:, ::-1]
    right = None if return_singular_vectors == "u" else result.right_vectors[:, ::-1].T
    return left, values, right
