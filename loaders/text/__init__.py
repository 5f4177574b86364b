"""From the bytes of a text file to its numbers and names, in runs of whole lines."""

__all__: list[str] = []
