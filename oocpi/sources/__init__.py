"""From a store, a file in place or a cluster to an operator."""

__all__: list[str] = []
