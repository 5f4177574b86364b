"""The public jobs on a matrix of any shape: SVD, PCA and projection."""

__all__: list[str] = []
