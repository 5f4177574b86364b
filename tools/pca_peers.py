"""The peers of the PCA benchmark, each as a process of its own that prints its values. Nothing here uses oocpi."""

import json
import sys
from typing import Any

import numpy as np


def arpack(path: str, k: str, output: str) -> Any:
    """What scanpy calls for a sparse matrix."""
    import h5py
    from scipy.sparse import csr_matrix
    from sklearn.decomposition import PCA

    with h5py.File(path) as file:
        group = file["X"]
        matrix = csr_matrix(tuple(group[name][:] for name in ("data", "indices", "indptr")), group.attrs["shape"])
    model = PCA(int(k), svd_solver="arpack", random_state=0)
    np.savez(output, scores=model.fit_transform(matrix), components=model.components_)
    return model.explained_variance_


def incremental(path: str, k: str) -> Any:
    from sklearn.decomposition import IncrementalPCA

    return IncrementalPCA(int(k)).fit(np.load(path, mmap_mode="r")).singular_values_


def compressed(path: str, k: str, iterations: str) -> Any:
    """The matrix is held in memory, and only the values and the right vectors are computed."""
    import dask
    import dask.array as da
    from threadpoolctl import threadpool_limits

    matrix = da.from_array(np.load(path, mmap_mode="r"), chunks=(25_000, -1), name=False)
    _, values, right = da.linalg.svd_compressed(matrix, int(k), iterator="QR", n_power_iter=int(iterations), seed=0)
    # Dask's own threads fill the cores.
    with threadpool_limits(1):
        return dask.compute(values, right)[0]


if __name__ == "__main__":
    peer = {"arpack": arpack, "incremental": incremental, "compressed": compressed}[sys.argv[1]]
    print(json.dumps({"values": peer(*sys.argv[2:]).tolist()}))
