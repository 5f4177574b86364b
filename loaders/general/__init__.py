"""Sources of any shape as panels of lines: read in place, or regrouped into a general store."""

__all__: list[str] = []
