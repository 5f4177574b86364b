"""The public job `project`."""

import contextlib
import inspect
import time
from typing import Any

import numpy as np

from ...engine.loop import Engine
from ...engine.options import RunOptions
from ...operators.gram.standard import Standard
from ...planning.blas import limit_blas
from ...planning.resources import peak_memory
from ...sources.general.choice import find_data
from ...sources.general.layout import projecting_layout
from ...sources.general.panels import PanelData
from ...storage.remote import is_url
from ..jobs import begin_job, scratch_for
from .model import matched_features, open_model, swapped_alleles
from .options import ProjectOptions
from .results import Projection
from .subject import Sides

# Bytes for each feature: the means and scales in two orders, the places, a component, and the hashes of names.
_FEATURE_BYTES = 112


def project(model: Any, source: Any, **options: Any) -> Projection:
    """The scores of new samples. `model` is what `pca` returned, or the .npz or .h5 that it was saved to.

    Features are matched by name where both sides have names, and must otherwise be the same in number and order.
    """
    if unknown := set(options) - set(inspect.signature(ProjectOptions).parameters):
        raise TypeError(f"project() got an unexpected keyword argument {min(unknown)!r}")
    started, settings = time.perf_counter(), ProjectOptions(**options)
    with contextlib.ExitStack() as cleanup, limit_blas(1):
        request = begin_job(source, settings, cleanup, lambda: scratch_for(source, settings), is_url(source))
        known = open_model(model, cleanup)
        count = len(known.values["singular_values"])
        data, _ = find_data(source, request, count)
        sides = Sides.of(data, settings.transpose)
        names = sum(2 * len(getattr(labels, "data", ())) for labels in (known.names, known.alleles))
        held = _FEATURE_BYTES * max(sides.features, len(known.mean)) + names
        request.require(data.held + held, f"for a model of {len(known.mean):,} features")
        places = matched_features(known, sides, request)
        line = request.announce(request.description.of_data(sides.samples, len(places), bool(settings.transpose)))
        swapped, order = swapped_alleles(known, sides, places, request), np.argsort(places)
        kept = None if len(places) == sides.features else np.bincount(places, minlength=sides.features) > 0
        mean = np.where(swapped, 2 - known.mean, known.mean)[order]
        standard = Standard(sides.along, True, True, kept, mean=mean, deviation=known.scale[order])
        panels = PanelData(data, standard, held=held)
        planned = projecting_layout(panels, count, request)
        engine = Engine(RunOptions(listener=settings.listener), 1, started)
        reading = cleanup.enter_context(contextlib.ExitStack())
        passes = planned.closing.passes(panels.unseen(planned.layout, engine, reading), settings.scratch)
        components = passes.new_long() if sides.along else passes.new_short()
        for number, component in enumerate(known.components()):
            components.take(np.where(swapped, -component, component)[None, order], number)
        with np.errstate(all="ignore"):
            scores = passes.backward(components, passes.new_short()) if sides.along else passes.forward(components)
        reading.close()
        del passes
        if not all(np.isfinite(scores.read(*run)).all() for run in scores.runs()):
            panels.require_finite(planned.layout, engine)
            raise request.error("has scores beyond the range of a 64-bit float; check its units")
    return Projection(
        source=line,
        shape=(sides.samples, len(places)),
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
