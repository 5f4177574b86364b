"""Which of the arrays in a container is read, and what is said of it."""

import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oocpi
from tests.loaders.general import read_general

RNG = np.random.default_rng(0)
IMAGES, SMALL = RNG.normal(size=(10, 4, 4)), RNG.normal(size=(10, 3))


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.fixture(params=["h5", "npz", "mat"])
def write(request, tmp_path):
    def written(**arrays):
        writer = {"h5": write_hdf5, "npz": lambda path, arrays: np.savez(path, **arrays), "mat": scipy.io.savemat}
        writer[request.param](path := tmp_path / f"a.{request.param}", arrays)
        return path

    return written


def test_a_matrix_beside_a_larger_array_must_be_named(write, tmp_path):
    path = write(images=IMAGES, targets=SMALL)
    with pytest.raises(oocpi.InputError, match=r"images \(10×4×4\), an array of 3 dim.*--dataset.*targets \(10×3\)"):
        oocpi.pca(path, k=1)
    np.testing.assert_equal(read_general(path, tmp_path, dataset="targets")[0], SMALL)


def test_a_matrix_beside_a_smaller_array_is_read_and_that_is_said(cli, write):
    outcome = cli("svd", write(data=SMALL, icon=IMAGES[:1]), "-k", 1, "--json")
    assert outcome.json["singular_values"] == pytest.approx([np.linalg.norm(SMALL, 2)])
    assert "variable data, 10 samples" in outcome.err
    assert "and not icon (1×4×4)" in outcome.err


def test_a_symmetric_matrix_is_solved_beside_an_array_that_holds_no_square_ones(write):
    path = write(covariance=SMALL.T @ SMALL, trials=IMAGES[:, :3])
    assert oocpi.solve(path).eigenvalues == pytest.approx([np.linalg.norm(SMALL, 2) ** 2])


def test_a_larger_matlab_struct_gets_a_warning(cli, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"eeg": {"data": IMAGES.reshape(10, -1)}, "places": SMALL})
    assert "--dataset eeg/FIELD" in cli("pca", tmp_path / "a.mat").err
    outcome = cli("pca", tmp_path / "a.mat", "--dataset", "eeg/data")
    assert "variable eeg/data, 10 samples (rows) × 16 features" in outcome.err
    assert "warning" not in outcome.err


@pytest.mark.parametrize("dataset", [None, "data", "member"])
def test_dataset_names_an_archives_file_or_the_variable_in_its_only_one(write, tmp_path, dataset):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(write(data=SMALL), "member")
    np.testing.assert_equal(read_general(tmp_path / "a.tar", tmp_path, dataset=dataset)[0], SMALL)


def test_scipys_sparse_file_has_no_variable(tmp_path):
    sp.save_npz(tmp_path / "a.npz", sp.csr_array(SMALL))
    assert ": a sparse matrix, 10 samples" in oocpi.svd(tmp_path / "a.npz", k=1).source
