"""Products with a matrix: what a solver may ask for, and how blocks are streamed through the kernels."""

__all__: list[str] = []
