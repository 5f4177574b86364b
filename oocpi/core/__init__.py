"""What every level shares and is not about stores: errors, events, sizes, the budget, compiling."""

__all__: list[str] = []
