"""The loop that drives every solver, with its limits, events and checkpoints."""

__all__: list[str] = []
