"""The means and deviations of genotypes, from their allele frequencies."""

import numpy as np

from ...core.arrays import Array
from ...kernels.packed import count_dosages, sample_mask
from ...matrix.panels import PackedPanel
from .moments import Statistics


class AlleleFrequencies:
    """`founders` marks the samples that give the frequencies."""

    def __init__(self, founders: Array) -> None:
        self._founders, self._everyone = sample_mask(founders), sample_mask(np.ones(len(founders), bool))

    def statistics(self, panel: PackedPanel) -> Statistics:
        """The mean is 2p and the deviation √(2p(1 − p)), as Hardy and Weinberg would have it."""
        founders = everyone = count_dosages(panel, self._founders)
        if not np.array_equal(self._founders, self._everyone):
            everyone = count_dosages(panel, self._everyone)
        copies, called = np.arange(3.0), founders.sum(axis=1)
        # Where no founder has a call, PLINK takes p to be a half.
        mean = np.divide(founders @ copies, called, out=np.ones(len(called)), where=called > 0)
        squares = (everyone * (copies - mean[:, None]) ** 2).sum(axis=1)
        return Statistics(mean, np.sqrt(mean * (1 - mean / 2)), np.sqrt(squares / max(panel.width - 1, 1)))
