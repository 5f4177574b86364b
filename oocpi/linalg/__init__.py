"""Sets of long vectors, and the linear algebra on them."""

__all__: list[str] = []
