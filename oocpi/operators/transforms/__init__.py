"""Matrices that are made from another around its product: Laplacians, and centred kernels and distances."""

__all__: list[str] = []
