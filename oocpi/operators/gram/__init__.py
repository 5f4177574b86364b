"""Products with a centred and scaled data matrix Z and with ZᵀZ, a panel at a time."""

__all__: list[str] = []
