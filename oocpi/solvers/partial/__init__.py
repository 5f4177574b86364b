"""The paper's methods: power iteration with partially observed products."""

__all__: list[str] = []
