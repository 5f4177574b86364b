"""The check that no better eigenvalue hides from a search. docs/guarantees.md states its rule."""

__all__: list[str] = []
