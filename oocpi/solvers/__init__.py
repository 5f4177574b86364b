"""The solver families, a folder each, and what they share."""

__all__: list[str] = []
