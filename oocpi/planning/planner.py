"""From what a source and a solver declare, and a budget, to a plan. Pure arithmetic: nothing is read."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core.arrays import Integers
from ..core.budget import Budget
from ..core.sizes import MIB
from ..matrix.blocks import MAX_LANES
from .needs import Choices, Needs, Shape
from .plan import Layout, Plan

# Slabs, history, threads' stacks and other small things.
_SUNDRIES = 2 * MIB
# Less work than this for each lane is done sooner on one thread.
_LANE_BYTES = 2 * MIB
# Buffers keep the disk busy while the lanes work, and leave the processor's cache before they are filled
# again, which makes a virtual disk faster. More than this gains nothing.
_ROTATION = 160 * MIB


def least_memory(needs: Needs, choices: Choices | None = None) -> int:
    """What any plan needs beside its buffers, or any with these choices, before the matrix has been seen."""
    return _SUNDRIES + needs.vector_bytes(choices or needs.least())


def make_layout(shape: Shape, needs: Needs, budget: Budget, threads: int, saved: Choices | None = None) -> Layout:
    """`saved` are the choices of a run that is being resumed."""
    planner = _Planner(shape, needs, budget, threads)
    purpose = "to resume this checkpoint" if saved else f"to solve this matrix of {shape.rows:,} rows"
    if saved:
        # A copy of the store from before its upgrade is the same matrix.
        saved = dataclasses.replace(saved, layers=min(saved.layers, len(shape.layers)))
    need = planner.need(saved or planner.least, 1)
    large_blocks = planner.buffer > max(need // 2, 64 * MIB)
    remedy = "; or convert it again with smaller --block-rows" if large_blocks else ""
    budget.require(need, purpose, remedy, is_foreseen=True)
    return planner.layout(saved or needs.choose(planner))


def spread(sizes: Integers, room: int) -> list[int]:
    """As many blocks as fit, spread evenly so that reading the others overlaps with work on these."""
    order = np.argsort(np.arange(len(sizes)) * (math.sqrt(5) - 1) / 2 % 1)
    return sorted(order[: np.searchsorted(np.cumsum(sizes[order]), room, side="right")].tolist())


class _Planner:
    """The `Room` in which a solver chooses. What the solver leaves goes to buffers and resident blocks."""

    def __init__(self, shape: Shape, needs: Needs, budget: Budget, threads: int) -> None:
        self.shape, self._needs, self._budget = shape, needs, budget
        self.useful_lanes = min(threads, MAX_LANES, shape.blocks, max(1, shape.triangle_bytes // _LANE_BYTES))
        self._lane_bytes = shape.per_lane + needs.lane_bytes(int(np.diff(shape.matrix.bounds).max()))
        # The first pass over a source in place looks at whole rows.
        self._reads_whole = needs.is_sampled or shape.facts is None
        self.buffer = max(int(shape.matrix.footprints(whole).max()) for whole in (False, self._reads_whole))
        self._scratch = shape.matrix.scratch
        if shape.sketch and needs.uses_sketch:
            readers = [shape.sketch, *shape.layers[-1:]]
            self.buffer = max(self.buffer, int(np.max(sum(reader.footprints(False) for reader in readers))))
            self._scratch = max(self._scratch, *(reader.scratch for reader in readers))
        # Vectors go to disk only if they cannot stay in memory even beside a single buffer.
        self.least = needs.least_resident()
        if self.need(self.least, 1) > budget.working:
            self.least = min(self.least, needs.least(), key=lambda choices: self.need(choices, 1))
        # A second buffer lets reading overlap with work, which is worth more than any choice of a solver's.
        self._least_depth = 2 if self.need(self.least, 2) <= budget.working else 1

    def _uses(self, choices: Choices, depth: int) -> dict[str, int]:
        tables = self.shape.tables + (0 if choices.scratch_bytes else self.shape.labels)
        return {
            "vectors": self._needs.vector_bytes(choices),
            "read buffers": choices.lanes * depth * (self.buffer + self._scratch),
            "tables and sundries": _SUNDRIES + tables + choices.lanes * self._lane_bytes,
            "sketch": self.shape.sketch_to_build if choices.sketch_basis else 0,
        }

    def need(self, choices: Choices, depth: int) -> int:
        return sum(self._uses(choices, depth).values())

    def fits(self, choices: Choices) -> bool:
        return self.need(choices, self._least_depth) <= self._budget.working

    def grow(self, choices: Choices, name: str, most: int) -> Choices:
        for value in range(most, getattr(choices, name), -1):
            change: dict[str, Any] = {name: value}
            if self.fits(grown := dataclasses.replace(choices, **change)):
                return grown
        return choices

    def spare_beside(self, choices: Choices) -> int:
        return self._budget.spare(self.need(choices, 0))

    def whole_blocks_beside(self, choices: Choices) -> int:
        room = self._budget.working - self.need(choices, 0)
        largest_first = np.sort(self.shape.matrix.footprints(True))[::-1]
        return int(np.searchsorted(np.cumsum(largest_first), room, side="right"))

    def _depth(self, choices: Choices, sketch_bytes: int) -> int:
        """Buffers for each lane. Those past the second take the place of resident blocks, but not of the sketch."""
        if self.need(choices, 2) > self._budget.working:
            return 1
        spare = self._budget.spare(self.need(choices, 2) + sketch_bytes)
        streamed = self.shape.triangle_bytes - spare
        each = max(1, choices.lanes * (self.buffer + self._scratch))
        return 2 + max(0, min(min(spare, streamed // 8) // each, min(_ROTATION // each, 8) - 2))

    def layout(self, choices: Choices) -> Layout:
        shape, needs, matrix = self.shape, self._needs, self.shape.matrix
        sketch = shape.sketch.footprints(False) if shape.sketch and choices.sketch_basis else np.zeros(0, np.int64)
        depth = self._depth(choices, int(sketch.sum()))
        uses = self._uses(choices, depth)
        spare = self._budget.spare(sum(uses.values()))
        pinned_sketch = spread(sketch, spare)
        uses["sketch"] += int(sketch[pinned_sketch].sum())
        spare -= int(sketch[pinned_sketch].sum())
        whole = needs.steps_are_partial(choices, shape.blocks)
        whole |= shape.facts is None and bool(matrix.footprints(True).sum() <= spare)
        footprints, buffer = matrix.footprints(whole), self.buffer
        sketch_streams = len(pinned_sketch) < len(sketch)
        # Where everything is read straight into its place, the buffers' memory holds blocks too.
        freed = choices.lanes * depth * buffer
        if (
            not (sketch_streams or choices.layers or (self._reads_whole and not whole))
            and footprints.sum() <= spare + freed
        ):
            spare, buffer = spare + freed, 0
            uses["read buffers"] -= freed
        pinned = spread(footprints, spare)
        uses["resident blocks"] = int(footprints[pinned].sum())
        sizes = matrix.sizes(whole and needs.is_sampled)
        held = f"{len(pinned_sketch)} blocks resident, the rest streamed" if sketch_streams else "resident"
        plan = Plan(
            method=needs.method,
            rows=shape.rows,
            blocks=shape.blocks,
            blocks_per_step=choices.blocks_per_step or shape.blocks,
            threads=choices.lanes,
            # Any vectors beyond the number of rows are only work space.
            basis=min(choices.lanczos_basis or choices.basis, shape.rows),
            buffers=choices.lanes * depth if buffer else 0,
            resident_blocks=len(pinned),
            sketch=held if choices.sketch_basis else "none",
            bytes_per_pass=int(sizes.sum() - sizes[pinned].sum()),
            budget=self._budget.total,
            layers=choices.layers,
            memory={"interpreter": self._budget.reserved, **uses},
            scratch_bytes=choices.scratch_bytes and choices.scratch_bytes + shape.labels,
            basis_on_disk=choices.scratch_bytes > 0,
        )
        return Layout(plan, choices, depth, buffer, pinned, whole, pinned_sketch)
