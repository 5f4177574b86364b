"""The stationary scores of a random walk, by the asynchronous rule on resident blocks."""

__all__: list[str] = []
