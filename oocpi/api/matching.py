"""Matching a model's features with those of new samples, in a few bytes of memory for each."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..core.mapped import fetch, gather
from ..loaders.sources import Request
from ..matrix.labels import Labels
from ..matrix.matrix import Matrix
from ..sources.features import are_same_names, name_at
from ..storage.sorting import Sorter, records_of, runs_of
from .model import Model

# What a .bim has for the allele that a monomorphic variant lacks.
_UNSEEN = {"0", "."}
# How PLINK's text exports name a variant, and how a numeric coordinate names a feature.
_WITH_ALLELE, _COORDINATE = re.compile(r".+_[ACGT]+(\(/\w+\))?"), re.compile(r"(.+)=-?[\d.e+-]+")
_USE_BED = "only a .bed is matched by its alleles, so run `plink2 --make-bed` for both the model and the new samples"


@dataclass(frozen=True)
class Matching:
    """`kept` marks the new samples' features that the model has, or is None for all.

    If they are in another order than the model's, `positions` has the position among `total` of each of the model's.
    `swapped` marks those of the kept variants that count the other allele.
    """

    kept: Array | None
    total: int
    sorter: Sorter
    positions: Integers | None = None
    swapped: Array | None = None

    def arranged(self, runs: Iterable[Array], columns: int = 1) -> Iterator[Array]:
        """From runs of RUN rows in the model's order to runs in the new samples'. Entries have eight bytes."""
        runs = (np.ascontiguousarray(run).reshape(-1, columns) for run in runs)
        if self.positions is None:
            yield from runs
            return
        first = next(runs)
        pairs = zip(runs_of(self.positions), itertools.chain([first], runs), strict=True)
        records = (np.column_stack([fetch(positions), run.view(np.int64)]) for positions, run in pairs)
        for part in self.sorter.parts(records, self.total, 1 + columns):
            yield from runs_of(part[:, 1:].view(first.dtype))

    def vector(self, runs: Iterable[Floats], turned: Callable[[Floats], Floats]) -> Iterator[tuple[int, Floats]]:
        """(start, entries) of a model's vector in the new samples' order, `turned` where the alleles are swapped."""
        start = 0
        for run in map(np.ravel, self.arranged(runs)):
            stop = start + len(run)
            yield start, run if self.swapped is None else np.where(self.swapped[start:stop], turned(run), run)
            start = stop


def match_features(model: Model, matrix: Matrix, request: Request) -> Matching:
    """By name where both have names, and otherwise by position."""
    count, ours, theirs = model.features, model.names, matrix.column_labels
    sorter = Sorter(max(count, matrix.shape[1]), request.memory, request.place)
    kept = model.mask if model.mask is not None and len(model.mask) == matrix.shape[1] > count else None
    fits = kept is not None or matrix.shape[1] == count
    if model.alleles is not None and request.description.kind == "PLINK allele counts":
        raise request.error(f"may count other alleles than the model; {_USE_BED}")
    if (
        fits
        and ours is not None
        and theirs is not None
        and _dimension(name := name_at(ours, 0)) != _dimension(theirs[0])
    ):
        request.warn(
            f"features like {theirs[0]!r} cannot be matched with the model's, like {name!r}, so they are taken to be "
            "in the model's order; give both the same coordinate"
        )
        ours = theirs = None
    if ours is not None and theirs is not None:
        if not (fits and are_same_names(ours, _among(theirs, kept))):
            return _by_name(ours, count, theirs, sorter, request)
    elif not fits:
        chosen = "" if model.mask is None else f", chosen from {len(model.mask):,}"
        turn = "add or drop --transpose" if matrix.shape[0] == count else "give the same ones in the same order"
        raise request.error(f"has {matrix.shape[1]:,} features, and the model has {count:,}{chosen}; {turn}")
    elif model.is_reordered and matrix.shape[1] == count:
        raise request.error(
            "cannot be matched with the model by name, and may have its features in the order of the list that pca "
            "was given or in that of pca's source; give it all of that source's features, or sort the list and run "
            "pca again"
        )
    elif ours is not None or theirs is not None:
        request.note("the features have names on one side only, so they are taken to be in the model's order")
    return Matching(kept, matrix.shape[1], sorter)


def _dimension(name: str) -> str | None:
    return match[1] if (match := _COORDINATE.fullmatch(name)) else None


def _among(names: Labels, kept: Array | None) -> Iterable[str]:
    return names if kept is None else itertools.compress(names, kept.data)


def _by_name(ours: Iterable[str], count: int, theirs: Labels, sorter: Sorter, request: Request) -> Matching:
    kept = np.zeros(len(theirs), bool) if len(theirs) > count else None

    def pairs() -> Iterator[Integers]:
        """(number in the model, place in the new samples)"""
        lacking, absent, repeated = 0, count, count
        for wanted, present in zip(sorter.by_name(ours), sorter.by_name(theirs), strict=True):
            first, last = (np.searchsorted(present[:, 0], wanted[:, 0], side) for side in ("left", "right"))
            numbers, is_found = wanted[:, 1], last > first
            lacking, absent = lacking + int((~is_found).sum()), int(numbers[~is_found].min(initial=absent))
            repeated = int(numbers[(last - first > 1) | (np.bincount(first)[first] > 1)].min(initial=repeated))
            positions = present[first[is_found], 1]
            if kept is not None:
                kept[positions] = True
            yield from runs_of(np.column_stack([numbers[is_found], positions]))
        if lacking:
            name = name_at(ours, absent)
            are_variants = _WITH_ALLELE.fullmatch(name) or _WITH_ALLELE.fullmatch(theirs[0])
            raise request.error(
                f"lacks {lacking:,} of the model's {count:,} features, such as {name!r}; its own are "
                f"like {theirs[0]!r}. Give it the same features, or run pca again with --features on those that both "
                "have" + (f". If the names end with the counted allele: {_USE_BED}" if are_variants else "")
            )
        if repeated < count:
            raise request.error(
                f"has its features in another order than the model, and the name {name_at(ours, repeated)!r} is not "
                "unique; put them in the same order, or give each a name of its own"
            )

    in_order = (part[:, 1] for part in sorter.parts(pairs(), count))
    positions = gather(in_order, (count,), None if sorter.is_in_memory else request.place(), np.int64)
    unused = "" if kept is None else f", and its {len(theirs) - count:,} others are not used"
    request.note(f"the features of {request.name} are matched with the model's by name{unused}")
    return Matching(kept, len(theirs), sorter, positions)


def _allele_codes(pairs: Iterable[str]) -> Iterator[int]:
    """A number for each of a variant's two alleles, which is 0 for one that was not seen."""
    return (0 if allele in _UNSEEN else hash(allele) for pair in pairs for allele in pair.partition("/")[::2])


def _agree(ours: Integers, theirs: Integers) -> Array:
    return np.all((ours == theirs) | (ours == 0) | (theirs == 0), axis=1)


def swapped_alleles(model: Model, matrix: Matrix, matching: Matching, request: Request) -> Array | None:
    """Marks the kept variants for which the new samples count the other allele. None if there is no such variant."""
    if model.alleles is None or matrix.pedigree is None:
        if model.alleles is not None or matrix.pedigree is not None:
            request.warn(f"both sides are taken to count the same alleles, which only one of them names; {_USE_BED}")
        return None
    new = matrix.pedigree.alleles
    if matching.positions is None and are_same_names(model.alleles, _among(new, matching.kept)):
        return None
    swapped, start, codes = np.zeros(model.features, bool), 0, _allele_codes(_among(new, matching.kept))
    for run in matching.arranged(records_of(_allele_codes(model.alleles), 2), 3):
        ours, theirs = run[:, :2], np.fromiter(codes, np.int64, 2 * len(run)).reshape(-1, 2)
        straight, turned = _agree(ours, theirs), _agree(ours, theirs[:, ::-1])
        if len(wrong := np.flatnonzero(~straight & ~turned)):
            number, found = int(run[wrong[0], 2]), name_at(_among(new, matching.kept), start + int(wrong[0]))
            name = number + 1 if model.names is None else name_at(model.names, number)
            raise request.error(
                f"has the alleles {found} at variant {name!r}, where the model has {name_at(model.alleles, number)}; "
                "put both sets on the same strand, or run pca again without that variant"
            )
        # Where an allele is unseen both orders may agree, and the one that pairs a known allele is right.
        is_mirrored = np.all(ours == theirs[:, ::-1], axis=1) & np.any(ours != theirs, axis=1)
        swapped[start : start + len(run)] = ~straight | is_mirrored
        start += len(run)
    if count := np.count_nonzero(swapped):
        request.note(f"{count:,} variants count the other allele than the model's, which is allowed for")
    return swapped if count else None
