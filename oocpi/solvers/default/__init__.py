"""The default solver: a search by Davidson or Lanczos, and the verification of what it finds."""

__all__: list[str] = []
