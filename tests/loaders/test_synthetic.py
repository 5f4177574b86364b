import numpy as np
import pytest
import scipy.io

import oocpi
from tests.support import dense


@pytest.mark.parametrize("name", ["a.npy", "a.mtx", "a.mtx.gz"])
def test_a_planted_matrix_has_its_eigenvalues(tmp_path, name):
    oocpi.generate(tmp_path / name, rows=201, eigenvalues=[3, -2], bulk=0.25)
    matrix = np.load(tmp_path / name) if name == "a.npy" else dense(scipy.io.mmread(tmp_path / name))
    values = np.linalg.eigvalsh(matrix)
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_allclose(values[[0, -1]], [-2, 3])
    assert 0.2 < np.abs(values[1:-1]).max() <= 0.25


def test_a_graph_has_its_edges_and_heavy_hubs(tmp_path):
    for name in ("a.mtx", "a.zarr"):
        oocpi.generate(tmp_path / name, kind="graph", rows=50_000, edges=600_000, seed=3)
    matrix = scipy.io.mmread(tmp_path / "a.mtx").tocsr()
    degrees = np.diff(matrix.indptr)
    assert (matrix.nnz, matrix.data.max(), matrix.diagonal().any()) == (1_200_000, 1, False)
    assert degrees.max() > 30 * degrees.mean()
    with oocpi.open(tmp_path / "a.zarr") as store:
        np.testing.assert_array_equal(store @ np.ones(50_000), degrees)


def test_an_existing_file_is_kept_without_force(tmp_path):
    (tmp_path / "a.npy").write_text("precious")
    with pytest.raises(oocpi.StoreError, match="--force"):
        oocpi.generate(tmp_path / "a.npy", rows=4)
    assert (tmp_path / "a.npy").read_text() == "precious"
