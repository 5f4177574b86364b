"""A start is read a vector at a time, from any kind of result."""

import tracemalloc

import numpy as np
import pytest

import oocpi
from oocpi.api.outputs import Contents, save
from oocpi.matrix.labels import Labels
from oocpi.solvers.problem import Problem
from oocpi.solvers.start import Start
from oocpi.storage.checksums import checksum

VECTORS = np.random.default_rng(0).normal(size=(3, 9000)).T
LABELS = Labels.of(f'# "a", {row}' for row in range(len(VECTORS)))


def as_result(path, vectors=VECTORS):
    arrays = {"eigenvalues": np.ones(vectors.shape[1]), "eigenvectors": vectors, "coordinates": 2 * vectors}
    save(Contents(arrays, {"eigenvector_": vectors, "coordinate_": 2 * vectors}, {"labels": LABELS}), path)


WRITERS = {
    **{f"a{suffix}": as_result for suffix in (".npy", ".npz", ".h5", ".csv", ".mtx")},
    "rows.npy": lambda path: np.save(path, np.ascontiguousarray(VECTORS).astype(">f8")),
    "packed.npz": lambda path: np.savez_compressed(path, eigenvectors=VECTORS),
    "a.txt.gz": lambda path: np.savetxt(path, VECTORS, header="a comment"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_same_start(tmp_path, name):
    WRITERS[name](tmp_path / name)
    problem = Problem(k=3, start=tmp_path / name)
    np.testing.assert_allclose(problem.start_vectors(9000).T, VECTORS / np.linalg.norm(VECTORS, axis=0), rtol=1e-14)
    assert problem.start.checksum() == checksum(VECTORS)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(oocpi.InputError, match="the start"):
        Problem(k=3, start=path).start_vectors(9000)


@pytest.mark.parametrize("text", ["3\n\n4\n", "3 4\n"])
def test_one_vector_may_be_a_column_or_a_line(tmp_path, text):
    (tmp_path / "start").write_text(text)
    np.testing.assert_allclose(Problem(start=tmp_path / "start").start_vectors(2), [[0.6, 0.8]])


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5"])
def test_less_than_one_vector_is_held_beside_the_one_that_is_read(tmp_path, suffix):
    vectors, out = np.ones((8, 200_000)).T, np.empty(200_000)
    save(Contents({"eigenvectors": vectors}, {"eigenvector_": vectors}), tmp_path / f"a{suffix}")
    tracemalloc.start()
    Start.of(tmp_path / f"a{suffix}").read(7, out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < out.nbytes
