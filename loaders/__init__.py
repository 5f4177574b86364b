"""Input formats, and their conversion to a store in bounded memory.

This package is internal: the public names are those of `oocpi.__all__`.
"""

__all__: list[str] = []
