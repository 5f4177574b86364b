"""SciPy's eigsh and PRIMME over a prefetching reader of plain arrays, or in memory. Nothing here uses oocpi."""

import argparse
import functools
import itertools
import mmap
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import _sparsetools, csr_array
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


def in_memory(path: Path) -> Any:
    """As people call the peers. They work in the matrix's own type, and float32 could not reach the tolerance."""
    if path.is_file():
        return np.load(path).astype(np.float64, copy=False)
    values, columns, pointers = (np.load(path / f"{name}.npy") for name in ("data", "indices", "indptr"))
    return csr_array((values, columns, pointers), shape=(len(pointers) - 1,) * 2)


_HOLDINGS = {"streamed": Streamed, "threaded": functools.partial(Streamed, keep=True), "plain": in_memory}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("name", choices=("eigsh", "primme"))
    options.add_argument("matrix", type=Path, help="a .npy file or a folder of CSR arrays")
    options.add_argument("output", type=Path)
    options.add_argument("-k", type=int, default=1)
    options.add_argument("--which", choices=("LA", "SA"), default="LA")
    options.add_argument("--tol", type=float, default=1e-8)
    options.add_argument("--holding", choices=_HOLDINGS, default="streamed")
    given = options.parse_args()
    matrix, rng = _HOLDINGS[given.holding](given.matrix), np.random.default_rng(1)
    # A positive start suits a graph's leading pair, and oocpi takes one too.
    is_perron = given.matrix.is_dir() and given.k == 1 and given.which == "LA"
    start = rng.uniform(4.5, 5.5, matrix.shape[0]) if is_perron else rng.normal(size=matrix.shape[0])
    if given.name == "eigsh":
        values, vectors = eigsh(matrix, given.k, which=given.which, tol=given.tol, v0=start)
    else:
        import primme

        method = "PRIMME_DEFAULT_MIN_MATVECS" if given.holding != "plain" else "PRIMME_DYNAMIC"
        values, vectors = primme.eigsh(
            matrix, given.k, which=given.which, tol=given.tol, v0=start[:, None], method=method
        )
    np.savez(given.output, eigenvalues=values, eigenvectors=vectors)


if __name__ == "__main__":
    main()
