"""A stand-in for `scipy.sparse.linalg.eigsh`."""

from typing import Any

import numpy as np

from ..solvers.spectrum import WHICH
from ..storage.common.arguments import require_count
from ..storage.common.errors import InputError
from .solving import solve


class Unsupported(InputError, NotImplementedError):
    """SciPy takes this argument, and oocpi does not."""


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

    `tol=0` asks for rounding level, `maxiter` counts passes over the matrix, and `ncv` is ignored because
    the planner sizes the basis. Raises `ArpackNoConvergence` with the pairs that did converge.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator

    for name, value in (("M", M), ("sigma", sigma), ("Minv", Minv), ("OPinv", OPinv)):
        if value is not None:
            raise Unsupported(f"{name} is not supported: oocpi solves A x = λ x by products alone; use SciPy's eigsh")
    if mode != "normal" or which not in WHICH:
        raise Unsupported(f"which={which!r} with mode={mode!r} is not supported; use LM, LA or SA in normal mode")
    if isinstance(A, LinearOperator):
        raise Unsupported("a LinearOperator is not supported; pass the array, file or store behind it")
    require_count("maxiter", maxiter, 1)
    if rng is not None:
        options.setdefault("seed", int(np.random.default_rng(rng).integers(2**32)))
    result = solve(A, k=k, which=which, tol=tol, start=v0, max_passes=maxiter, **options)
    order = np.argsort(result.eigenvalues, kind="stable")
    if not result.converged:
        done = order[result.residuals[order] <= max(tol, 1e-13)]
        message = f"No convergence ({len(done)}/{k} eigenvectors converged): {result.reason}"
        raise ArpackNoConvergence(message, result.eigenvalues[done], result.eigenvectors[:, done])
    if return_eigenvectors:
        return result.eigenvalues[order], result.eigenvectors[:, order]
    # Without vectors, SciPy puts the best last.
    return result.eigenvalues[::-1].copy()
