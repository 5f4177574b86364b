"""What a .fam and a .bim say about genotypes, and what the user is told of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from .labels import Labels

# PLINK 2 refuses to take allele frequencies from fewer.
_ENOUGH_FOUNDERS = 50
# A store keeps a pedigree's words among its notes, each after one of these.
_USED, _LEFT_OUT, _DOUBT = "a PCA uses the variants ", "a PCA leaves out the variants ", "in doubt: "


@dataclass(frozen=True)
class Pedigree:
    """`families` and `individuals` are the FIDs and IIDs, and `alleles` are "A1/A2".

    `founders` marks the samples that give allele frequencies, and `autosomal` the variants that a PCA uses. `used` and
    `left_out` say which those are, as in "on chromosomes 1–22". `doubts` are the reader's warnings.
    """

    families: Labels
    individuals: Labels
    founders: Array
    alleles: Labels
    autosomal: Array
    used: str
    left_out: str
    doubts: Sequence[str]

    @classmethod
    def joined(cls, parts: Sequence["Pedigree"]) -> "Pedigree":
        """Of the same samples, with the variants of each part in turn."""
        alleles, autosomal = Labels.joined([part.alleles for part in parts]), [part.autosomal for part in parts]
        return replace(parts[0], alleles=alleles, autosomal=np.concatenate(autosomal))

    def where(self, axis: int, mask: Array) -> "Pedigree":
        """Of the samples (axis 0) or the variants (axis 1) that `mask` marks."""
        if axis:
            return replace(self, alleles=self.alleles.where(mask), autosomal=self.autosomal[mask])
        families, individuals = self.families.where(mask), self.individuals.where(mask)
        return replace(self, families=families, individuals=individuals, founders=self.founders[mask])

    def labels(self) -> Labels:
        """The IIDs, or FID:IID where those alone do not tell the samples apart."""
        if not has_repeats(self.individuals, len(self.founders)):
            return self.individuals
        joined = Labels.of(map(":".join, zip(self.families, self.individuals, strict=True)))
        return JoinedLabels(joined, self.individuals)

    def warnings(self) -> list[str]:
        founders, samples = int(np.count_nonzero(self.founders)), len(self.founders)
        if founders >= min(samples, _ENOUGH_FOUNDERS):
            return [*self.doubts]
        few = (
            f"allele frequencies come from the founders, who are only {founders} of {samples:,} samples (plink2 stops "
            f"below {_ENOUGH_FOUNDERS}); pass --nonfounders to take them from all"
        )
        return [*self.doubts, few]

    def notes(self) -> list[str]:
        left_out = [_LEFT_OUT + self.left_out] if self.left_out else []
        return [_USED + self.used, *left_out, *(_DOUBT + doubt for doubt in self.doubts)]


class JoinedLabels(Labels):
    """FID:IID, with the `individuals` for a file that has a column for each of the two."""

    def __init__(self, joined: Labels, individuals: Labels) -> None:
        super().__init__(joined.data)
        self.individuals = individuals


def words_in(notes: Sequence[str]) -> tuple[str, str, list[str]]:
    """`used`, `left_out` and `doubts` from a store's notes. Older stores have none."""
    used, left_out, doubts = (
        [note.removeprefix(start) for note in notes if note.startswith(start)] for start in (_USED, _LEFT_OUT, _DOUBT)
    )
    return next(iter(used), "on the autosomes"), next(iter(left_out), "on X, Y or MT"), doubts


def has_repeats(names: Iterable[object], count: int) -> bool:
    """Hashes take a tenth of the memory of a set, and a collision only makes the labels longer."""
    hashes = np.fromiter(map(hash, names), np.int64, count)
    hashes.sort()
    return bool(np.any(hashes[1:] == hashes[:-1]))
