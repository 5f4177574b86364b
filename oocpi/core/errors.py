"""The errors a user can cause. Each message gives the cause and the remedy."""


class OocpiError(Exception):
    """Base of every error that oocpi raises on purpose."""


class InputError(OocpiError, ValueError):
    """The matrix, its file or an argument cannot be used."""


class StoreError(OocpiError):
    """A store is missing or damaged, or a file cannot be written."""


class ClusterError(OocpiError):
    """A Dask cluster cannot be reached, or one of its workers cannot do the job."""


class BudgetError(OocpiError):
    """The memory budget is too small. `needed` is the smallest that works, in bytes.

    `is_foreseen` if that is for the work to come, and not for reading the source.
    """

    def __init__(self, message: str, needed: int = 0, is_foreseen: bool = False) -> None:
        super().__init__(message)
        self.needed, self.is_foreseen = needed, is_foreseen


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a terminal shows it and does not obey it."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
