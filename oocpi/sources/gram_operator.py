"""A matrix of any shape that is known only by its products, such as SciPy's `LinearOperator`."""

import contextlib
import math
from typing import Any, cast

import numpy as np

from ..core.arrays import Floats
from ..loaders.sources import Request
from ..matrix.bounds import SpectralBounds
from ..operators.gram.opened import OpenDataSource
from ..operators.gram.products import Between, Factor, unchanged
from ..operators.gram.standardisation import PanelKernel, Standardisation, StandardisedPanel
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Costs, Elsewhere, Workload
from ..solvers.spectrum import random_stream
from .gram import GRAM_BOUNDS
from .linear_operator import checked_product, describe_operator
from .protocol import Dimensions

_STREAM = 7
# The most by which y·Ax and x·Aᵀy may differ, as a share of their usual size.
_MISMATCH = 1e-3


class OperatorDataSource:
    """Its major axis is its longer side, in one block. Vectors go to it singly and flat."""

    def __init__(self, source: Any, request: Request) -> None:
        self._source, self._request, self._unit = source, request, 1.0
        shape = tuple(map(int, source.shape))
        describe_operator(request)
        request.declare(shape)
        if np.dtype(getattr(source, "dtype", None)).kind == "c":
            raise request.error("is a complex operator, and oocpi takes real ones; use SciPy's svds")
        self.by_columns, self.minor_size = shape[1] > shape[0], min(shape)
        self.dimensions = Dimensions("operator", max(shape), self.minor_size, max(shape))
        self.bounds = np.array([0, max(shape)])

    def workload(self, on_long_side: bool) -> Workload:
        if on_long_side:
            raise self._request.error("is an operator, which has no blocks for a partial method to draw; use davidson")
        return Workload(Elsewhere(np.array([0, self.minor_size])), GRAM_BOUNDS, costs=Costs(each_vector=1.0))

    def is_better_formed(self, count: int) -> bool:
        return False

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenDataSource:
        """One product each way checks that the two belong together, and finds the scale."""
        self._monitor, rng = monitor, random_stream(0, _STREAM)
        x, y = rng.standard_normal(self.minor_size), rng.standard_normal(self.dimensions.major_size)
        image, back = self._multiply(x, True), self._multiply(y, False)
        peak = max(float(np.abs(image).max()), float(np.abs(back).max()))
        self._unit = math.ldexp(1.0, min(-math.frexp(peak)[1], 1022))
        image, back = image * self._unit, back * self._unit
        total = float(image @ image + back @ back) / 2
        if abs(y @ image - x @ back) > _MISMATCH * math.sqrt(total):
            raise self._request.error("has an rmatvec that is not the transpose of its matvec; check both")
        spectral_bounds = SpectralBounds(False, total / self.minor_size, 0.0, math.inf)
        identity = f"{peak:.5e} {y @ image:.5e}"
        standardisation = Standardisation(features_are_major=self.by_columns, unit=self._unit)
        return OpenDataSource(cast(Factor, self), self, standardisation, spectral_bounds, total, 0.0, identity)

    def gram(self, x: Floats, out: Floats) -> None:
        self.sweep(x, unchanged, out)

    def sweep(self, x: Floats | None, between: Between, out: Floats | None) -> None:
        images = np.empty((0 if x is None else len(x), self.dimensions.major_size))
        for number, vector in enumerate(() if x is None else x):
            self._monitor.watch(number, len(images))
            images[number] = self._multiply(vector, True)
        images = between(StandardisedPanel(0, self.dimensions.major_size, cast(PanelKernel, None)), images.T).T
        if out is not None:
            for vector, product in zip(images, out, strict=True):
                product[:] = self._multiply(vector, False)
        self._monitor.counters.passes += 1

    def _multiply(self, vector: Floats, forward: bool) -> Floats:
        name = "matvec" if forward != self.by_columns else "rmatvec"
        size = self.dimensions.major_size if forward else self.minor_size
        try:
            product = checked_product(self._source, name, vector.copy(), size, self._request)
        except NotImplementedError as error:
            raise self._request.error(f"is an operator without {name}, and an SVD needs both products") from error
        return np.multiply(product, self._unit, dtype=np.float64)
