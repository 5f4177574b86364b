"""What a run of Davidson's method remembers beside its basis."""

from dataclasses import dataclass

# The names that checkpoint format 1 gives to the fields of `DirectionState`.
_SAVED_NAMES = {
    "empty_steps": "barren",
    "sweeps_failed": "no_sweeps",
    "sketch_failures": "failures",
    "excess_before_round": "excess",
    "failure_weight": "blame",
    "sketch_steps": "effort",
    "far_end": "far_end",
}


@dataclass
class DirectionState:
    """How the ways of extending the basis have fared."""

    # Steps in a row that added nothing to the basis.
    empty_steps: int = 0
    sweeps_failed: bool = False
    sketch_failures: float = 0.0
    # The run's excess before the last round on the sketch, and how much a failure of that round counts.
    excess_before_round: float = 0.0
    failure_weight: float = 0.0
    sketch_steps: float = 0.0
    # A bound on the end of the spectrum opposite the wanted one.
    far_end: float | None = None

    def saved(self) -> dict[str, float]:
        return {saved: value for name, saved in _SAVED_NAMES.items() if (value := getattr(self, name)) is not None}

    @classmethod
    def restored(cls, saved: dict[str, float]) -> "DirectionState":
        state = cls()
        vars(state).update({name: saved[key] for name, key in _SAVED_NAMES.items() if key in saved})
        return state
