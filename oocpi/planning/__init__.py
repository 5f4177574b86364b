"""From a budget, and from what a solver and a source declare, to a plan."""

__all__: list[str] = []
