"""The public job `project`."""

import contextlib
import dataclasses
import inspect
import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..core.blas import limit_blas
from ..core.errors import BudgetError
from ..core.mapped import gather
from ..core.sizes import ceil_div
from ..engine.loop import Engine
from ..engine.options import RunOptions
from ..loaders.data import Data
from ..loaders.sources import Request
from ..operators.gram.standardisation import Standardisation
from ..planning.resources import peak_memory
from ..sources.data_choice import find_data
from ..sources.gram import PanelData
from ..sources.gram_plan import DataAllocation, projecting_layout
from ..storage.remote import is_url
from ..storage.sorting import RUN
from .decomposition_options import ProjectOptions
from .decompositions import Projection
from .jobs import begin_job, scratch_for
from .matching import Matching, match_features, swapped_alleles
from .model import Model, open_model
from .refusals import naming_enough
from .sides import Sides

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
    if unknown := set(options) - set(inspect.signature(ProjectOptions).parameters):
        raise TypeError(f"project() got an unexpected keyword argument {min(unknown)!r}")
    started, settings = time.perf_counter(), ProjectOptions(**options)

    def plan(**changes: Any) -> None:
        with contextlib.ExitStack() as cleanup:
            request = begin_job(
                source, dataclasses.replace(settings, **changes), cleanup, lambda: scratch_for(source, settings)
            )
            known = open_model(model, cleanup)
            _plan(*_match(known, source, settings, request), known, request)

    with contextlib.ExitStack() as cleanup, limit_blas(1):
        request = begin_job(source, settings, cleanup, lambda: scratch_for(source, settings), is_url(source))
        cleanup.enter_context(naming_enough(source, request.budget, plan))
        known = open_model(model, cleanup)
        count = len(known.values["singular_values"])
        data, sides, matching = _match(known, source, settings, request)
        line = request.announce(request.description.of_data(sides.samples, known.features, bool(settings.transpose)))
        matching = dataclasses.replace(matching, swapped=swapped_alleles(known, sides, matching, request))
        planned, folder = _plan(data, sides, matching, known, request)
        mean, scale = (
            gather((run for _, run in vector), (known.features,), folder)
            for vector in (
                matching.vector(known.runs("mean"), lambda mean: 2 - mean),
                matching.vector(known.runs("scale"), np.positive),
            )
        )
        panels = PanelData(data, Standardisation(sides.along, True, True, matching.kept, mean=mean, deviation=scale))
        engine = Engine(RunOptions(listener=settings.listener), 1, started)
        reading = cleanup.enter_context(contextlib.ExitStack())
        passes = planned.final_pass.passes(panels.unseen(planned.layout, engine, reading), settings.scratch)
        components = passes.new_long() if sides.along else passes.new_short()
        runs = known.runs("components")
        for number in range(count):
            for start, run in matching.vector(itertools.islice(runs, ceil_div(known.features, RUN)), np.negative):
                components.write(start, run[:, None], number)
        del matching
        with np.errstate(all="ignore"):
            scores = passes.backward(components, passes.new_short()) if sides.along else passes.forward(components)
        reading.close()
        del passes
        if not all(np.isfinite(scores.read(*run)).all() for run in scores.runs()):
            panels.require_finite(planned.layout, engine)
            raise request.error("has scores beyond the range of a 64-bit float; check its units")
    return Projection(
        source=line,
        shape=(sides.samples, known.features),
        labels=sides.labels,
        families=sides.pedigree.families if sides.pedigree else None,
        passes=round(engine.counters.passes, 9),
        bytes_read=engine.counters.bytes_read,
        peak_memory=peak_memory(),
        seconds=time.perf_counter() - started,
        plan=planned.layout.plan,
        _tables={"scores": scores},
        **known.values,
    )


def _match(known: Model, source: Any, settings: ProjectOptions, request: Request) -> tuple[Data, Sides, Matching]:
    request.preferred_dataset = known.dataset
    data, _ = find_data(source, request, len(known.values["singular_values"]))
    _check_dataset(known.dataset, request)
    sides = Sides.of(data, settings.transpose)
    return data, sides, match_features(known, sides, request)


def _plan(
    data: Data, sides: Sides, matching: Matching, known: Model, request: Request
) -> tuple[DataAllocation, Path | None]:
    """With the folder for the means and scales, if they do not fit. Features that are lines use a block's at a time."""
    count = len(known.values["singular_values"])
    standardisation = Standardisation(sides.along, True, True, matching.kept, mean=np.zeros(0))
    try:
        return projecting_layout(
            PanelData(data, standardisation, held=_FEATURE_BYTES * known.features), count, request
        ), None
    except BudgetError:
        if not standardisation.along:
            raise
    return projecting_layout(PanelData(data, standardisation), count, request), request.place()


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
