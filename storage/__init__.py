"""The chunked store: its format, its Zarr and HDF5 back ends, reading and writing.

This is the lowest layer, so it also holds the errors, events and sizes that the others share.
It is internal: the public names are those of `oocpi.__all__`.
"""

__all__: list[str] = []
