"""Products on the workers of a Dask cluster, some of which may answer late."""

__all__: list[str] = []
