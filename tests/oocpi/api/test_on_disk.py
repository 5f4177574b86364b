"""Whole jobs whose vectors do not fit the budget."""

import gc
import re
import shutil
import subprocess
import sys

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import pdist, squareform

import oocpi
from oocpi.api.plotting import plot_coordinates
from oocpi.core.mapped import gather, is_mapped
from oocpi.solvers.default.configuration import Tuning, tuned
from tests.support import MIB, environment, graph, leftovers, make_store, run_process, smallest_budget, true_residuals

MATRIX = graph(10_000, 10)


@pytest.fixture(scope="module")
def edges(tmp_path_factory):
    path = tmp_path_factory.mktemp("on-disk") / "a.edges"
    np.savetxt(path, 7 * np.transpose(sp.tril(MATRIX).nonzero()), "%d")
    return path


@pytest.fixture(scope="module")
def store(edges):
    return make_store(edges, edges.with_suffix(".h5"), block_rows=2500)


def on_disk(source, **options):
    """Vectors as short as these would fit any budget that has room for the rest."""
    with tuned(Tuning(on_disk="always")):
        result = oocpi.solve(source, **options)
    assert is_mapped(result.eigenvectors)
    return result


def test_only_a_basis_that_cannot_fit_goes_to_disk_and_the_plan_shows_it(tmp_path):
    """Not even a second read buffer pushes it out."""
    store = make_store(graph(100_000, 2), tmp_path / "a.h5")
    with tuned(Tuning(on_disk="never")):
        budget = smallest_budget(store, k=12)
    resident, spilled = (oocpi.plan(store, k=12, memory=memory) for memory in (budget, budget - 1))
    assert resident.scratch_bytes == 0
    assert "scratch" not in str(resident)
    assert 1 <= spilled.scratch_bytes / (8 * 100_000 * (spilled.basis + 12)) < 1.1
    assert re.search(r"vectors, on disk\n.*\nscratch space +\d+\.\d MiB", str(spilled))


@pytest.fixture(scope="module")
def result(store):
    (scratch := store.with_name("scratch")).mkdir()
    result = on_disk(store, k=6, which="LA", scratch=scratch)
    scratch.rmdir()
    return result


def test_a_run_on_disk_clears_what_a_killed_one_left_in_its_scratch_folder(store, tmp_path):
    dying = "import os, pathlib, sys; from oocpi.storage.staging import work_folder\n"
    dying += "with work_folder(pathlib.Path(sys.argv[1])): os._exit(0)"
    subprocess.run([sys.executable, "-c", dying, tmp_path], check=True, env=environment())
    assert leftovers(tmp_path)
    on_disk(store, which="LA", scratch=tmp_path)
    assert not leftovers(tmp_path)


def test_a_result_outlives_its_scratch_folder(result):
    assert true_residuals(MATRIX, result).max() < 1e-8 * result.eigenvalues[0]
    assert list(result.labels) == [str(7 * row) for row in range(10_000)]
    assert result.largest_entries(1) == [(result.eigenvectors[:, 0].argmax(), result.eigenvectors[:, 0].max())]


@pytest.mark.slow_unless(suffix=".npz")
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".mtx", ".csv"])
def test_every_output_is_a_start_that_saves_passes(store, result, tmp_path, suffix):
    result.save(tmp_path / f"a{suffix}")
    again = on_disk(store, k=6, which="LA", start=tmp_path / f"a{suffix}", tol=1e-6)
    np.testing.assert_allclose(again.eigenvectors, result.eigenvectors, atol=1e-5)
    assert min(step.number for step in again.history if step.pairs_done == 6) < 12


@pytest.mark.slow
def test_the_scratch_files_go_with_the_result(store, tmp_path):
    before = psutil.Process().num_fds()
    result = on_disk(store, k=6, which="LA", tol=1e-3, scratch=tmp_path)
    assert psutil.Process().num_fds() > before
    del result
    gc.collect()
    assert psutil.Process().num_fds() <= before


def transformed(name, matrix):
    degrees, rows = matrix.sum(axis=1), matrix.shape[0]
    roots = sp.diags_array(degrees**-0.5)
    if name == "center":
        return LinearOperator(matrix.shape, lambda x: (y := matrix @ (x - x.mean())) - y.mean(), dtype=float)
    return {
        "normalize": roots @ matrix @ roots,
        "laplacian": sp.diags_array(degrees) - matrix,
        "normalized-laplacian": sp.eye_array(rows) - roots @ matrix @ roots,
    }[name]


@pytest.mark.slow_unless(name="laplacian")
@pytest.mark.parametrize("name", ["normalize", "laplacian", "normalized-laplacian", "center"])
def test_a_transform_has_its_pairs_and_coordinates(tmp_path, name):
    """The graph has two components, each a pair of communities."""
    halves = [graph(1500, 10, seed) for seed in range(4)]
    bridges = [sp.eye_array(1500, k=offset) for offset in (1400, 1450)]
    matrix = sp.block_diag([sp.block_array([[halves[n], b], [b.T, halves[n + 2]]]) for n, b in enumerate(bridges)])
    matrix = sp.csr_array(matrix)
    store, expected = make_store(matrix, tmp_path / "a.h5", block_rows=1500), transformed(name, matrix)
    result, ample = on_disk(store, k=4, transform=name), oocpi.solve(store, k=4, transform=name)
    assert result.converged
    assert true_residuals(expected, result).max() < 1e-8 * result.eigenvalues.max()
    np.testing.assert_allclose(result.eigenvalues, ample.eigenvalues, atol=1e-9)
    np.testing.assert_allclose(result.coordinates, ample.coordinates, atol=1e-6)
    result.save(tmp_path / "a.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npz")["coordinates"], result.coordinates)
    warm = on_disk(store, k=4, transform=name, start=result.eigenvectors, tol=1e-6)
    assert warm.passes < result.passes


@pytest.mark.slow
def test_principal_coordinates_give_the_points_back():
    points = np.random.default_rng(0).normal(size=(600, 3)) * (3, 2, 1)
    result = on_disk(squareform(pdist(points)), k=3, transform="pcoa")
    assert is_mapped(result.coordinates)
    np.testing.assert_allclose(pdist(result.coordinates), pdist(points), atol=1e-7)


@pytest.mark.slow
def test_a_plot_takes_its_points_from_all_of_the_rows(tmp_path):
    pytest.importorskip("matplotlib")
    points = gather([np.arange(100_000.0)] * 2, (2, 100_000), tmp_path).T
    drawn = plot_coordinates(points, "xy", None, "", tmp_path / "a.png", None).collections[0].get_offsets()
    np.testing.assert_allclose(drawn.T, [np.linspace(0, 99_999, len(drawn))] * 2, atol=1)


@pytest.mark.slow
def test_a_resumed_run_ends_with_the_same_bits(store, result, tmp_path):
    options = {"k": 6, "which": "LA", "checkpoint": tmp_path / "run"}
    for steps in (result.steps // 3, result.steps - 4):
        assert not on_disk(store, steps=steps, **options).converged
    np.testing.assert_array_equal(oocpi.solve(store, memory="1G", **options).eigenvectors, result.eigenvectors)


def test_a_disk_with_no_room_for_checkpoints_is_refused(store, result, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=2 * result.plan.scratch_bytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(oocpi.StoreError, match="free some space"):
        on_disk(store, k=6, which="LA", checkpoint=tmp_path / "run", callback=pytest.fail)


def test_too_little_scratch_is_refused_before_a_file_is_converted(tmp_path, monkeypatch):
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate pattern symmetric\n4000000 4000000 1\nnot read\n")
    usage = shutil.disk_usage(tmp_path)._replace(free=500 * MIB)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(oocpi.StoreError, match=f"GiB of scratch space, and {tmp_path} has"):
        oocpi.solve(tmp_path / "a.mtx", k=6, memory="300M", scratch=tmp_path)


@pytest.mark.slow
def test_long_integer_ids_need_less_memory_than_the_vectors_do(tmp_path):
    rows, ids = 1_400_000, 10**18 + np.arange(1_400_000)
    (tmp_path / "a.edges").write_bytes(b"%d %d\n" * (rows // 2) % tuple(ids.tolist()))
    nameless = make_store(sp.eye_array(rows, format="csr"), tmp_path / "b.h5")
    budget = smallest_budget(nameless, k=6, which="LA") + MIB
    plan = oocpi.plan(
        make_store(tmp_path / "a.edges", tmp_path / "a.h5", memory=budget), k=6, which="LA", memory=budget
    )
    assert plan.rows == rows
    assert plan.scratch_bytes == oocpi.plan(nameless, k=6, which="LA", memory=budget).scratch_bytes + 20 * rows


@pytest.mark.slow
def test_an_answer_larger_than_the_budget_is_saved_and_started_from(tmp_path):
    """Stars of different sizes, whose values are the roots of those sizes."""
    sizes, rows = 1000 * np.arange(1, 17), 2**20
    leaves = 16 + np.arange(sizes.sum())
    stars = sp.coo_array((np.ones(len(leaves)), (leaves, np.repeat(np.arange(16), sizes))), (rows, rows))
    store = make_store((stars + stars.T).tocsr(), tmp_path / "a.h5")
    flags = ("-k", 16, "--which", "LA", "--json", "--checkpoint", tmp_path / "run")
    budget = 4 + int(re.search(r"--memory (\d+)M", run_process("plan", store, *flags, "--memory", "1M").err)[1])
    for more in (("-o", tmp_path / "a.npz"), ("--start", tmp_path / "a.npz", "-o", tmp_path / "b.h5")):
        outcome = run_process("solve", store, *flags, "--memory", f"{budget}M", *more)
        assert outcome.code == 0, outcome.err
        np.testing.assert_allclose(outcome.json["eigenvalues"], np.sqrt(sizes[::-1]), rtol=1e-8)
        assert outcome.peak <= budget * MIB
        (tmp_path / "run").unlink()
