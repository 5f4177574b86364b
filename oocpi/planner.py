"""From a matrix's shape, a budget and a method to a plan. Pure arithmetic: nothing is read or allocated."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .operators import Scale
from .settings import Settings
from .spectrum import one_ended
from .storage.blocks import MAX_LANES, BlockSizes
from .storage.common.arrays import Integers
from .storage.common.budget import Budget
from .storage.common.sizes import MIB, format_size
from .storage.manifest import Facts

# Slabs, history, threads' stacks and other small things.
_SUNDRIES = 2 * MIB
# Less work than this for each lane is done sooner on one thread.
_LANE_BYTES = 2 * MIB
# Buffers keep the disk busy while the lanes work, and leave the processor's cache before they are filled
# again, which makes a virtual disk faster. More than this gains nothing.
_ROTATION = 160 * MIB


@dataclass(frozen=True)
class Shape:
    """What the planner knows of a matrix. `facts` is None for a source that is solved in place.

    `sketch` is the stored one, and `sketch_to_build` the size of one that the first pass could make.
    """

    matrix: BlockSizes
    facts: Facts | None
    tables: int = 0
    sketch: BlockSizes | None = None
    sketch_to_build: int = 0


@dataclass(frozen=True)
class Elsewhere:
    """The planner's view of blocks that take none of its memory: they are in it already, or with workers."""

    bounds: Integers
    scratch: int = 0

    def sizes(self, whole: bool) -> Integers:
        return np.zeros(len(self.bounds) - 1, np.int64)

    footprints = sizes


@dataclass(frozen=True)
class Choices:
    """The parts of a plan that affect the arithmetic, and so must be the same when a run is resumed."""

    lanes: int = 1
    basis: int = 0
    sketch_basis: int = 0
    blocks_per_step: int = 0


@dataclass(frozen=True)
class Plan:
    """Where the budget goes. Print it, or read its fields; sizes are in bytes.

    `memory` maps each use to its size, and `total` is their sum. `blocks_per_step` is the paper's T,
    `basis` the vectors that davidson keeps, and `resident_blocks` those that are read only once.
    """

    method: str
    rows: int
    blocks: int
    blocks_per_step: int
    threads: int
    basis: int
    buffers: int
    resident_blocks: int
    sketch: str
    bytes_per_pass: int
    budget: int
    memory: dict[str, int]
    _layout: "Layout" = field(repr=False, compare=False)

    @property
    def total(self) -> int:
        return sum(self.memory.values())

    def to_dict(self) -> dict[str, Any]:
        public = (item.name for item in dataclasses.fields(self) if not item.name.startswith("_"))
        return {name: getattr(self, name) for name in public} | {"total": self.total}

    def __str__(self) -> str:
        lines = [
            ("method", self.method),
            ("matrix", f"{self.rows:,} rows in {self.blocks:,} blocks"),
            ("blocks per step", f"{self.blocks_per_step:,} of {self.blocks:,}"),
            ("resident blocks", f"{self.resident_blocks:,} of {self.blocks:,}"),
            ("read per pass", f"{format_size(self.bytes_per_pass)}, once the resident blocks are in"),
            ("threads", f"{self.threads}, with {self.buffers} read buffers"),
            *([("basis", f"{self.basis} vectors"), ("sketch", self.sketch)] if self.basis else []),
            ("memory", ""),
            *((f"  {use}", f"{format_size(size):>10}") for use, size in self.memory.items() if size),
            ("  planned", f"{format_size(self.total):>10}"),
            ("  budget", f"{format_size(self.budget):>10}"),
        ]
        return "\n".join(f"{name:<23}{text}".rstrip() for name, text in lines)


@dataclass(frozen=True)
class Layout:
    """A plan as the engine needs it."""

    choices: Choices
    depth: int
    buffer_bytes: int
    pinned: list[int]
    pin_whole: bool
    pinned_sketch: list[int]


def davidson_widths(settings: Settings, facts: Facts | None) -> tuple[int, int]:
    """The pairs that davidson follows, and the most vectors that it multiplies at once."""
    which = one_ended(settings.which, facts, settings.k) if facts else settings.which
    starts = 0 if settings.start is None else np.size(settings.start) // len(settings.start)
    targets = settings.k + (which == "LM") + bool(starts)
    return targets, max(targets, settings.k + starts)


def product_width(settings: Settings, facts: Facts | None) -> int:
    """The most vectors that the method multiplies at once."""
    return max(settings.rule.replicas or 1, settings.k) if settings.rule else davidson_widths(settings, facts)[1]


def vector_bytes(settings: Settings, facts: Facts | None, rows: int, choices: Choices) -> int:
    """All that grows with the number of rows. Without a basis in `choices`, the least is assumed."""
    rescaled = facts is None or Scale.of(facts).exponent != 0
    # The start, and the vector that a callback may ask for.
    count = (0 if settings.start is None else 2 * settings.k) + 1
    if settings.rule is not None:
        width = product_width(settings, facts)
        # The state and the temporaries of an update; the pairs found; the recurrence that confirms them.
        count += 7 * (settings.rule.replicas or 1) + 4 * settings.k + 3
        return 8 * rows * (count + (choices.lanes - 1 + rescaled) * width)
    targets, width = davidson_widths(settings, facts)
    basis = choices.basis or 2 * targets + 1
    count += (
        2 * (basis + choices.sketch_basis) + (choices.lanes - 1 + rescaled + 3 * bool(choices.sketch_basis)) * width
    )
    # The projected matrices, and LAPACK's work space for them.
    return 8 * (rows * count + 12 * min(basis + choices.sketch_basis, 2 * rows) ** 2)


def least_memory(settings: Settings, rows: int) -> int:
    """What any plan needs beside its buffers, before the matrix has been seen."""
    return _SUNDRIES + vector_bytes(settings, None, rows, Choices())


class _Planner:
    def __init__(self, shape: Shape, settings: Settings, budget: Budget) -> None:
        self.shape, self.settings, self.budget = shape, settings, budget
        self.rows, self.blocks = int(shape.matrix.bounds[-1]), len(shape.matrix.bounds) - 1
        self.height = int(np.diff(shape.matrix.bounds).max())
        # The first pass over a source in place looks at whole rows.
        self.buffer = int(shape.matrix.footprints(settings.is_sampled or shape.facts is None).max())
        self.buffer = max(self.buffer, int(shape.matrix.footprints(False).max()))
        self.scratch = shape.matrix.scratch
        if shape.sketch and settings.rule is None:
            self.buffer = max(self.buffer, int(shape.sketch.footprints(False).max()))
            self.scratch = max(self.scratch, shape.sketch.scratch)

    def uses(self, choices: Choices, depth: int) -> dict[str, int]:
        shape, lanes = self.shape, choices.lanes
        sweeping = 0 if self.settings.rule else 32 * self.height * davidson_widths(self.settings, shape.facts)[1]
        surveying = 0 if shape.facts else 8 * self.rows * (8 + 4 * lanes)
        return {
            "vectors": vector_bytes(self.settings, shape.facts, self.rows, choices),
            "read buffers": lanes * depth * (self.buffer + self.scratch),
            "tables and sundries": _SUNDRIES + shape.tables + lanes * sweeping + surveying,
            "sketch": shape.sketch_to_build if choices.sketch_basis else 0,
        }

    def need(self, choices: Choices, depth: int) -> int:
        return sum(self.uses(choices, depth).values())

    def fits(self, choices: Choices, depth: int) -> bool:
        return self.need(choices, depth) <= self.budget.working

    def grow(self, choices: Choices, depth: int, name: str, most: int) -> Choices:
        """Raise one of the choices as near to `most` as fits."""
        for value in range(most, getattr(choices, name), -1):
            if self.fits(grown := dataclasses.replace(choices, **{name: value}), depth):
                return grown
        return choices

    def choose(self, least: Choices, threads: int) -> Choices:
        """Spend the budget in the order of what each use gains."""
        shape, settings = self.shape, self.settings
        depth = 2 if self.fits(least, 2) else 1
        triangle = int(shape.matrix.sizes(False).sum())
        lanes = min(threads, MAX_LANES, self.blocks, max(1, triangle // _LANE_BYTES))
        if settings.rule is not None:
            return self.with_step(self.grow(least, depth, "lanes", lanes))
        targets = davidson_widths(settings, shape.facts)[0]
        ample = 20 + 6 * targets
        choices = self.grow(least, depth, "basis", 4 * targets + 2)
        sketched = dataclasses.replace(choices, sketch_basis=4 * targets + 2)
        if (shape.sketch or shape.sketch_to_build) and self.fits(sketched, depth):
            choices = sketched
        choices = self.grow(choices, depth, "lanes", lanes)
        if choices.sketch_basis:
            choices = self.grow(choices, depth, "sketch_basis", ample)
            # The sketch's basis does the searching, and leaves this one a few steps.
            ample = 4 + 6 * targets
        # Each basis vector is read several times in a step and takes the place of resident blocks, so a
        # large basis pays only where vectors are small beside the matrix.
        worthwhile = max(triangle // 12, 4 * MIB) // (8 * self.rows)
        return self.grow(choices, depth, "basis", min(ample, worthwhile))

    def with_step(self, choices: Choices) -> Choices:
        settings = self.settings
        if settings.sampler is not None:
            count = round(settings.sampler.fraction(self.blocks) * self.blocks)
        elif settings.fraction is not None:
            count = round(sum(settings.fractions) / 2 * self.blocks)
        elif settings.is_sampled:
            room = self.budget.working - self.need(choices, 0)
            sizes = np.sort(self.shape.matrix.footprints(True))[::-1]
            count = int(np.searchsorted(np.cumsum(sizes), room, side="right"))
        else:
            count = self.blocks
        return dataclasses.replace(choices, blocks_per_step=min(max(count, 1), self.blocks))

    def depth(self, choices: Choices, sketch: int) -> int:
        """Buffers for each lane. Those past the second take the place of resident blocks, but not of the sketch."""
        if not self.fits(choices, 2):
            return 1
        spare = self.budget.spare(self.need(choices, 2) + sketch)
        streamed = int(self.shape.matrix.sizes(False).sum()) - spare
        each = max(1, choices.lanes * (self.buffer + self.scratch))
        return 2 + max(0, min(min(spare, streamed // 8) // each, min(_ROTATION // each, 8) - 2))

    def plan(self, choices: Choices) -> Plan:
        shape, settings, matrix = self.shape, self.settings, self.shape.matrix
        sketch = shape.sketch.footprints(False) if shape.sketch and choices.sketch_basis else np.zeros(0, np.int64)
        depth = self.depth(choices, int(sketch.sum()))
        uses = self.uses(choices, depth)
        spare = self.budget.spare(sum(uses.values()))
        pinned_sketch = spread(sketch, spare)
        uses["sketch"] += int(sketch[pinned_sketch].sum())
        spare -= int(sketch[pinned_sketch].sum())
        whole = settings.is_sampled and (choices.blocks_per_step < self.blocks or len(set(settings.fractions)) > 1)
        whole |= shape.facts is None and matrix.footprints(True).sum() <= spare
        footprints, buffer = matrix.footprints(whole), self.buffer
        streams = len(pinned_sketch) < len(sketch) or ((shape.facts is None or settings.is_sampled) and not whole)
        freed = choices.lanes * depth * buffer
        if not streams and footprints.sum() <= spare + freed:
            spare, buffer = spare + freed, 0
            uses["read buffers"] -= freed
        pinned = spread(footprints, spare)
        uses["resident blocks"] = int(footprints[pinned].sum())
        sizes = matrix.sizes(whole and settings.is_sampled)
        held = (
            "resident"
            if len(pinned_sketch) == len(sketch)
            else f"{len(pinned_sketch)} blocks resident, the rest streamed"
        )
        return Plan(
            method=settings.method_name,
            rows=self.rows,
            blocks=self.blocks,
            blocks_per_step=choices.blocks_per_step or self.blocks,
            threads=choices.lanes,
            basis=choices.basis,
            buffers=choices.lanes * depth if buffer else 0,
            resident_blocks=len(pinned),
            sketch=held if choices.sketch_basis else "none",
            bytes_per_pass=int(sizes.sum() - sizes[pinned].sum()),
            budget=self.budget.total,
            memory={"interpreter": self.budget.reserved, **uses},
            _layout=Layout(choices, depth, buffer, pinned, bool(whole), pinned_sketch),
        )


def spread(sizes: Integers, room: int) -> list[int]:
    """As many blocks as fit, spread evenly so that reading the others overlaps with work on these."""
    order = np.argsort(np.arange(len(sizes)) * (math.sqrt(5) - 1) / 2 % 1)
    return sorted(order[: np.searchsorted(np.cumsum(sizes[order]), room, side="right")].tolist())


def make_plan(shape: Shape, settings: Settings, budget: Budget, threads: int, saved: Choices | None = None) -> Plan:
    """`saved` are the choices of a run that is being resumed."""
    planner = _Planner(shape, settings, budget)
    least = Choices(basis=0 if settings.rule else 2 * davidson_widths(settings, shape.facts)[0] + 1)
    purpose = "to resume this checkpoint" if saved else f"to solve this matrix of {planner.rows:,} rows"
    need = planner.need(saved or least, 1)
    large_blocks = planner.buffer > max(need // 2, 64 * MIB)
    budget.require(need, purpose, "; or convert it again with smaller --block-rows" if large_blocks else "")
    return planner.plan(saved or planner.choose(least, threads))
