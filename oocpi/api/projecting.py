"""The job `project`."""

import contextlib
import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.errors import BudgetError
from ..core.mapped import gather
from ..core.sizes import ceil_div
from ..loaders.sources import Expectation, Request
from ..matrix.matrix import COLUMNS
from ..matrix.views import Select
from ..operators.gram.standardisation import Standardisation
from ..planning.plan import Plan
from ..planning.protocols import Configuration
from ..sources.data import DataQuery, read_samples
from ..sources.gram import PanelDataSource
from ..sources.gram_plan import allocate_projection
from ..storage.sorting import RUN
from .driver import Driver, Job, run_job
from .matching import match_features, swapped_alleles
from .model import open_model
from .options import ProjectOptions, parse_options
from .results import Projection

# Bytes for each feature: its mean and scale, and what standardising derives from them.
_FEATURE_BYTES = 64
# AnnData's other matrices of the same cells. X may hold the same kind of values as one of them, or quite another.
_BESIDE_X = ("layers/", "raw/", "raw.", "obsm/")
# What AnnData, and Cell Ranger and loom, call their main matrix.
_MAIN = {"X", "matrix"}


def project(model: Any, source: Any, **options: Any) -> Projection:
    """The scores of new samples. `model` is what `pca` returned, or the .npz or .h5 that it was saved to.

    Features are matched by name where both sides have names, and must otherwise be the same in number and order.
    Unless `dataset` is given, a file with several matrices gives the one that the model was fitted on.
    """
    return run_job(ProjectJob, source, parse_options("project", ProjectOptions, options | {"model": model}))


class ProjectJob(Job[Projection]):
    options_type, result_type = ProjectOptions, Projection
    has_serial_blas = True

    def __init__(self, source: Any, options: ProjectOptions, request: Request) -> None:
        self._options, self._request = options, request
        self._model = model = open_model(options.model, request.cleanup)
        self._count = len(model.values["singular_values"])
        request.expected = Expectation(are_features_chosen=True, dataset=model.dataset)
        self._matrix = read_samples(source, request, DataQuery(count=self._count, transpose=bool(options.transpose)))
        self._features_are_major = self._matrix.major_axis == COLUMNS
        _check_dataset(model.dataset, request)
        self._matching = match_features(model, self._matrix, request)

    def describe(self) -> str:
        shape = self._matrix.shape[0], self._model.features
        return self._request.description.of_data(*shape, bool(self._options.transpose))

    def _panels(self, mean: Floats, scale: Floats | None = None, held: int = 0) -> PanelDataSource:
        kept = self._matching.kept
        matrix = self._matrix if kept is None else self._matrix.viewed(Select(COLUMNS, kept))
        standardisation = Standardisation(self._features_are_major, True, True, mean=mean, deviation=scale)
        return PanelDataSource(matrix, standardisation, held=held)

    def plan(self, saved: Configuration | None) -> Plan:
        """Means and scales that do not fit go to disk if features are the major axis: a block needs only its own."""
        request, held = self._request, _FEATURE_BYTES * self._model.features
        self._folder: Path | None = None
        try:
            self._planned = allocate_projection(self._panels(np.zeros(0), held=held), self._count, request)
        except BudgetError:
            if not self._features_are_major:
                raise
            self._planned = allocate_projection(self._panels(np.zeros(0)), self._count, request)
            self._folder = request.place()
        return self._planned.allocation.plan

    def default_pass_limit(self) -> float:
        return 1

    def run(self, driver: Driver) -> None:
        model, features_are_major, allocation = self._model, self._features_are_major, self._planned.allocation
        swapped = swapped_alleles(model, self._matrix, self._matching, self._request)
        matching = dataclasses.replace(self._matching, swapped=swapped)
        mean, scale = (
            gather((run for _, run in matching.vector(model.runs(name), if_swapped)), (model.features,), self._folder)
            for name, if_swapped in (("mean", lambda mean: 2 - mean), ("scale", np.positive))
        )
        panels = self._panels(mean, scale)
        with contextlib.ExitStack() as buffers:
            reader = panels.unseen(allocation, driver.engine, buffers)
            passes = self._planned.final_pass.passes(reader, self._options.scratch)
            components = passes.new_long() if features_are_major else passes.new_short()
            runs = model.runs("components")
            for number in range(self._count):
                for start, run in matching.vector(itertools.islice(runs, ceil_div(model.features, RUN)), np.negative):
                    components.write(start, run[:, None], number)
            del matching, swapped, self._matching
            with np.errstate(all="ignore"):
                if features_are_major:
                    self._scores = passes.backward(components, passes.new_short())
                else:
                    self._scores = passes.forward(components)
        del passes, reader
        if not all(np.isfinite(self._scores.read(*run)).all() for run in self._scores.runs()):
            panels.require_finite(allocation, driver.engine)
            raise self._request.error("has scores beyond the range of a 64-bit float; check its units")

    def result(self, driver: Driver) -> Projection:
        matrix = self._matrix
        values: dict[str, Any] = self._model.values
        return Projection(
            shape=(matrix.shape[0], self._model.features),
            labels=matrix.labels,
            families=matrix.pedigree.families if matrix.pedigree else None,
            _tables={"scores": self._scores},
            **values,
            **driver.report(),
        )


def _check_dataset(fitted: str | None, request: Request) -> None:
    """For a file that lacks the model's matrix, and so has given the one that it gives by default."""
    read = request.description.variable
    if request.options.dataset is not None or read is None or fitted in (None, read) or {fitted, read} <= _MAIN:
        return
    if request.description.is_store and (fitted != "X" or read.startswith(_BESIDE_X)):
        request.warn(
            f"the model was fitted on {fitted}, and {request.name} was converted from {read}; "
            f"if those differ in kind, convert again with --dataset {fitted}"
        )
    if request.description.is_store or fitted == "X":
        return
    if read == "X" and str(fitted).startswith(_BESIDE_X):
        raise request.error(
            f"has no {fitted}, on which the model was fitted; if X holds values of that kind, add --dataset X"
        )
    request.warn(f"the model was fitted on {fitted}, which {request.name} lacks; {read} is read instead (--dataset)")
