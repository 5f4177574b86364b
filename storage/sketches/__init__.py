"""A dense matrix in few bits: its sketch, and the layers that refine it."""

__all__: list[str] = []
