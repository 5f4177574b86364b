"""A dense matrix in few bits: its quantised copy, and the levels that refine it."""

__all__: list[str] = []
