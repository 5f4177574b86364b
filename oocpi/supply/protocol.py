"""What stands between a source and the engine: something that can plan, and then give an operator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..engine import Engine
from ..operators import Multiplier, Operator, Scale
from ..pipeline import Lanes
from ..planner import Choices, Layout, Plan
from ..settings import Settings
from ..storage.common.errors import InputError
from ..storage.labels import Labels


@dataclass(frozen=True)
class Supplied:
    """`identity` changes whenever the matrix does. `report` gives the counts of a cluster."""

    operator: Operator
    scale: Scale
    identity: str
    sketch: Multiplier | None = None
    report: Callable[[], dict[str, int]] = dict


class Supplier(Protocol):
    def plan(self, saved: Choices | None) -> Plan: ...

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> "Supplied | Supplier":
        """The operator, or another supplier if this one turns out not to serve."""

    def labels(self) -> Labels | None: ...


def require_room_for_pairs(settings: Settings, rows: int) -> None:
    if settings.k > rows:
        raise InputError(f"-k {settings.k} asks for more eigenpairs than the matrix's {rows} rows; lower it")


def open_lanes(layout: Layout, engine: Engine, cleanup: contextlib.ExitStack) -> Lanes:
    lanes = Lanes(layout.choices.lanes, layout.depth, layout.buffer_bytes, engine.watch)
    cleanup.callback(lanes.close)
    return lanes
