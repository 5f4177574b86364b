"""The ways in which a source becomes an operator."""

__all__: list[str] = []
