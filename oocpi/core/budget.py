"""The memory budget, parsed once and then passed around."""

from dataclasses import dataclass

from .errors import BudgetError
from .sizes import format_budget, format_size


@dataclass(frozen=True)
class Budget:
    """`total` bytes, of which `reserved` are spoken for (the interpreter, on the command line).

    `startup` is what the libraries may still add when they load. It is kept free if there is room, and
    never causes a refusal. `drift` is how much more the next run may reserve, which a refusal allows for.
    `given` is the caller's own budget, where this one is only tried out to see what a refusal should name.
    """

    total: int
    reserved: int = 0
    startup: int = 0
    drift: int = 0
    given: int = 0

    @property
    def working(self) -> int:
        return self.total - self.reserved

    def spare(self, needed: int) -> int:
        """What is free to use beyond `needed` bytes."""
        return max(0, self.working - self.startup - needed)

    def require(
        self, needed: int, purpose: str, alternative: str = "", flag: str = "--memory", is_foreseen: bool = False
    ) -> None:
        """Refuse to go on unless `needed` bytes fit. `purpose` completes "too small ..."."""
        if needed > self.working:
            smallest = self.reserved + self.drift + needed
            included = f", with {format_size(self.reserved)} for Python itself" if self.reserved else ""
            raise BudgetError(
                f"a memory budget of {format_size(self.given or self.total)} is too small {purpose}; the smallest that "
                f"works is {flag} {format_budget(smallest)}{included}{alternative}",
                smallest,
                is_foreseen,
            )
