"""What a matrix is to the rest of the program: its blocks, labels and bounds, and the views that compose it."""

__all__: list[str] = []
