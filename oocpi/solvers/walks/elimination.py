"""The stationary distribution of a small chain, by Grassmann, Taksar and Heyman's elimination.

It never subtracts, so every probability is accurate however much the rates differ.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats


def eliminate(rates: Floats, refuse: Callable[[int, int], None]) -> Floats:
    """`rates` lead from rows to columns, and are overwritten. `refuse` is told of two closed classes."""
    entering, closed = np.zeros_like(rates), []
    for state in reversed(range(len(rates))):
        rates[state, state] = 0
        if not (leaving := rates[state].sum()):
            # Nothing leaves it for the states that remain, so it is the last of a closed class.
            closed.append(state)
            continue
        sources = np.flatnonzero(rates[:, state])
        entering[state] = rates[:, state] / leaving
        rates[sources] += np.outer(rates[sources, state], rates[state] / leaving)
        rates[state] = rates[:, state] = 0
    if len(closed) > 1:
        refuse(closed[-1], closed[-2])
    scores = np.zeros(len(rates))
    scores[closed] = 1
    for state in range(len(rates)):
        scores[state] += scores @ entering[state]
        # At every step, since the probabilities may span more than a float can.
        scores /= scores.sum()
    return scores
