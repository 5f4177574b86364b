"""A store appears whole or not at all, and nothing of the user's is lost on the way."""

import resource
import shutil
import signal

import h5py
import numpy as np
import psutil
import pytest
import zarr

import oocpi
from tests.support import finish, graph, leftovers, make_store, run_process, spiked, start_process, wait_until

OLD, NEW = 1.0, 2.0
pytestmark = pytest.mark.parametrize("suffix", [".zarr", ".h5"])

# Sends the process a signal when it first calls a function.
SIGNALLED = """
import os, signal, oocpi.api.stores, oocpi.storage.staging as staging, oocpi.storage.writer as writer
def signalling(original):
    def call(*arguments, **keywords):
        {place} = original
        os.kill(os.getpid(), signal.{name})
        return original(*arguments, **keywords)
    return call
{place} = signalling({place})
"""
# Where two folders cannot be swapped, there is a moment when the name leads nowhere.
BETWEEN_RENAMES = """
import ctypes, os, signal
find = ctypes.CDLL.__getitem__
ctypes.CDLL.__getitem__ = lambda library, name: find(library, name.replace("renameat2", "no_such_function"))
rename = os.rename
os.rename = lambda old, new: (rename(old, new), os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "new.npy", spiked(100, [NEW]))
    return tmp_path / "new.npy"


def dominant(store):
    assert oocpi.verify(store) == []
    return pytest.approx(oocpi.solve(store).eigenvalues[0])


@pytest.mark.slow_unless(suffix=".zarr", place="staging.sync_file", replacing=True)
@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("place", ["writer.StoreWriter.record", "staging.sync_file"])
def test_a_killed_conversion_leaves_the_old_store_or_none(tmp_path, source, suffix, place, replacing):
    store = tmp_path / f"a{suffix}"
    if replacing:
        make_store(spiked(100, [OLD]), store)
    killed = finish(
        start_process("convert", source, store, "--force", prelude=SIGNALLED.format(place=place, name="SIGKILL"))
    )
    assert (killed.code, len(leftovers(tmp_path))) == (-signal.SIGKILL, 1)
    assert dominant(store) == OLD if replacing else not store.exists()
    assert (dominant(make_store(source, store, force=True)), leftovers(tmp_path)) == (NEW, [])


@pytest.mark.slow
def test_a_kill_between_two_renames_loses_no_store(tmp_path, source, suffix):
    store = make_store(spiked(100, [OLD]), tmp_path / f"a{suffix}")
    finish(start_process("convert", source, store, "--force", prelude=BETWEEN_RENAMES))
    # A file is replaced in one step on every system.
    assert dominant(store) == (OLD if suffix == ".zarr" else NEW)


def test_a_work_folder_that_was_killed_before_it_was_locked_is_removed(tmp_path, source, suffix):
    (tmp_path / ".oocpi-work-early").mkdir()
    make_store(source, tmp_path / f"a{suffix}")
    assert leftovers(tmp_path) == []


@pytest.mark.slow
def test_an_interrupted_conversion_cleans_up(tmp_path, source, suffix):
    prelude = SIGNALLED.format(place="writer.StoreWriter.record", name="SIGTERM")
    finish(start_process("convert", source, tmp_path / f"a{suffix}", prelude=prelude)).expect(130)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.slow
@pytest.mark.parametrize("force", [[], ["--force"]], ids=["plain", "force"])
def test_two_conversions_to_one_name(tmp_path, source, suffix, force):
    store, prelude = tmp_path / f"a{suffix}", SIGNALLED.format(place="writer.StoreWriter.record", name="SIGSTOP")
    first = start_process("convert", source, store, *force, prelude=prelude)
    try:
        wait_until(lambda: psutil.Process(first.pid).status() == "stopped")
        make_store(spiked(100, [OLD]), store)
    finally:
        first.send_signal(signal.SIGCONT)
    assert (finish(first).code, dominant(store), leftovers(tmp_path)) == ((0, NEW, []) if force else (1, OLD, []))


@pytest.mark.parametrize("kind", ["file", "folder", "container"])
def test_force_removes_only_a_store(tmp_path, source, suffix, kind):
    target = tmp_path / f"a{suffix}"
    if kind == "container":
        (zarr.open_group(target) if suffix == ".zarr" else h5py.File(target, "w"))["thesis"] = np.eye(2)
    else:
        file = target / "thesis.txt" if kind == "folder" else target
        file.parent.mkdir(exist_ok=True)
        file.write_text("precious")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(oocpi.StoreError, match="not an oocpi store"):
        oocpi.convert(source, target, force=True)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_no_command_overwrites_its_source(cli, tmp_path, source, suffix):
    store = make_store(source, tmp_path / f"a{suffix}")
    (tmp_path / f"link{suffix}").symlink_to(store)
    for command in (
        ("convert", store, tmp_path / f"link{suffix}", "--force"),
        ("export", store, store / "inside.npy", "--force"),
        ("solve", source, "-o", source),
        ("solve", store, "--checkpoint", store),
    ):
        assert "would overwrite the source" in cli(*command).err
    assert dominant(store) == NEW


def test_free_space_is_checked_first(tmp_path, source, suffix, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    for matrix in (source, graph(500)):
        with pytest.raises(oocpi.StoreError, match="this needs .* where 1000 B is free"):
            oocpi.convert(matrix, tmp_path / f"a{suffix}")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npy", "a.mtx"])
def test_a_disk_that_fills_gives_a_clear_error_and_keeps_the_old_store(tmp_path, suffix, name):
    """A limit on the size of files makes the system refuse a write half way, as a full disk does."""
    store = make_store(spiked(100, [OLD]), tmp_path / f"a{suffix}")
    oocpi.generate(tmp_path / name, **{"rows": 1500} if name == "a.npy" else {"kind": "graph", "rows": 9000})

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    outcome = run_process("convert", tmp_path / name, store, "--force", "-q", preexec_fn=limit)
    assert "\n" not in outcome.expect(1, "is full").err
    assert (dominant(store), leftovers(tmp_path)) == (OLD, [])
