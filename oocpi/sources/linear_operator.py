"""A matrix that is known only by its products, such as SciPy's `LinearOperator`."""

import contextlib
import math
import os
from typing import Any

import numpy as np

from ..core.arrays import Array, Floats, bytes_of
from ..core.blas import blas_threads, limit_blas
from ..loaders.sources import Request
from ..matrix.bounds import SpectralBounds
from ..operators.protocols import Monitor, Scale, WholeProducts
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Costs, Elsewhere, Workload
from ..solvers.protocol import Solver
from ..solvers.spectrum import random_stream
from .protocol import OpenSource
from .reading import refuse_reading_flags

_STREAM, _TEST_VECTORS = 7, 3
# The most that ‖A − Aᵀ‖ may be of ‖A‖, in Frobenius's norm. Operators that solve a system inside are this inexact.
# A smaller fault cannot pass for an answer, since residuals come from the operator's own products.
_ASYMMETRY = 1e-4
# The test vectors with their products, or the copies that one product takes.
_VECTORS = 2 * _TEST_VECTORS + 2


def is_linear_operator(source: Any) -> bool:
    """As for SciPy, anything with `shape` and `matvec`. An open store has those too, and is better read as a store."""
    return hasattr(source, "matvec") and hasattr(source, "shape") and not isinstance(source, os.PathLike)


def describe_operator(request: Request) -> None:
    refuse_reading_flags(request.options, "an operator has no entries to read", "drop it")
    request.description.kind = "a linear operator"


def checked_product(source: Any, name: str, vector: Floats, size: int, request: Request) -> Array:
    """The `size` numbers that the operator's method `name` gives for `vector`, which it is free to overwrite."""
    product = np.asarray(getattr(source, name, _undefined)(vector))
    if product.size != size:
        raise request.error(f"gave {product.size} numbers for a vector of {len(vector)}, not {size}; check its {name}")
    if product.dtype.kind not in "biuf":
        raise request.error(f"gave a product of type {product.dtype}; oocpi needs real numbers")
    if not np.isfinite(product).all():
        raise request.error(f"gave NaN or infinity for a finite vector; check its {name}")
    return product.ravel()


def _undefined(vector: Floats) -> Floats:
    raise NotImplementedError


class ProductOperator(WholeProducts):
    """One block, of which nothing is known. Vectors go to `matvec` singly and flat, as SciPy's eigsh sends them."""

    def __init__(self, source: Any, request: Request, monitor: Monitor) -> None:
        self._source, self._request, self._monitor = source, request, monitor
        self.bounds = np.array([0, source.shape[0]])
        self.scale, self.spectral_bounds = Scale(), SpectralBounds(False, 0.0, -math.inf, math.inf)
        # The solver restricts BLAS for its own sake, and the caller's code must not pay for that.
        self._threads = blas_threads()

    def product(self, x: Floats, out: Floats) -> None:
        for number, vector in enumerate(x):
            self._monitor.watch(number, len(x))
            scaled = vector * self.scale.before
            with limit_blas(self._threads):
                product = checked_product(self._source, "matvec", scaled, len(vector), self._request)
            np.multiply(product, self.scale.after, out=out[number], dtype=np.float64)
        self._monitor.counters.passes += 1

    def survey(self) -> str:
        """Check the symmetry and learn the scale, in one pass. Returns what tells this operator from others."""
        rows = int(self.bounds[-1])
        vectors = random_stream(0, _STREAM).standard_normal((_TEST_VECTORS, rows))
        vectors /= math.sqrt(rows)
        self.product(vectors, products := np.empty_like(vectors))
        peak = max(float(products.max()), -float(products.min()))
        products /= peak or 1.0
        # For such vectors ‖Ax‖ is about ‖A‖_F / √N, and xᵀ(A − Aᵀ)y about ‖A − Aᵀ‖_F / N.
        forms, size = vectors @ products.T, float(np.linalg.norm(products) / np.linalg.norm(vectors))
        asymmetry = float(np.abs(forms - forms.T).max()) * math.sqrt(rows) / (size or 1.0)
        if asymmetry > _ASYMMETRY:
            raise self._request.error(
                f"is not symmetric: x·Ay and y·Ax differ by {asymmetry:.1g} of their size for random x and y. "
                "Pass (A + A.T) / 2, or use `general=True` or `oocpi.svds`"
            )
        spectral_bounds = SpectralBounds(False, size * peak, -math.inf, math.inf)
        self.scale = Scale.of(spectral_bounds)
        self.spectral_bounds = self.scale.applied(spectral_bounds)
        # Few digits, since an operator's own sums may depend on timing.
        return " ".join([str(rows), *(f"{number:.5e}" for number in (peak, *forms.diagonal()))])


class OperatorSource:
    def __init__(self, source: Any, solver: Solver, request: Request) -> None:
        describe_operator(request)
        self._source, self._solver, self._request = source, solver, request
        shape = tuple(source.shape)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise request.error(f"is an operator of shape {shape}, and eigenvalues need a square one; see `oocpi.svds`")
        if np.dtype(getattr(source, "dtype", None)).kind == "c":
            raise request.error("is a complex operator, and oocpi solves real symmetric ones; use SciPy's eigsh")
        if solver.is_sampled:
            raise request.error(
                "is an operator, which has no blocks for a partial method to draw; use davidson or power"
            )

    def allocate(self, saved: Configuration | None) -> Allocation:
        rows = int(self._source.shape[0])
        # Each vector is a call of its own, so a block of vectors gains nothing.
        workload = Workload(
            Elsewhere(np.array([0, rows])), None, bytes_of(rows * _VECTORS), costs=Costs(each_vector=1.0)
        )
        return allocate_budget(workload, self._solver.memory_model(rows, None), self._request.budget, 1, saved)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSource:
        operator = ProductOperator(self._source, self._request, monitor)
        identity = operator.survey()
        return OpenSource(operator, operator.scale, identity)

    def labels(self) -> None:
        return None
