"""Verification that a search has missed no better eigenvalue. docs/guarantees.md states its rule."""

__all__: list[str] = []
