"""SciPy's eigsh and PRIMME over a prefetching reader of plain arrays. Nothing here uses oocpi.

Usage: peers.py eigsh|primme MATRIX K OUTPUT.npz [keep]
MATRIX is a .npy file or a folder of CSR arrays. With `keep`, it is read once and held in memory.
"""

import itertools
import mmap
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import _sparsetools
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import ThreadpoolController

_PAGE, _PANEL, _CORES = 4096, 2**24, len(os.sched_getaffinity(0))
# As in oocpi, reads take turns, which keeps the disk busier than letting all start at once.
_TURNS = threading.Semaphore(max(2, _CORES))


class _Array:
    """A .npy file, read past the page cache into a buffer for each thread."""

    def __init__(self, path: Path, largest: int, keep: bool) -> None:
        mapped = np.load(path, mmap_mode="r")
        self.dtype, self._offset = mapped.dtype, mapped.offset
        self._kept = np.load(path).ravel() if keep else None
        self._file, self._local = os.open(path, os.O_RDONLY | os.O_DIRECT), threading.local()
        self._size = largest * self.dtype.itemsize + 2 * _PAGE

    def read(self, start: int, stop: int) -> np.ndarray:
        if self._kept is not None:
            return self._kept[start:stop]
        if not hasattr(self._local, "buffer"):
            self._local.buffer = mmap.mmap(-1, self._size, flags=mmap.MAP_PRIVATE)
            self._local.buffer.madvise(mmap.MADV_HUGEPAGE)
        first, length = self._offset + start * self.dtype.itemsize, (stop - start) * self.dtype.itemsize
        lead = first % _PAGE
        pages = memoryview(self._local.buffer)[: -(-(lead + length) // _PAGE) * _PAGE]
        with _TURNS:
            if os.preadv(self._file, [pages], first - lead) < lead + length:
                raise EOFError("a short read")
        return np.frombuffer(pages, self.dtype, stop - start, lead)


class Streamed(LinearOperator):
    """Three threads for each core take panels in turn, so some read while the others multiply."""

    def __init__(self, path: Path, keep: bool = False) -> None:
        self._pointers = np.load(path / "indptr.npy") if path.is_dir() else None
        if self._pointers is None:
            rows = len(np.load(path, mmap_mode="r"))
            self._edges = np.append(np.arange(0, rows, max(1, _PANEL // (8 * rows))), rows)
            self._arrays = [_Array(path, int(self._edges[1]) * rows, keep)]
        else:
            rows, entries = len(self._pointers) - 1, int(self._pointers[-1])
            cuts = np.searchsorted(self._pointers, np.arange(0, entries, min(_PANEL // 8, entries // 8)))
            self._edges = np.unique([0, *cuts, rows])
            largest = int(np.diff(self._pointers[self._edges]).max())
            self._arrays = [_Array(path / f"{name}.npy", largest, keep) for name in ("indices", "data")]
        self._pool, self._blas = ThreadPoolExecutor(3 * _CORES), ThreadpoolController()
        super().__init__(np.float64, (rows, rows))

    def _matmat(self, x: np.ndarray) -> np.ndarray:
        x, out, rows = np.ascontiguousarray(x), np.zeros(x.shape), self.shape[0]

        def panel(span: tuple[int, int]) -> None:
            start, stop = span
            if self._pointers is None:
                np.dot(self._arrays[0].read(start * rows, stop * rows).reshape(-1, rows), x, out=out[start:stop])
                return
            pointers = self._pointers[start : stop + 1]
            parts = [
                pointers - pointers[0],
                *(array.read(int(pointers[0]), int(pointers[-1])) for array in self._arrays),
            ]
            # The routines behind csr_array's product, which would itself copy these views of a buffer.
            if x.shape[1] == 1:
                _sparsetools.csr_matvec(stop - start, rows, *parts, x.ravel(), out[start:stop].ravel())
            else:
                _sparsetools.csr_matvecs(stop - start, rows, x.shape[1], *parts, x.ravel(), out[start:stop].ravel())

        with self._blas.limit(limits=1, user_api="blas"):
            list(self._pool.map(panel, itertools.pairwise(self._edges.tolist())))
        return out


def worst_residual(matrix: Path, pairs: Any) -> float:
    values, vectors = pairs["eigenvalues"], pairs["eigenvectors"]
    errors = np.linalg.norm(Streamed(matrix).matmat(vectors) - vectors * values, axis=0)
    return float((errors / np.abs(values) / np.linalg.norm(vectors, axis=0)).max())


def main(name: str, matrix: str, k: str, output: str, keep: str = "") -> None:
    """The peers are told that the wanted values are the largest, which spares them the other end."""
    operator = Streamed(Path(matrix), bool(keep))
    rng = np.random.default_rng(0)
    # A positive start suits a graph, and oocpi takes one too.
    start = rng.uniform(4.5, 5.5, operator.shape[0]) if Path(matrix).is_dir() else rng.normal(size=operator.shape[0])
    if name == "eigsh":
        values, vectors = eigsh(operator, int(k), which="LA", tol=1e-8, v0=start)
    else:
        import primme

        method = "PRIMME_DEFAULT_MIN_MATVECS"
        values, vectors = primme.eigsh(operator, int(k), which="LA", tol=1e-8, v0=start[:, None], method=method)
    np.savez(output, eigenvalues=values, eigenvectors=vectors)


if __name__ == "__main__":
    main(*sys.argv[1:])
