"""Solves that take most of their products from levels."""

import os
import shutil
import signal

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import oocpi
from oocpi.core.scratch import ScratchFile
from tests.support import assert_solved, leftovers, make_store, spiked, true_residuals

ROWS = 900
BUDGET = {"memory": "24M"}


@pytest.fixture(autouse=True)
def nothing_resident(monkeypatch):
    """The budget holds the vectors and the buffers, and of the rest only the quantised copy."""
    monkeypatch.setattr("oocpi.core.budget.Budget.spare", lambda self, needed: 700_000)


@pytest.fixture(scope="module")
def matrix():
    return spiked(ROWS, (1, -0.9, 0.8))


@pytest.fixture(scope="module")
def store(matrix, tmp_path_factory):
    return make_store(matrix, tmp_path_factory.mktemp("layers") / "a.zarr", block_rows=100)


def info(store):
    with oocpi.open(store) as opened:
        return opened.info()


@pytest.mark.parametrize("k", [1, 3])
def test_one_exact_pass_and_twice_the_triangle(matrix, store, k):
    result = oocpi.solve(store, k=k, **BUDGET)
    assert_solved(matrix, result)
    assert (result.plan.layers, result.passes) == (3, 1)
    assert result.bytes_read < 2.2 * info(store)["triangle_bytes"]
    assert [step.exact for step in result.history] == [step.passes > 0 for step in result.history]


@pytest.mark.parametrize(("tol", "passes", "level_reads"), [(1e-3, 1, 1), (1e-5, 1, 3), (1e-13, 2, 9)])
def test_the_tolerance_decides_how_much_is_read(matrix, store, tol, passes, level_reads):
    result, sizes = oocpi.solve(store, tol=tol, **BUDGET), info(store)
    assert_solved(matrix, result, tol=tol)
    assert result.passes == passes
    of_levels = result.bytes_read - sizes["sketch_bytes"] - passes * sizes["triangle_bytes"]
    assert 0 < of_levels <= level_reads * sizes["layer_bytes"] / 3


def test_float32_gains_too(matrix, tmp_path):
    single = matrix.astype(np.float32)
    store = make_store(single, tmp_path / "a.h5", block_rows=100)
    result = oocpi.solve(store, **BUDGET)
    assert_solved(single, result)
    assert (result.plan.layers > 0, result.passes <= 2) == (True, True)
    assert result.bytes_read < 3 * info(store)["triangle_bytes"]


def test_a_matrix_that_fits_reads_no_level(matrix, store, monkeypatch):
    monkeypatch.undo()
    result, sizes = oocpi.solve(store, memory="1G"), info(store)
    assert (result.plan.layers, result.bytes_read) == (0, sizes["triangle_bytes"] + sizes["sketch_bytes"])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(matrix, tmp_path, scale):
    result = oocpi.solve(make_store(matrix * scale, tmp_path / "a.h5", block_rows=100), **BUDGET)
    assert (result.converged, result.passes) == (True, 1)
    assert result.eigenvalues[0] == pytest.approx(scale, rel=1e-12, abs=0)


def test_verification_takes_a_level_where_the_quantised_is_too_noisy(tmp_path):
    # One large pair of entries makes a rounding step that is wider than the gap at the other end.
    matrix = spiked(ROWS, (1.0,), bulk=0.7)
    matrix[:2, :2] -= 12
    result = oocpi.solve(make_store(matrix, tmp_path / "a.h5", block_rows=100), which="LA", **BUDGET)
    assert_solved(matrix, result, which="LA")
    assert result.passes <= 3


def test_a_run_that_is_cut_short_reports_the_exact_residual(matrix, store):
    result = oocpi.solve(store, tol=1e-14, max_passes=1, **BUDGET)
    assert (result.status, result.passes) == ("limit", 1)
    np.testing.assert_allclose(result.residuals, true_residuals(matrix, result), rtol=1e-3)


@pytest.mark.parametrize("rounds", [1, 3])
def test_an_interrupted_draft_claims_no_residual_and_resumes_to_the_same_bits(store, tmp_path, rounds):
    def interrupt(event):
        if isinstance(event, oocpi.Step) and seen.append(event) is None and len(seen) == rounds:
            os.kill(os.getpid(), signal.SIGINT)

    seen, whole = [], oocpi.solve(store, **BUDGET)
    with pytest.raises(oocpi.Interrupted) as stop:
        oocpi.solve(store, checkpoint=tmp_path / "run", listener=interrupt, **BUDGET)
    assert np.isnan(stop.value.result.residuals).all()
    assert stop.value.result.eigenvalues[0] == pytest.approx(1, rel=1e-3)
    resumed = oocpi.solve(store, checkpoint=tmp_path / "run", **BUDGET)
    np.testing.assert_array_equal(resumed.eigenvectors, whole.eigenvectors)
    assert (resumed.sketch_passes, len(resumed.history)) == (whole.sketch_passes, len(whole.history) - rounds)


def transformed(name, matrix):
    """The stored matrix for a transform, and what the transform makes of it."""
    centring = np.eye(ROWS) - 1 / ROWS
    if name == "center":
        return matrix, centring @ matrix @ centring
    points = np.random.default_rng(0).normal(size=(ROWS, 4)) * [3, 2, 1, 1]
    distances = cdist(points, points, "cityblock")
    if name == "pcoa":
        return distances, -0.5 * centring @ distances**2 @ centring
    weights = np.exp(-distances / 3)
    roots = weights.sum(axis=1) ** -0.5
    return weights, roots[:, None] * weights * roots


@pytest.mark.parametrize("name", ["center", "pcoa", "normalize"])
def test_levels_pass_through_transforms(matrix, tmp_path, name):
    stored, expected = transformed(name, matrix)
    result = oocpi.solve(make_store(stored, tmp_path / "a.h5", block_rows=100), transform=name, k=2, **BUDGET)
    assert_solved(expected, result, which="LA")
    # A graph needs a pass for its degrees.
    assert result.passes == 1 + (name == "normalize")


@pytest.fixture
def file(matrix, tmp_path):
    np.save(tmp_path / "a.npy", matrix)
    return tmp_path / "a.npy"


@pytest.fixture
def no_room_for_the_quantised(monkeypatch):
    monkeypatch.setattr("oocpi.core.budget.Budget.spare", lambda self, needed: 200_000)
    monkeypatch.setattr("oocpi.sources.in_place.is_in_memory", lambda folder: False)


def test_in_place_the_quantised_and_levels_go_to_scratch(matrix, file, no_room_for_the_quantised):
    result = oocpi.solve(file, scratch=file.parent, **BUDGET)
    assert_solved(matrix, result)
    assert ("streamed" in result.plan.sketch, result.plan.layers, result.passes) == (True, 3, 1)
    assert leftovers(file.parent) == []


@pytest.mark.parametrize("trouble", ["missing", "full", "refuses files"])
def test_in_place_without_usable_scratch(matrix, file, no_room_for_the_quantised, monkeypatch, trouble):
    def refuse(*arguments):
        raise OSError(28, "No space left on device")

    if trouble == "full":
        usage = shutil.disk_usage(file.parent)._replace(free=0)
        monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    elif trouble == "refuses files":
        monkeypatch.setattr("os.posix_fallocate", refuse, raising=False)
    result = oocpi.solve(file, scratch=file.parent / "gone" if trouble == "missing" else file.parent, **BUDGET)
    assert_solved(matrix, result)
    assert result.plan.layers == 0


def test_in_place_damaged_scratch_is_an_error(file, no_room_for_the_quantised, monkeypatch):
    true_read = ScratchFile.read

    def flipping_read(self, offset, target):
        true_read(self, offset, target)
        target[100] ^= 1

    monkeypatch.setattr(ScratchFile, "read", flipping_read)
    with pytest.raises(oocpi.StoreError, match=r"scratch file .* is damaged"):
        oocpi.solve(file, scratch=file.parent, **BUDGET)


def test_a_quantised_that_almost_fits_is_used_from_the_read_buffers(store, monkeypatch):
    whole = oocpi.solve(store, **BUDGET)
    monkeypatch.setattr("oocpi.core.budget.Budget.spare", lambda self, needed: 400_000)
    result, quantised = oocpi.solve(store, **BUDGET), info(store)["sketch_bytes"]
    assert (whole.plan.sketch, "streamed" in result.plan.sketch, result.sketch_passes > 25) == (
        "resident",
        True,
        True,
    )
    np.testing.assert_array_equal(result.eigenvectors, whole.eigenvectors)
    # Its streamed third is read again only with and after each product on levels.
    assert result.bytes_read < whole.bytes_read + 4 * quantised
