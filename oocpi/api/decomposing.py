"""The public jobs `svd` and `pca`."""

import contextlib
import dataclasses
import time
from typing import Any, cast

import numpy as np

from ..core.arrays import Floats
from ..core.blas import limit_blas
from ..engine.loop import Engine
from ..linalg.disk_array import DiskArray
from ..operators.gram.standardisation import Standardisation
from ..planning.plan import Plan
from ..planning.resources import peak_memory, vector_folder
from ..sources.features import kept_labels
from ..sources.gram_plan import DataAllocation
from ..storage.checksums import checksum
from .causes import why_imprecise
from .decomposition_options import PcaOptions, SvdOptions
from .decompositions import Decomposition, PcaResult, SvdResult
from .jobs import open_checkpoint, warn_of_scratch
from .options import taking
from .remarks import note_digits
from .result import Interrupted
from .searching import Decomposer, Found, plan_search, solver_for
from .signs import tie_widths
from .subject import Subject, find_subject


@taking(SvdOptions)
def svd(source: Any, options: SvdOptions) -> SvdResult:
    """The leading singular triplets of a store, a file that `convert` reads, an array or a linear operator.

    The arguments are those of `solve`, with `transpose` and `features`. docs/svd.md describes them.
    """
    return cast(SvdResult, decompose(source, options))


@taking(PcaOptions)
def pca(source: Any, options: PcaOptions) -> PcaResult:
    """The leading principal components of a matrix whose rows are samples. Sparse data stays sparse.

    The arguments are those of `svd`, with `scale`. docs/svd.md describes them.
    """
    return cast(PcaResult, decompose(source, options))


def plan_decomposition(source: Any, options: SvdOptions) -> Plan:
    with contextlib.ExitStack() as cleanup:
        subject = find_subject(source, options, cleanup)
        _announce(subject, options)
        plan = _shown(plan_search(subject, options.fitted(subject.shape), None), subject)
        warn_of_scratch(plan, options, subject.request)
        return plan


def _announce(subject: Subject, options: SvdOptions) -> str:
    request = subject.request
    return request.announce(request.description.of_data(*subject.shape, bool(options.transpose)))


def _shown(planned: DataAllocation, subject: Subject) -> Plan:
    """The plan, with the data's rows and not the Gram matrix's."""
    return dataclasses.replace(planned.layout.plan, rows=subject.shape[0])


def decompose(source: Any, options: SvdOptions) -> Decomposition:
    started = time.perf_counter()
    checkpoint = open_checkpoint(source, options)
    # The threads are the threads, and each calls BLAS on a block of its own.
    with contextlib.ExitStack() as cleanup, limit_blas(1):
        subject = find_subject(source, options, cleanup)
        line, options = _announce(subject, options), options.fitted(subject.shape)
        if checkpoint:
            checkpoint.require_same(_signature(subject))
        planned = plan_search(subject, options, checkpoint.configuration if checkpoint else None)
        if size := planned.layout.plan.scratch_bytes:
            vector_folder(options.scratch, size)
        engine = Engine(options, solver_for(options).default_pass_limit, started)
        opened = subject.source.open(planned.layout, engine, cleanup)
        if checkpoint:
            blocks = f"{checksum(opened.factor.bounds):016x}" if options.is_sampled else None
            checkpoint.require_same({"matrix": opened.identity, "blocks": blocks})
            checkpoint.configuration = planned.layout.configuration
        decomposer = Decomposer(subject, options, planned, opened, engine)
        found = decomposer.run(checkpoint)
        standardisation, total, steps, cluster = opened.standardisation, opened.total, decomposer.steps, opened.report()
        remainders = decomposer.remainders
        del decomposer, opened
    sides, counters = subject.sides, engine.counters
    # This looks at the vectors while they still have unit length.
    reason = why_imprecise(found, subject, options) if found.status.name == "imprecise" else found.status.reason
    fields = _findings(subject, options, found, standardisation, total)
    if isinstance(options, PcaOptions) and fields["_tables"]:
        _shift_to_rounded_means(fields["_tables"], remainders, standardisation)
    result = (PcaResult if isinstance(options, PcaOptions) else SvdResult)(
        source=line,
        dataset=subject.request.description.variable,
        shape=subject.shape,
        labels=sides.labels,
        column_labels=kept_labels(sides.feature_labels, subject.kept),
        feature_mask=subject.kept,
        features_reordered=subject.is_reordered,
        status=found.status.name,
        reason=reason,
        method=planned.layout.plan.method,
        steps=steps,
        passes=round(counters.passes, 9),
        bytes_read=counters.bytes_read,
        peak_memory=peak_memory(),
        seconds=time.perf_counter() - started,
        history=engine.history,
        plan=_shown(planned, subject),
        cluster=cluster,
        **fields,
    )
    if result.status == "interrupted":
        raise Interrupted(cast(Any, result))
    return result


def _signature(subject: Subject) -> dict[str, Any]:
    kept, pedigree = subject.kept, subject.sides.pedigree
    return {
        "shape": subject.shape,
        "features": None if kept is None else f"{checksum(kept):016x}",
        "founders": pedigree and f"{checksum(pedigree.founders):016x}",
        "vectors over the": "samples" if subject.sides.along else "features",
    }


def _findings(
    subject: Subject, options: SvdOptions, found: Found, standardisation: Standardisation, total: float
) -> dict[str, Any]:
    """The fields of the result that come from the triplets, in the data's own units."""
    (samples, features), pedigree, is_pca = subject.shape, subject.sides.pedigree, isinstance(options, PcaOptions)
    with np.errstate(over="ignore"):
        values = found.values if standardisation.scale else found.values / standardisation.unit
        variances = values * (values / max(samples - 1, 1))
    if np.isinf(variances if is_pca else values).any():
        raise subject.request.error("has components beyond the range of a 64-bit float; scale it down")
    fields: dict[str, Any] = {"singular_values": values, "_tables": {}}
    fields |= {name: np.full(len(values), np.nan) for name in ("residuals", "error_bounds")}
    if is_pca:
        fields |= {"explained_variance": variances, "explained_variance_ratio": found.values**2 / (total or 1.0)}
    if is_pca and pedigree:
        alleles = kept_labels(pedigree.alleles, subject.kept)
        fields |= {"eigenvalues": values**2 / features, "families": pedigree.families, "alleles": alleles}
    if not (found.triplets and found.accuracy and found.errors):
        return fields
    triplets, is_zero = found.triplets, found.errors.is_zero | (found.values == 0)
    residuals = fields["residuals"] = triplets.errors / np.where(is_zero, found.accuracy.norm or 1.0, found.values)
    with np.errstate(over="ignore"):
        bounds = found.errors.bounds if standardisation.scale else found.errors.bounds / standardisation.unit
        divisor = features if "eigenvalues" in fields else max(samples - 1, 1)
        fields["error_bounds"] = bounds * ((2 * values + bounds) / divisor) if is_pca else bounds
    if found.status.name == "converged":
        noun = "eigenvalue" if "eigenvalues" in fields else "variance" if is_pca else "singular value"
        shown = fields.get("eigenvalues", variances if is_pca else values)
        note_digits(noun, shown, fields["error_bounds"], residuals, options.tol, subject.request)
    left, right = (triplets.short, triplets.long) if subject.sides.along else (triplets.long, triplets.short)
    signs = _signs(right, tie_widths(found.values, residuals))
    right.mix(signs)
    left.mix(signs * values if is_pca else signs)
    if is_pca:
        mean, scale = _standardising(found, standardisation)
        fields["_tables"] = {"scores": left, "components": right, "mean": mean, "scale": scale}
    else:
        fields["_tables"] = {"left_vectors": left, "right_vectors": right}
    return fields


def _shift_to_rounded_means(
    tables: dict[str, DiskArray], remainders: DiskArray | None, standardisation: Standardisation
) -> None:
    """The model can hold only rounded means, and its scores must be those that `project` gives with them."""
    if standardisation.remainder is not None:
        (remainders := DiskArray(len(standardisation.remainder), 1)).take(standardisation.remainder[None])
    if remainders is None:
        return
    scores, components, scale = (tables[name] for name in ("scores", "components", "scale"))
    shift = sum((remainders.read(*run) / scale.read(*run)).T @ components.read(*run) for run in components.runs())
    for start, stop in scores.runs():
        scores.write(start, scores.read(start, stop) + shift / standardisation.unit)


def _signs(vectors: DiskArray, ties: Floats) -> Floats:
    """`stable_sign` of each vector, from two looks at runs of their rows."""
    peaks, signs = np.zeros((2, vectors.count))
    for run in vectors.runs():
        peaks = np.maximum(peaks, np.abs(vectors.read(*run)).max(axis=0))
    for run in vectors.runs():
        rows = vectors.read(*run)
        tied = np.abs(rows) >= (1 - ties) * peaks
        first = rows[tied.argmax(axis=0), np.arange(vectors.count)]
        signs = np.where((signs == 0) & tied.any(axis=0), np.where(first < 0, -1.0, 1.0), signs)
    return signs


def _standardising(found: Found, standardisation: Standardisation) -> tuple[DiskArray, DiskArray]:
    """What was taken off each feature, and what it was divided by."""
    if found.statistics:
        mean, scale = found.statistics
    else:
        assert standardisation.mean is not None
        assert standardisation.deviation is not None
        mean, scale = DiskArray(len(standardisation.mean), 1), DiskArray(len(standardisation.mean), 1)
        mean.take(standardisation.mean[None])
        scale.take(standardisation.deviation[None])
    for start, stop in mean.runs():
        mean.write(start, mean.read(start, stop) / standardisation.unit)
        deviation = scale.read(start, stop)
        scale.write(start, np.where((deviation > 0) & standardisation.scale, deviation / standardisation.unit, 1.0))
    return mean, scale
