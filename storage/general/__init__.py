"""Matrices of any shape, as panels of lines, and the store format that keeps them."""

__all__: list[str] = []
