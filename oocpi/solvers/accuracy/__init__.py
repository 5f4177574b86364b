"""How many digits of each eigenvalue are known, and more work on those that the matrix's largest entries swamp."""

__all__: list[str] = []
