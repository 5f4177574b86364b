"""A store, opened from Python. Its public name is `oocpi.Matrix`."""

import contextlib
import os
from collections.abc import Sequence
from types import TracebackType
from typing import Any, Self

import numpy as np

from ..storage.remote import file_system, is_url
from ..storage.store import Store


class OpenStore:
    """A converted matrix. Pass it to `solve`, or multiply by it with `@` or `linear_operator()`."""

    def __init__(self, path: str | os.PathLike[str], memory: int | str | None = None) -> None:
        self._store, self._memory = Store(path, general=True), memory
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(self._store.close)
        self._multiply: Any = None

    @property
    def path(self) -> str:
        return self._store.path

    @property
    def shape(self) -> tuple[int, int]:
        return self._store.manifest.shape

    @property
    def dtype(self) -> np.dtype[np.float64]:
        """The type of products, whatever the store holds."""
        return np.dtype(np.float64)

    @property
    def labels(self) -> Sequence[str] | None:
        return self._store.labels()

    def info(self) -> dict[str, Any]:
        """What `oocpi info --json` prints."""
        store = self._store
        manifest, sizes = store.manifest, store.matrix.sizes(True)
        return {
            "path": self.path,
            "backend": store.backend,
            "format_version": manifest.version,
            "kind": manifest.kind,
            "layout": manifest.layout,
            "dtype": manifest.dtype,
            "rows": manifest.rows,
            "columns": manifest.shape[1],
            "general": manifest.is_general,
            "entries": manifest.entries,
            "blocks": len(sizes),
            "largest_block_bytes": int(sizes.max()),
            "matrix_bytes": int(sizes.sum()),
            "triangle_bytes": int(store.matrix.sizes(False).sum()),
            "sketch_bytes": int(store.quantised.sizes(False).sum()) if store.quantised else 0,
            "layer_bytes": int(store.levels[-1].sizes(False).sum()) if store.levels else 0,
            "disk_bytes": self._disk_bytes(),
            "nonnegative": manifest.spectral_bounds.nonnegative,
            "largest_entry": manifest.spectral_bounds.largest_entry,
            "labelled": "labels" in manifest.tables,
            "notes": manifest.notes,
        }

    def _disk_bytes(self) -> int:
        if is_url(self.path):
            try:
                return file_system(self.path).du(self.path)
            except OSError:
                # Reading a store needs no right to list its objects.
                return 0
        files = [os.path.join(folder, name) for folder, _, names in os.walk(self.path) for name in names]
        return sum(map(os.path.getsize, files or [self.path]))

    def matmat(self, vectors: Any) -> Any:
        """A @ vectors, for an array of shape (N,) or (N, m)."""
        from .products import StoreProducts, general_product

        if self._store.manifest.is_general:
            return general_product(self._store, vectors, transposed=False)
        self._multiply = self._multiply or StoreProducts(self._store, self._memory, self._cleanup)
        return self._multiply(vectors)

    def rmatmat(self, vectors: Any) -> Any:
        """Aᵀ @ vectors"""
        from .products import general_product

        is_general = self._store.manifest.is_general
        return general_product(self._store, vectors, transposed=True) if is_general else self.matmat(vectors)

    # With these names SciPy takes the matrix itself for a linear operator.
    __matmul__ = matvec = matmat
    rmatvec = rmatmat

    def linear_operator(self) -> Any:
        """A `scipy.sparse.linalg.LinearOperator` that streams the store. It works until this is closed."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(self.shape, self.matmat, self.rmatmat, self.matmat, self.dtype, self.rmatmat)

    def close(self) -> None:
        self._cleanup.close()
        self._multiply = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: TracebackType | None) -> None:
        self.close()

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        manifest = self._store.manifest
        return f"<oocpi.Matrix {self.path!r}: {manifest.kind}, {manifest.rows} rows>"


def open(store: str | os.PathLike[str], *, memory: int | str | None = None) -> OpenStore:
    """Open a store. `memory` bounds what its products keep resident."""
    return OpenStore(store, memory)
