"""The jobs `svd` and `pca`."""

import dataclasses
from typing import Any, ClassVar, cast

import numpy as np

from ..core.errors import InputError
from ..engine.runs import Status
from ..linalg.disk_array import DiskArray
from ..loaders.sources import Request
from ..operators.gram.standardisation import Standardisation
from ..planning.plan import Plan
from ..planning.protocols import Configuration, MemoryModel
from ..solvers.svd.formed import RefiningSolver
from ..solvers.svd.stages import Decomposer, Found, SvdSolver, Workspace
from ..sources.data import DataMatrix, DataQuery, gram_source
from ..sources.gram import GRAM_BOUNDS
from ..sources.gram_plan import allocate_data
from ..storage.checksums import checksum
from .causes import why_imprecise
from .driver import Driver, Job, run_job
from .options import PcaOptions, SvdOptions, taking
from .remarks import note_digits
from .results import Decomposition, PcaResult, SvdResult
from .signs import stable_signs, tie_widths


@taking(SvdOptions)
def svd(source: Any, options: SvdOptions) -> SvdResult:
    """The leading singular triplets of a store, a file that `convert` reads, an array or a linear operator.

    The arguments are those of `solve`, with `transpose` and `features`. docs/svd.md describes them.
    """
    return cast(SvdResult, run_job(SvdJob, source, options))


@taking(PcaOptions)
def pca(source: Any, options: PcaOptions) -> PcaResult:
    """The leading principal components of a matrix whose rows are samples. Sparse data stays sparse.

    The arguments are those of `svd`, with `scale`. docs/svd.md describes them.
    """
    return cast(PcaResult, run_job(PcaJob, source, options))


class SvdJob(Job[Decomposition]):
    options_type = SvdOptions
    result_type: ClassVar[type[Decomposition]] = SvdResult
    has_serial_blas = True

    def __init__(self, source: Any, options: SvdOptions, request: Request) -> None:
        self._data, self._request = _find_data(source, options, request), request
        self._options = options = options.fitted(self._data.shape)
        self._solver = SvdSolver(options, options.solver_for, options.rule is None, options.may_form, options.scratch)

    def describe(self) -> str:
        return self._request.description.of_data(*self._data.shape, bool(self._options.transpose))

    def signature(self) -> dict[str, Any]:
        kept, pedigree = self._data.kept, self._data.pedigree
        return {
            "shape": self._data.shape,
            "features": None if kept is None else f"{checksum(kept):016x}",
            "founders": pedigree and f"{checksum(pedigree.founders):016x}",
            "vectors over the": "samples" if self._data.features_are_major else "features",
        }

    def plan(self, saved: Configuration | None) -> Plan:
        """It shows the data's rows, and not the Gram matrix's."""
        options, source, shape = self._options, self._data.source, self._data.shape
        if (start := options.start) is not None:
            start.require_shape(start.shape[0] if start.shape[0] in shape else shape[1], options.k)
        solver, dimensions = self._solver.first_search(start), source.dimensions
        first = solver.memory_model(dimensions.major_size if solver.is_sampled else dimensions.minor_size, GRAM_BOUNDS)
        further = self._memory_of(self._solver.further_search(options.k, None)) if self._solver.refines else None
        self._planned = allocate_data(source, first, further, options.k, options.may_form, self._request, saved)
        return dataclasses.replace(self._planned.allocation.plan, rows=shape[0])

    def _memory_of(self, further: RefiningSolver) -> MemoryModel:
        return further.memory_model(self._data.source.dimensions.minor_size, GRAM_BOUNDS)

    def default_pass_limit(self) -> float:
        return self._solver.first_search().default_pass_limit

    def run(self, driver: Driver) -> None:
        options, allocation = self._options, self._planned.allocation
        opened = self._data.source.open(allocation, driver.engine, self._request.cleanup)
        blocks = f"{checksum(opened.factor.bounds):016x}" if options.is_sampled else None
        driver.identify(allocation.configuration, matrix=opened.identity, blocks=blocks)
        data, planned, plan = self._data, self._planned, allocation.plan
        workspace = Workspace(
            configuration=allocation.configuration,
            is_formed=planned.is_formed,
            configure=lambda further: planned.refining(data.source, self._memory_of(further)),
            passes=planned.final_pass.passes(opened.passing, options.scratch),
            new_statistic=lambda: planned.final_pass.disk_array(True, 1, options.scratch),
            is_tight=plan.memory["vectors"] > plan.budget - plan.total,
        )
        decomposer = Decomposer(self._solver, opened, data.shape, data.features_are_major, workspace, driver.engine)
        self._found = decomposer.run(driver.checkpoint, driver.resume)
        self._standardisation, self._total = opened.standardisation, opened.total
        driver.engine.cluster = opened.report()

    def result(self, driver: Driver) -> Decomposition:
        data, options, found, status = self._data, self._options, self._found, self._found.status
        if status.name == "imprecise":
            # This looks at the vectors while they still have unit length.
            status = Status("imprecise", why_imprecise(found, data, options))
        fields = _findings(data, options, found, self._standardisation, self._total)
        if isinstance(options, PcaOptions) and fields["_tables"]:
            _shift_to_rounded_means(fields["_tables"], found.remainders, self._standardisation)
        if self.result_type is SvdResult:
            fields |= {"_is_graph": data.is_graph, "_is_transposed": bool(options.transpose)}
        return self.result_type(
            dataset=self._request.description.variable,
            shape=data.shape,
            labels=data.labels,
            column_labels=data.column_labels,
            feature_mask=data.kept,
            features_reordered=data.is_reordered,
            method=driver.plan.method,
            steps=found.steps,
            **fields,
            **driver.solver_report(status),
        )


class PcaJob(SvdJob):
    options_type, result_type = PcaOptions, PcaResult


def _find_data(source: Any, options: SvdOptions, request: Request) -> DataMatrix:
    query = DataQuery(
        count=options.k,
        transpose=bool(options.transpose),
        features=options.features,
        centre=isinstance(options, PcaOptions),
        scale=isinstance(options, PcaOptions) and options.scale,
        wants_smallest=options.which == "SA",
        identify=options.checkpoint is not None,
    )
    data = gram_source(source, request, query, options.solver, options)
    samples, features = data.shape
    if isinstance(options, PcaOptions) and samples < 2:
        raise request.error("has one sample, and a variance needs two; if its columns are the samples, add --transpose")
    if options.fitted(data.shape).k > min(samples, features):
        raise InputError(
            f"-k {options.k} asks for more components than a matrix of {samples:,} × {features:,} has; "
            f"give -k {min(samples, features)} or less"
        )
    return data


def _findings(
    data: DataMatrix, options: SvdOptions, found: Found, standardisation: Standardisation, total: float
) -> dict[str, Any]:
    """The fields of the result that come from the triplets, in the data's own units."""
    (samples, features), pedigree, is_pca = data.shape, data.pedigree, isinstance(options, PcaOptions)
    with np.errstate(over="ignore"):
        values = found.values if standardisation.scale else found.values / standardisation.unit
        variances = values * (values / max(samples - 1, 1))
    if np.isinf(variances if is_pca else values).any():
        raise data.request.error("has components beyond the range of a 64-bit float; scale it down")
    fields: dict[str, Any] = {"singular_values": values, "_tables": {}}
    fields |= {name: np.full(len(values), np.nan) for name in ("residuals", "error_bounds")}
    if is_pca:
        fields |= {"explained_variance": variances, "explained_variance_ratio": found.values**2 / (total or 1.0)}
    if is_pca and pedigree:
        alleles = pedigree.alleles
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
        note_digits(noun, shown, fields["error_bounds"], residuals, options.tol, data.request)
    left, right = (triplets.short, triplets.long) if data.features_are_major else (triplets.long, triplets.short)
    signs = stable_signs(right, tie_widths(found.values, residuals))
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
