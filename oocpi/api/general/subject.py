"""From a source and a job's options to the matrix that is decomposed, with the names of its two sides."""

import contextlib
from dataclasses import dataclass
from typing import Any

from ...loaders.general.data import Data
from ...loaders.panel_sources import Pedigree
from ...loaders.sources import Request
from ...operators.gram.standard import Standard
from ...sources.choice import reading_flag
from ...sources.general.choice import find_data
from ...sources.general.features import choose_features
from ...sources.general.genotypes import genotype_standard
from ...sources.general.linear_operator import OperatorData
from ...sources.general.panels import GRAM_FACTS, PanelData
from ...sources.general.protocol import DataSource
from ...sources.linear_operator import is_linear_operator
from ...storage.common.arrays import Array
from ...storage.common.errors import InputError
from ...storage.labels import Labels
from ..jobs import begin_solving
from .options import PcaOptions, SvdOptions


@dataclass(frozen=True)
class Sides:
    """Samples are the rows of the caller's matrix, and features its columns. The lines are features if `along`."""

    along: bool
    samples: int
    features: int
    labels: Labels | None = None
    feature_labels: Labels | None = None
    pedigree: Pedigree | None = None

    @classmethod
    def of(cls, data: Data, transpose: bool) -> "Sides":
        if transpose and data.pedigree:
            raise InputError(f"{data.name} holds genotypes, whose samples are known; drop --transpose")
        order = -1 if transpose else 1
        (samples, features), names = data.shape[::order], (data.labels, data.column_labels)[::order]
        return cls(data.by_columns != bool(transpose), samples, features, names[0], names[1], data.pedigree)


@dataclass(frozen=True)
class Subject:
    """`kept` is a mask over the features, or None for all. `is_reordered` if they were listed in another order."""

    source: DataSource
    request: Request
    sides: Sides
    kept: Array | None
    is_reordered: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides.samples, self.sides.features if self.kept is None else int(self.kept.sum())


def find_subject(source: Any, options: SvdOptions, cleanup: contextlib.ExitStack) -> Subject:
    request = begin_solving(source, options, cleanup)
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
        standard = genotype_standard(pedigree, kept, request)
        kept = standard.kept
        if not isinstance(options, PcaOptions):
            request.note("genotypes are centred and scaled by their allele frequencies, as for pca")
    elif isinstance(options, PcaOptions):
        standard = Standard(sides.along, centre=True, scale=options.scale, kept=kept)
    else:
        standard = Standard(sides.along, kept=kept)
    # The result has a copy of the chosen features' names.
    names = (sides.feature_labels, pedigree and pedigree.alleles)
    held = 0 if kept is None else sum(labels.data.nbytes for labels in names if labels)
    panels = PanelData(data, standard, options.checkpoint is not None, held, request.warn)
    if wants_smallest and panels.extent.width > panels.extent.lines:
        raise request.error("is cut along its short side, and so cannot give its smallest values; pass it as an array")
    if store and options.on_cluster:
        from ...sources.general.cluster import ClusterData

        vectors = options.solver.needs(max(options.k, data.lines), GRAM_FACTS).width
        workers = ClusterData(panels, store, options, vectors, options.is_sampled)
        return Subject(workers, request, sides, kept, chosen.is_reordered)
    return Subject(panels, request, sides, kept, chosen.is_reordered)
