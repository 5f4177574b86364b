"""From what a source and a solver declare, and a budget, to a plan. Pure arithmetic: nothing is read."""

import dataclasses
import math

import numpy as np

from ..core.arrays import Integers
from ..core.budget import Budget
from ..core.sizes import MIB
from ..matrix.blocks import MAX_THREADS
from .plan import Allocation, Plan
from .protocols import Allowance, Configuration, MemoryModel, Workload, total

# Slabs, history, threads' stacks and other small things.
_OVERHEAD = 2 * MIB
# Less work than this for each thread is done sooner on one thread.
_THREAD_BYTES = 2 * MIB
# Buffers keep the disk busy while the threads work, and leave the processor's cache before they are filled
# again, which makes a virtual disk faster. More than this gains nothing.
_ROTATION = 160 * MIB


def least_memory(memory_model: MemoryModel, configuration: Configuration | None = None) -> int:
    """What any plan needs beside its buffers, or any with this configuration, before the matrix has been seen."""
    return _OVERHEAD + total(memory_model.buffers(configuration or memory_model.least()))


def allocate_budget(
    workload: Workload, memory_model: MemoryModel, budget: Budget, threads: int, saved: Configuration | None = None
) -> Allocation:
    """`saved` is the configuration of a run that is being resumed."""
    planner = _Planner(workload, memory_model, budget, threads)
    purpose = "to resume this checkpoint" if saved else f"to solve this matrix of {workload.rows:,} rows"
    if saved:
        saved = planner.least.of(saved)
        # A copy of the store from before its upgrade is the same matrix.
        saved = dataclasses.replace(saved, levels=min(saved.levels, len(workload.levels)))
    need = planner.need(saved or planner.least, 1)
    large_blocks = planner.buffer > max(need // 2, 64 * MIB)
    remedy = "; or convert it again with smaller --block-rows" if large_blocks else ""
    budget.require(need, purpose, remedy, is_foreseen=True)
    return planner.allocate(saved or memory_model.choose(planner))


def spread(sizes: Integers, size: int) -> list[int]:
    """As many blocks as fit, spread evenly so that reading the others overlaps with work on these."""
    order = np.argsort(np.arange(len(sizes)) * (math.sqrt(5) - 1) / 2 % 1)
    return sorted(order[: np.searchsorted(np.cumsum(sizes[order]), size, side="right")].tolist())


class _Planner(Allowance):
    """What the solver leaves of the budget goes to read buffers and resident blocks."""

    def __init__(self, workload: Workload, memory_model: MemoryModel, budget: Budget, threads: int) -> None:
        self.workload, self._memory_model, self._budget = workload, memory_model, budget
        self.useful_threads = min(
            threads, MAX_THREADS, workload.blocks, max(1, workload.triangle_bytes // _THREAD_BYTES)
        )
        self._thread_bytes = workload.per_thread + memory_model.thread_bytes(int(np.diff(workload.matrix.bounds).max()))
        # The first pass over a source in place looks at whole rows.
        self._reads_whole = memory_model.is_sampled or workload.spectral_bounds is None
        self.buffer = max(int(workload.matrix.footprints(whole).max()) for whole in (False, self._reads_whole))
        self._scratch = workload.matrix.scratch
        if workload.quantised and memory_model.uses_quantised:
            readers = [workload.quantised, *workload.levels[-1:]]
            self.buffer = max(self.buffer, int(np.max(sum(reader.footprints(False) for reader in readers))))
            self._scratch = max(self._scratch, *(reader.scratch for reader in readers))
        # Vectors go to disk only if they cannot stay in memory even beside a single buffer.
        self.least = memory_model.least_resident()
        if self.need(self.least, 1) > budget.working:
            self.least = min(self.least, memory_model.least(), key=lambda configuration: self.need(configuration, 1))
        # A second buffer lets reading overlap with work, which is worth more than any choice of a solver's.
        self._least_depth = 2 if self.need(self.least, 2) <= budget.working else 1

    def _uses(self, configuration: Configuration, depth: int) -> dict[str, int]:
        tables = self.workload.tables + (0 if configuration.scratch_bytes else self.workload.labels)
        return {
            "vectors": total(self._memory_model.buffers(configuration)),
            "read buffers": configuration.threads * depth * (self.buffer + self._scratch),
            "tables and sundries": _OVERHEAD + tables + configuration.threads * self._thread_bytes,
            "sketch": self.workload.quantised_to_build if configuration.uses_quantised else 0,
        }

    def need(self, configuration: Configuration, depth: int) -> int:
        return sum(self._uses(configuration, depth).values())

    def fits(self, configuration: Configuration) -> bool:
        return self.need(configuration, self._least_depth) <= self._budget.working

    def spare_beside(self, configuration: Configuration) -> int:
        return self._budget.spare(self.need(configuration, 0))

    def whole_blocks_beside(self, configuration: Configuration) -> int:
        size = self._budget.working - self.need(configuration, 0)
        largest_first = np.sort(self.workload.matrix.footprints(True))[::-1]
        return int(np.searchsorted(np.cumsum(largest_first), size, side="right"))

    def _depth(self, configuration: Configuration, quantised_bytes: int) -> int:
        """Buffers for each thread.

        Those past the second take the place of resident blocks, but not of the quantised copy.
        """
        if self.need(configuration, 2) > self._budget.working:
            return 1
        spare = self._budget.spare(self.need(configuration, 2) + quantised_bytes)
        streamed = self.workload.triangle_bytes - spare
        each = max(1, configuration.threads * (self.buffer + self._scratch))
        return 2 + max(0, min(min(spare, streamed // 8) // each, min(_ROTATION // each, 8) - 2))

    def allocate(self, configuration: Configuration) -> Allocation:
        workload, memory_model, matrix = self.workload, self._memory_model, self.workload.matrix
        quantised = (
            workload.quantised.footprints(False)
            if workload.quantised and configuration.uses_quantised
            else np.zeros(0, np.int64)
        )
        depth = self._depth(configuration, int(quantised.sum()))
        uses = self._uses(configuration, depth)
        spare = self._budget.spare(sum(uses.values()))
        pinned_quantised = spread(quantised, spare)
        uses["sketch"] += int(quantised[pinned_quantised].sum())
        spare -= int(quantised[pinned_quantised].sum())
        whole = memory_model.steps_are_partial(configuration, workload.blocks)
        whole |= workload.spectral_bounds is None and bool(matrix.footprints(True).sum() <= spare)
        footprints, buffer = matrix.footprints(whole), self.buffer
        quantised_streams = len(pinned_quantised) < len(quantised)
        # Where everything is read straight into its place, the buffers' memory holds blocks too.
        freed = configuration.threads * depth * buffer
        if (
            not (quantised_streams or configuration.levels or (self._reads_whole and not whole))
            and footprints.sum() <= spare + freed
        ):
            spare, buffer = spare + freed, 0
            uses["read buffers"] -= freed
        pinned = spread(footprints, spare)
        uses["resident blocks"] = int(footprints[pinned].sum())
        sizes = matrix.sizes(whole and memory_model.is_sampled)
        held = f"{len(pinned_quantised)} blocks resident, the rest streamed" if quantised_streams else "resident"
        plan = Plan(
            method=memory_model.method,
            rows=workload.rows,
            blocks=workload.blocks,
            blocks_per_step=configuration.blocks_in_step(workload.blocks),
            threads=configuration.threads,
            # Any vectors beyond the number of rows are only work space.
            basis=min(configuration.reported_basis, workload.rows),
            buffers=configuration.threads * depth if buffer else 0,
            resident_blocks=len(pinned),
            sketch=held if configuration.uses_quantised else "none",
            bytes_per_pass=int(sizes.sum() - sizes[pinned].sum()),
            budget=self._budget.total,
            layers=configuration.levels,
            memory={"interpreter": self._budget.reserved, **uses},
            scratch_bytes=configuration.scratch_bytes and configuration.scratch_bytes + workload.labels,
            basis_on_disk=configuration.scratch_bytes > 0,
        )
        return Allocation(plan, configuration, depth, buffer, pinned, whole, pinned_quantised)
