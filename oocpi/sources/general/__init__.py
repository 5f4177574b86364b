"""From a source of any shape to the products of its data matrix."""

__all__: list[str] = []
