"""The search by thick-restart block Lanczos."""

__all__: list[str] = []
