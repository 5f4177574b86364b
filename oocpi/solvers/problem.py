"""What is asked of any solver: which eigenpairs, how well, and from what start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arguments import Options, is_within, require_choice, require_count
from ..core.arrays import Floats
from ..core.errors import InputError
from .spectrum import WHICH
from .start import Start


@dataclass(frozen=True, kw_only=True)
class Problem(Options):
    k: int = 1
    which: str = "LM"
    tol: float = 1e-8
    seed: int = 0
    # An array or a file's name, which becomes a `Start`.
    start: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("which", self.which, self.ends)
        require_count("k", self.k, 1)
        require_count("seed", self.seed, 0)
        if not is_within(self.tol, 0, 1) or self.tol == 1:
            raise InputError(f"tol must be at least 0 and below 1, such as 1e-8, not {self.tol!r}")
        if self.start is not None:
            object.__setattr__(self, "start", Start.of(self.start))

    @property
    def ends(self) -> tuple[str, ...]:
        """What `which` may be."""
        return tuple(WHICH)

    @property
    def start_count(self) -> int:
        return 0 if self.start is None else self.start.count

    @property
    def caller_vectors(self) -> int:
        """Vectors held for the caller: those of `start_vectors`, and one for a callback."""
        return self.start_count + 1

    def cold(self) -> "Problem":
        """The same problem from a random start."""
        return Problem(k=self.k, which=self.which, tol=self.tol, seed=self.seed)

    def require_rows(self, rows: int) -> None:
        if self.k > rows:
            raise InputError(f"-k {self.k} asks for more eigenpairs than the matrix's {rows} rows; lower it")

    def require_start(self, rows: int) -> None:
        if self.start is not None:
            self.start.require_shape(rows, self.k)

    def start_vectors(self, rows: int) -> Floats | None:
        """The given start as unit vectors (count, N)."""
        if self.start is None:
            return None
        self.require_start(rows)
        vectors = np.empty((self.start.count, rows))
        for number, vector in enumerate(vectors):
            self.start.read(number, vector)
        return vectors

    def problem_signature(self) -> dict[str, Any]:
        """What a resumed run must share with the saved one. The tolerance may change."""
        start = None if self.start is None else f"{self.start.checksum():016x}"
        return {"k": int(self.k), "which": self.which, "seed": int(self.seed), "start": start}
