"""Which variants a PCA of genotypes uses, and how it standardises them."""

import numpy as np

from ...loaders.panel_sources import Pedigree
from ...loaders.sources import Request
from ...operators.gram.standard import Standard
from ...storage.common.arrays import Array


def genotype_standard(pedigree: Pedigree, kept: Array | None, request: Request) -> Standard:
    """`kept` marks the variants that were asked for, or is None for all."""
    return Standard(True, centre=True, scale=True, kept=_autosomal(pedigree, kept, request), founders=pedigree.founders)


def _autosomal(pedigree: Pedigree, kept: Array | None, request: Request) -> Array | None:
    asked = np.ones_like(pedigree.autosomal) if kept is None else kept
    chosen = asked & pedigree.autosomal
    if not chosen.any():
        raise request.error("has variants only on the sex chromosomes or mitochondria, which a PCA leaves out")
    if dropped := int(asked.sum() - chosen.sum()):
        request.note(f"{dropped:,} variants on the sex chromosomes or mitochondria are left out, as PLINK does")
    return None if chosen.all() else chosen
