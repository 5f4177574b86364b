"""The default solver."""

__all__: list[str] = []
