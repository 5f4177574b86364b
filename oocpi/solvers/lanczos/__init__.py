"""Narrow steps: thick-restart block Lanczos."""

__all__: list[str] = []
