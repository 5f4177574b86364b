"""How far the vectors of a Lanczos recurrence have drifted from orthogonal, predicted without reading them.

This is Simon's recurrence: the overlaps obey the same three terms as the vectors, with rounding as their source.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats


@dataclass(frozen=True)
class Overlaps:
    """Of the `current` block and the `previous` one with the vectors before them, a row for each of their vectors."""

    current: Floats
    previous: Floats

    @classmethod
    def none(cls, width: int) -> "Overlaps":
        return cls(np.zeros((width, 0)), np.zeros((width, 0)))

    @property
    def largest(self) -> float:
        return float(np.abs(self.current).max(initial=0.0))

    def stepped(
        self, projected: Floats, on_current: Floats, on_previous: Floats, inverse: Floats, noise: Floats
    ) -> "Overlaps":
        """After the block inverse @ (A current − on_current @ current − on_previous @ previous) has been added.

        `projected` is that of the vectors before the current block. `noise` is the error in the product of each
        vector, the current ones included.
        """
        size = len(projected)
        current, previous = (
            np.pad(part, ((0, 0), (0, size - part.shape[1]))) for part in (self.current, self.previous)
        )
        following = inverse @ (current @ projected.T - on_current @ current - on_previous @ previous)
        following = np.pad(following, ((0, 0), (0, len(noise) - size)))
        following += np.copysign(np.abs(inverse).sum(axis=1)[:, None] * noise, following)
        return Overlaps(following, current)
