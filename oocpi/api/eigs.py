"""A stand-in for `eigs` of `scipy.sparse.linalg`."""

import warnings
from typing import Any

import numpy as np

from ..sources.linear_operator import is_linear_operator
from .driver import run_job
from .general import GeneralJob
from .scipy_interface import (
    ROUNDING_RESIDUAL,
    SINGLE_TOLERANCE,
    ScipyOptions,
    Unsupported,
    allowed_products,
    is_single,
    scipy_counts,
)

# SciPy's products do not include the search for missed values.
_ROUNDS = 2


def eigs(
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
    OPpart: None = None,
    rng: Any = None,
    **options: Any,
) -> Any:
    """SciPy's call and exception, for any real square matrix that `solve` takes; `options` go to `solve`.

    Values and vectors are complex, and come best first. `tol=0` asks for rounding level. Values with few digits come
    with a warning. Raises `ArpackNoConvergence` with the pairs that did converge.
    """
    from scipy.sparse.linalg import ArpackNoConvergence

    for name, value in (("M", M), ("sigma", sigma), ("Minv", Minv), ("OPinv", OPinv), ("OPpart", OPpart)):
        if value is not None:
            raise Unsupported(f"{name} is not supported: oocpi solves A x = λ x by products alone; use SciPy's eigs")
    if which not in ("LM", "LR", "SR"):
        raise Unsupported(f"which={which!r} is not supported; use LM, LR or SR")
    k, maxiter, ncv = scipy_counts(k, maxiter, ncv)
    if rng is not None:
        options.setdefault("seed", int(np.random.default_rng(rng).integers(2**32)))
    if isinstance(A, np.ndarray) and A.ndim == 2 and k > len(A):
        warnings.warn(f"k is above the {len(A)} rows of the matrix; all pairs are returned", RuntimeWarning, 2)
        k = len(A)
    tol = max(tol, SINGLE_TOLERANCE if is_linear_operator(A) and is_single(A) else 0)
    allowed = allowed_products(k, ncv, maxiter)
    settings = ScipyOptions(
        general=True, k=k, which=which, tol=tol, start=v0, allowed_products=allowed and _ROUNDS * allowed, **options
    )
    result = run_job(GeneralJob, A, settings)
    values, vectors = result.eigenvalues.astype(complex), result.eigenvectors
    if result.status == "imprecise":
        warnings.warn(result.reason, RuntimeWarning, 2)
    elif not result.converged:
        done = result.residuals <= max(tol, ROUNDING_RESIDUAL)
        message = f"No convergence ({done.sum()}/{k} eigenvectors converged): {result.reason}"
        raise ArpackNoConvergence(message, values[done], vectors[:, done].astype(complex))
    return (values, vectors.astype(complex, copy=False)) if return_eigenvectors else values
