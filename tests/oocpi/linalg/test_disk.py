"""A basis that does not fit the budget."""

import errno
import os
import shutil

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

import oocpi
from oocpi.linalg.disk import DiskVectors, Panels
from tests.support import graph, make_store, smallest_budget, true_residuals

MATRIX = graph(40_000, 6)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return make_store(MATRIX, tmp_path_factory.mktemp("disk") / "a.h5", block_rows=5000)


@pytest.mark.parametrize("portable", [False, True])
def test_every_operation_agrees_with_numpy(tmp_path, monkeypatch, portable):
    for name in ("O_DIRECT", "preadv", "posix_fallocate", "posix_fadvise") * portable:
        monkeypatch.delattr(os, name, raising=False)
    rng, held = np.random.default_rng(0), DiskVectors(Panels(7, 50_001, 2), tmp_path)
    vectors, weights, x = rng.normal(size=(6, 50_001)), rng.normal(size=(2, 5)), np.empty((2, 50_001))
    held.write(0, vectors[:4])
    held.write(4, vectors[4:])
    held.read(3, x)
    np.testing.assert_allclose(held.inner(x, 6), vectors[3:5] @ vectors.T, atol=1e-9)
    np.testing.assert_allclose(held.overlaps(4, 6), vectors[4:] @ vectors.T, atol=1e-9)
    held.subtract(weights, x)
    np.testing.assert_allclose(x, vectors[3:5] - weights @ vectors[:5], atol=1e-12)
    held.combine(weights, x)
    np.testing.assert_allclose(x, weights @ vectors[:5], atol=1e-12)
    held.replace(0, weights, since=1)
    np.testing.assert_allclose(held.take(2), weights @ vectors[1:], atol=1e-12)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_smallest_budget_is_below_the_size_of_the_answer(store):
    budget = smallest_budget(store, k=40, which="LA")
    result = oocpi.solve(store, k=40, which="LA", memory=budget)
    assert result.converged
    assert budget < result.eigenvectors.nbytes
    np.testing.assert_allclose(result.eigenvalues, eigsh(MATRIX, 40, which="LA")[0][::-1], rtol=1e-8)
    np.testing.assert_allclose(true_residuals(MATRIX, result), result.residuals * result.eigenvalues, atol=1e-12)


def test_too_little_scratch_space_is_refused_before_the_work(store, monkeypatch):
    usage, steps = shutil.disk_usage(store.parent)._replace(free=2**20), []
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(oocpi.StoreError, match=r"MiB of scratch space.*--scratch"):
        oocpi.solve(store, k=20, memory=smallest_budget(store, k=20), callback=steps.append)
    assert steps == []


@pytest.mark.parametrize("fault", ["does not hold what was written", "No space left"])
def test_a_scratch_file_that_fails_is_an_error(store, monkeypatch, fault):
    write, calls = os.pwritev, iter(range(10**9))

    def failing(file, views, offset):
        if next(calls) == 300:
            if fault == "No space left":
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            views[0][5] ^= 1
        return write(file, views, offset)

    monkeypatch.setattr(os, "pwritev", failing)
    with pytest.raises(oocpi.StoreError, match=fault):
        oocpi.solve(store, k=20, memory=smallest_budget(store, k=20))
