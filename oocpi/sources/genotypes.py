"""Which variants a PCA of genotypes uses."""

import numpy as np

from ..core.arrays import Array
from ..loaders.description import Description
from ..loaders.sources import Request
from ..matrix.pedigree import Pedigree


def choose_variants(pedigree: Pedigree, kept: Array | None, request: Request) -> Array | None:
    """`kept` marks the variants that were asked for, and the result those that are used. None stands for all."""
    asked = np.ones_like(pedigree.autosomal) if kept is None else kept
    chosen = asked & pedigree.autosomal
    # A store has the reader's flags built in.
    where = "; for a store, that is a flag of convert" if request.description.kind == "a store" else ""
    if not chosen.any():
        raise request.error(
            f"has only variants {pedigree.left_out}{'' if kept is None else ' among --features'}, which a PCA leaves "
            f"out; if they are on autosomes, give the species' number of those as --chr-set N{where}"
        )
    for warning in pedigree.warnings():
        request.warn(warning + where)
    _describe(pedigree, kept is not None, int(asked.sum() - chosen.sum()), request.description)
    return None if chosen.all() else chosen


def _describe(pedigree: Pedigree, is_chosen: bool, left_out: int, description: Description) -> None:
    description.rows.name = "individuals"
    if not pedigree.founders.all():
        description.rows.remarks.append(f"allele frequencies from {int(pedigree.founders.sum()):,} founders")
    description.columns.name = f"{'chosen from the ' if is_chosen else ''}variants {pedigree.used}"
    if left_out:
        description.columns.remarks.append(
            f"{left_out:,} {pedigree.left_out} {'are' if left_out > 1 else 'is'} left out"
        )
