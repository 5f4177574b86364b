"""Format 3: its fixtures, its page in the docs, damage to it, and the upgrade from format 1.

The files in format_3/ were written by oocpi and must never be written again.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xxhash
import zarr

import oocpi
from oocpi.core.budget import Budget
from tests.storage.test_damage import flip
from tests.storage.test_format import FOLDER as FORMAT_1
from tests.storage.test_format import matrix_of, read_by_the_page
from tests.support import STORES, assert_solved, finish, leftovers, make_store, spiked, start_process

FOLDER = Path(__file__).parent / "format_3"
# No block stays resident, as for a matrix far larger than memory, so the levels are the shorter read.
NOTHING_SPARE = Budget(2**28, startup=2**28)
DIVISORS = [127, 127 * 127, 127 * 127 * 254]


def fixture_matrix(name):
    i, j = np.indices((256, 256))
    return (1 / (1 + i + j) - (i + j) % 2 / 8).astype(np.float64 if name == "layered.zarr" else np.float32)


def levels_by_the_page(path):
    """The matrix, and its lower triangle as the quantised copy gives it with one level, with two, and so on."""
    matrix, quantised = read_by_the_page(path)
    root = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, locking=False)
    assert json.loads(root.attrs["oocpi"])["content"]["version"] == 3
    bounds, checksums = root["bounds"][...].tolist(), root["layer_checksums"][...]
    coarse, data = root["sketch"][...].tobytes(), root["layers"][...].tobytes()
    levels = np.zeros((checksums.shape[1], *matrix.shape))
    for start, stop, sums in zip(bounds, bounds[1:], checksums, strict=False):
        h, t = stop - start, -(-stop // 1024)
        w = -(-stop // (32 * t)) * 32
        scales, coarse = np.frombuffer(coarse, "<f8", t * h, 8 * h).reshape(t, h, 1), coarse[h * (8 + 8 * t + t * w) :]
        for number, checksum in enumerate(sums):
            level, data = data[: t * h * w], data[t * h * w :]
            assert xxhash.xxh3_64_intdigest(level) == checksum
            codes = np.frombuffer(level, "i1").reshape(t, h, w)
            levels[number, start:stop, :stop] = np.hstack(list(scales * codes))[:, :stop] / DIVISORS[number]
    assert not data
    return matrix, quantised + np.cumsum(levels, axis=0)


def assert_levels_are_right(path, expected):
    matrix, approximations = levels_by_the_page(path)
    np.testing.assert_array_equal(matrix, expected, strict=True)
    assert len(approximations) == (3 if expected.dtype == np.float64 else 2)
    step = float(np.abs(np.tril(expected, -1)).max()) / 127
    for approximation, divisor, most in zip(approximations, DIVISORS, (1, 0.5, 0.5), strict=False):
        assert np.abs(approximation - np.tril(expected)).max() <= 1.001 * most * step / divisor


@pytest.mark.parametrize("name", ["layered.zarr", "layered.h5"])
def test_the_fixtures_open_and_follow_the_page(name):
    assert oocpi.verify(FOLDER / name) == []
    assert_levels_are_right(FOLDER / name, fixture_matrix(name))
    result = oocpi.solve(FOLDER / name, memory=NOTHING_SPARE)
    assert_solved(fixture_matrix(name), result)
    assert result.plan.layers > 0
    assert result.passes <= 2


def test_a_checkpoint_within_a_low_precision_solve_resumes(tmp_path):
    saved = shutil.copy(FOLDER / "draft.checkpoint", tmp_path)
    result = oocpi.solve(FOLDER / "layered.zarr", checkpoint=saved)
    assert_solved(fixture_matrix("layered.zarr"), result)
    assert result.passes == 1


def test_levels_of_several_tiles_and_of_rows_of_zeros(tmp_path):
    half = np.random.default_rng(0).normal(size=(1100, 1100))
    half[700], half[:, 700] = 0, 0
    assert_levels_are_right(make_store(half + half.T, tmp_path / "a.h5", block_rows=97), half + half.T)


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_a_damaged_level_is_named(tmp_path, suffix):
    store = make_store(spiked(260), tmp_path / f"a{suffix}", block_rows=130)
    flip(store, "layers", 130 * 160 + 5)
    assert oocpi.verify(store) == ["levels of block 0 (rows 1 to 130): level 2 does not match its checksum"]
    with pytest.raises(oocpi.StoreError, match=r"is damaged: levels of block 0.*convert the source again"):
        oocpi.solve(store, memory=NOTHING_SPARE)


def format_1_store(matrix, path, **options):
    """As the release that had no levels wrote it."""
    make_store(matrix, path, **options)
    root = zarr.open_group(path, mode="r+") if path.is_dir() else h5py.File(path, "r+")
    content = json.loads(root.attrs["oocpi"])["content"] | {"version": 1}
    del root["layers"], root["layer_checksums"], content["tables"]["layer_checksums"]
    checksum = xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())
    root.attrs["oocpi"] = json.dumps({"checksum": checksum, "content": content}, sort_keys=True)
    if not path.is_dir():
        root.close()
    return path


def version(store):
    with oocpi.open(store) as opened:
        return opened.info()["format_version"]


def test_a_released_store_upgrades_and_its_checkpoint_resumes(cli, tmp_path):
    store, expected = Path(shutil.copy(FORMAT_1 / "sketched.h5", tmp_path)), matrix_of("sketched.h5")
    assert "oocpi upgrade" in cli("info", store).out
    assert oocpi.solve(store, checkpoint=tmp_path / "run", max_passes=1).status == "limit"
    assert "now has finer levels" in cli("upgrade", store).out
    assert_levels_are_right(store, expected)
    resumed = oocpi.solve(store, checkpoint=tmp_path / "run")
    assert_solved(expected, resumed)
    assert resumed.history[0].passes == 2
    assert "up to date" in cli("upgrade", store).out


@pytest.mark.parametrize(("suffix", "layout"), STORES)
def test_an_upgrade_gives_the_levels_that_convert_writes(tmp_path, suffix, layout):
    matrix, options = spiked(300), {"layout": layout, "block_rows": 70}
    store = format_1_store(matrix, tmp_path / f"old{suffix}", **options)
    assert (version(store), oocpi.upgrade(store), oocpi.verify(store), leftovers(tmp_path)) == (1, True, [], [])
    fresh = make_store(matrix, tmp_path / f"new{suffix}", **options)
    np.testing.assert_array_equal(levels_by_the_page(store)[1], levels_by_the_page(fresh)[1])


def test_a_store_behind_a_url_upgrades_after_a_failed_attempt(tmp_path):
    def fail(event):
        raise RuntimeError("cut off")

    store = format_1_store(spiked(300), tmp_path / "a.zarr", block_rows=100)
    with pytest.raises((RuntimeError, oocpi.StoreError), match="cut off"):
        oocpi.upgrade(store.as_uri(), listener=fail)
    assert (version(store), oocpi.verify(store)) == (1, [])
    assert oocpi.upgrade(store.as_uri())
    assert_levels_are_right(store, spiked(300))


@pytest.mark.parametrize("name", ["format_1/dense.zarr", "format_1/sparse.h5", "format_2/dense.h5"])
def test_a_store_with_no_use_for_levels_is_left_alone(tmp_path, name):
    original = FOLDER.parent / name
    store = (shutil.copytree if original.is_dir() else shutil.copy)(original, tmp_path / original.name)
    assert (oocpi.upgrade(store), version(store)) == (False, version(original))


def test_a_damaged_store_or_a_small_budget_is_refused_and_nothing_changes(tmp_path):
    store = format_1_store(spiked(300), tmp_path / "a.h5", block_rows=100)
    flip(store, "matrix", (250, 3))
    before = store.read_bytes()
    with pytest.raises(oocpi.BudgetError, match="to upgrade this store"):
        oocpi.upgrade(store, memory="100K")
    with pytest.raises(oocpi.StoreError, match="is damaged: block 2"):
        oocpi.upgrade(store)
    assert store.read_bytes() == before
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
@pytest.mark.parametrize("moment", ["write_table", "publish"])
def test_a_killed_upgrade_leaves_the_store_sound(tmp_path, suffix, moment):
    store = format_1_store(spiked(300), tmp_path / f"a{suffix}", block_rows=100)
    prelude = f"import os, oocpi.storage.upgrade as u; u.{moment} = lambda *a, **k: os.kill(os.getpid(), 9)"
    finish(start_process("upgrade", store, prelude=prelude)).expect(-9)
    assert (version(store), oocpi.verify(store)) == (1, [])
    assert (oocpi.upgrade(store), version(store), oocpi.verify(store), leftovers(tmp_path)) == (True, 3, [], [])
