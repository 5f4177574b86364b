"""A plan, as people read it and as a source carries it out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ..core.sizes import format_size
from .protocols import Configuration


@dataclass(frozen=True)
class Plan:
    """Where the budget goes. Print it, or read its fields; sizes are in bytes.

    `memory` maps each use to its size, and `total` is their sum. `blocks_per_step` is the paper's T,
    `basis` the vectors that davidson keeps, and `resident_blocks` those that are read only once.
    `scratch_bytes` is the disk that the basis and the result take, or 0 if they stay in memory.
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
    # The finer levels of the sketch that are used.
    layers: int = 0
    scratch_bytes: int = 0
    basis_on_disk: bool = False

    @property
    def total(self) -> int:
        return sum(self.memory.values())

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"total": self.total}

    def __str__(self) -> str:
        basis = f"{self.basis} vectors" + (", on disk" if self.basis_on_disk else "")
        lines = [
            ("method", self.method),
            ("matrix", f"{self.rows:,} rows in {self.blocks:,} blocks"),
            ("blocks per step", f"{self.blocks_per_step:,} of {self.blocks:,}"),
            ("resident blocks", f"{self.resident_blocks:,} of {self.blocks:,}"),
            ("read per pass", f"{format_size(self.bytes_per_pass)}, once the resident blocks are in"),
            ("threads", f"{self.threads}, with {self.buffers} read buffers"),
            *([("basis", basis), ("quantised copy", self.sketch)] if self.basis else []),
            *([("finer levels", str(self.layers))] if self.layers else []),
            *([("scratch space", format_size(self.scratch_bytes))] if self.scratch_bytes else []),
            ("memory", ""),
            *((f"  {use}", f"{format_size(size):>10}") for use, size in self.memory.items() if size),
            ("  planned", f"{format_size(self.total):>10}"),
            ("  budget", f"{format_size(self.budget):>10}"),
        ]
        return "\n".join(f"{name:<23}{text}".rstrip() for name, text in lines)


@dataclass(frozen=True)
class Allocation:
    """Each thread has `depth` buffers of `buffer_bytes`. `pinned` blocks stay resident, whole if `pin_whole`."""

    plan: Plan
    configuration: Configuration
    depth: int
    buffer_bytes: int
    pinned: list[int]
    pin_whole: bool
    pinned_quantised: list[int]
