"""What a solve reports as it goes."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ..core.arrays import Floats
from ..core.errors import OocpiError
from ..core.events import Event


@dataclass(frozen=True, slots=True)
class Step(Event):
    """Where a solve stands after `number` steps.

    `residual` is the worst relative residual: the true one if `exact`, otherwise an estimate from the rows
    drawn, and NaN if there is none. With the default method, `pairs_done` of the `pairs` meet the tolerance.
    """

    number: int
    passes: float
    bytes_read: int
    seconds: float
    eigenvalue: float
    residual: float
    exact: bool
    pairs_done: int = 0
    pairs: int = 0
    _current: Callable[[], Floats] | None = field(default=None, repr=False, compare=False)

    @property
    def vector(self) -> Floats:
        """The present unit estimate of the first eigenvector. Ask for it within the callback."""
        if self._current is None:
            raise OocpiError("a step's vector is not kept; read it within the callback")
        return self._current()
