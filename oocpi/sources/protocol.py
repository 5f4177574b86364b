"""What stands between a source and the engine: something that can plan, and then give an operator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..operators.lanes import Lanes
from ..operators.protocols import Monitor, Multiplier, Operator, Scale
from ..planning.needs import Choices
from ..planning.plan import Layout
from ..storage.labels import Labels


@dataclass(frozen=True)
class OpenMatrix:
    """`identity` changes whenever the matrix does. `report` gives the counts of a cluster."""

    operator: Operator
    scale: Scale
    identity: str
    sketch: Multiplier | None = None
    report: Callable[[], dict[str, int]] = dict


class MatrixSource(Protocol):
    def layout(self, saved: Choices | None) -> Layout: ...

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> "OpenMatrix | MatrixSource":
        """The operator, or another source if this one turns out not to serve."""

    def labels(self) -> Labels | None: ...


def open_lanes(layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> Lanes:
    lanes = Lanes(layout.choices.lanes, layout.depth, layout.buffer_bytes, monitor.watch)
    cleanup.callback(lanes.close)
    return lanes
