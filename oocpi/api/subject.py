"""From a source and a job's options to the matrix that is decomposed."""

from typing import Any

from ..core.errors import InputError
from ..loaders.sources import Request
from ..operators.gram.standardisation import Standardisation
from ..sources.choice import reading_flag
from ..sources.data_choice import find_data
from ..sources.features import choose_features
from ..sources.genotypes import genotype_standardisation
from ..sources.gram import GRAM_BOUNDS, PanelData
from ..sources.gram_operator import OperatorData
from ..sources.linear_operator import is_linear_operator
from .options import PcaOptions, SvdOptions
from .sides import Sides, Subject

__all__ = ["Subject", "find_subject"]


def find_subject(source: Any, options: SvdOptions, request: Request) -> Subject:
    subject = (_operator if is_linear_operator(source) else _entries)(source, options, request)
    samples, features = subject.shape
    if isinstance(options, PcaOptions) and samples < 2:
        raise request.error("has one sample, and a variance needs two; if its columns are the samples, add --transpose")
    if options.fitted(subject.shape).k > min(samples, features):
        raise InputError(
            f"-k {options.k} asks for more components than a matrix of {samples:,} × {features:,} has; "
            f"give -k {min(samples, features)} or less"
        )
    return subject


def _operator(source: Any, options: SvdOptions, request: Request) -> Subject:
    if isinstance(options, PcaOptions):
        raise request.error("is an operator, and pca needs the entries for their variances; centre it and use svd")
    if options.on_cluster:
        flag: str | None = "scheduler"
    else:
        flag = reading_flag(options) if options.features is None else "features"
    if flag:
        raise InputError(f"an operator has no entries to read, so --{flag} cannot apply; drop it")
    request.description.kind = "a linear operator"
    data = OperatorData(source, request)
    samples, features = map(int, source.shape[:: -1 if options.transpose else 1])
    return Subject(data, request, Sides(data.by_columns != bool(options.transpose), samples, features), None)


def _entries(source: Any, options: SvdOptions, request: Request) -> Subject:
    # The Gram matrix of the long side has zeros at its lower end, which are no singular values.
    wants_smallest = options.which == "SA"
    data, store = find_data(source, request, options.k, options.on_cluster, wants_smallest)
    # AnnData's raw counts often have more genes than X, and so have a var of their own.
    is_raw = (options.dataset or "").strip("/") in ("raw", "raw/X")
    genes = "raw/var" if is_raw else "var"
    sides, frame = Sides.of(data, options.transpose), "obs" if options.transpose else genes
    chosen = choose_features(options.features, sides.features, sides.feature_labels, source, frame, request)
    kept = chosen.mask
    if store and not store.manifest.is_general and isinstance(options, PcaOptions):
        request.warn(
            f"{request.name} is symmetric, and pca takes its rows as samples; if it holds relationships, "
            "their principal components come from `oocpi solve --which LA`"
        )
    if pedigree := data.pedigree:
        standardisation = genotype_standardisation(pedigree, kept, request)
        kept = standardisation.kept
        if not isinstance(options, PcaOptions):
            request.note("genotypes are centred and scaled by their allele frequencies, as for pca")
    elif isinstance(options, PcaOptions):
        standardisation = Standardisation(sides.along, centre=True, scale=options.scale, kept=kept)
    else:
        standardisation = Standardisation(sides.along, kept=kept)
    # The result has a copy of the chosen features' names.
    names = (sides.feature_labels, pedigree and pedigree.alleles)
    held = 0 if kept is None else sum(labels.data.nbytes for labels in names if labels)
    panels = PanelData(data, standardisation, options.checkpoint is not None, held, request.warn)
    if wants_smallest and panels.dimensions.width > panels.dimensions.lines:
        raise request.error("is cut along its short side, and so cannot give its smallest values; pass it as an array")
    if store and options.on_cluster:
        from ..sources.gram_cluster import ClusterData

        vectors = options.solver.memory_model(max(options.k, data.lines), GRAM_BOUNDS).width
        workers = ClusterData(panels, store, options, vectors, options.is_sampled)
        return Subject(workers, request, sides, kept, chosen.is_reordered)
    return Subject(panels, request, sides, kept, chosen.is_reordered)
