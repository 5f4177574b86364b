"""Compiled products with one block or panel."""

__all__: list[str] = []
