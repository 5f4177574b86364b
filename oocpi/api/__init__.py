"""The public jobs, their options and their results."""

__all__: list[str] = []
