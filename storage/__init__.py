"""The chunked store: its format, its Zarr and HDF5 back ends, reading and writing.

This package is internal: the public names are those of `oocpi.__all__`.
"""

__all__: list[str] = []
