"""What is asked of any solver: which eigenpairs, how well, and from what start."""

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..storage.checksums import checksum
from ..storage.common.arguments import Options, PathLike, is_within, require_choice, require_count
from ..storage.common.arrays import Floats
from ..storage.common.errors import InputError
from .spectrum import WHICH


@dataclass(frozen=True, kw_only=True)
class Problem(Options):
    k: int = 1
    which: str = "LM"
    tol: float = 1e-8
    seed: int = 0
    start: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("which", self.which, WHICH)
        require_count("k", self.k, 1)
        require_count("seed", self.seed, 0)
        if not is_within(self.tol, 0, 1) or self.tol == 1:
            raise InputError(f"tol must be at least 0 and below 1, such as 1e-8, not {self.tol!r}")
        if isinstance(self.start, str | os.PathLike):
            object.__setattr__(self, "start", _read_start(self.start))
        if self.start is not None and not (np.ndim(self.start) and np.size(self.start)):
            raise InputError("the start must be a vector with an entry for each row")

    @property
    def start_count(self) -> int:
        return 0 if self.start is None else np.size(self.start) // len(self.start)

    @property
    def caller_vectors(self) -> int:
        """Vectors held for the caller: the start, as given and as unit vectors, and one for a callback."""
        return (0 if self.start is None else 2 * self.k) + 1

    def require_rows(self, rows: int) -> None:
        if self.k > rows:
            raise InputError(f"-k {self.k} asks for more eigenpairs than the matrix's {rows} rows; lower it")

    def start_vectors(self, rows: int) -> Floats | None:
        """The given start as unit vectors (count, N)."""
        if self.start is None:
            return None
        given = np.asarray(self.start)
        if given.ndim not in (1, 2) or len(given) != rows or not 0 < given.size <= rows * self.k:
            raise InputError(f"the start has shape {given.shape}; it needs {rows} rows, and at most {self.k} columns")
        vectors = np.array(given.reshape(rows, -1).T, np.float64, order="C") if given.dtype.kind in "biuf" else None
        if vectors is None or not np.isfinite(vectors).all() or not vectors.any(axis=1).all():
            raise InputError("the start must hold finite real numbers, and not only zeros")
        for vector in vectors:
            vector /= max(vector.max(), -vector.min())
            vector /= np.linalg.norm(vector)
        return vectors

    def problem_signature(self) -> dict[str, Any]:
        """What a resumed run must share with the saved one. The tolerance may change."""
        start = None if self.start is None else f"{checksum(np.asarray(self.start, float)):016x}"
        return {"k": int(self.k), "which": self.which, "seed": int(self.seed), "start": start}


def _read_start(path: PathLike) -> Any:
    try:
        if Path(path).suffix not in (".npy", ".npz"):
            return np.loadtxt(path)
        loaded = np.load(path)
        return loaded if isinstance(loaded, np.ndarray) else loaded["eigenvectors"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the start {path} cannot be read ({error}); give a .npy vector, a .npz result, or one number a line"
        ) from error
