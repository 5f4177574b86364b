"""From a source to a store, in bounded memory."""

__all__: list[str] = []
