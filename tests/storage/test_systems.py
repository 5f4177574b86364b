"""Machines and file systems that offer less than this one."""

import ctypes
import errno
import io
import mmap
import os
import resource
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import oocpi
from oocpi.storage import files
from oocpi.storage.sparse import SparseReader, SparseWriter
from tests.support import (
    ROOT,
    assert_solved,
    environment,
    finish,
    graph,
    hide_kernel_files,
    make_store,
    run_process,
    spiked,
    start_process,
)

MATRIX = spiked(600)


@pytest.fixture(params=[".zarr", ".h5"])
def store(request, tmp_path):
    """Its blocks are large enough for direct reads."""
    return make_store(MATRIX, tmp_path / f"a{request.param}", block_rows=450)


def obey_permissions():
    """Root writes anywhere, unless it gives that power up before it starts the next program."""
    if os.geteuid() == 0:
        drop_capability, override_permissions = 24, 1
        assert ctypes.CDLL(None).prctl(drop_capability, override_permissions, 0, 0, 0) == 0


def set_writable(folder, writable):
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if writable else 0o555)


def test_several_solves_share_a_read_only_store(store, tmp_path):
    set_writable(tmp_path, False)
    processes = [start_process("solve", store, "--json", preexec_fn=obey_permissions) for _ in range(2)]
    refused = run_process("solve", store, "-o", tmp_path / "out.npz", preexec_fn=obey_permissions)
    assert [finish(process).json["eigenvalues"] for process in processes] == [pytest.approx([1])] * 2
    refused.expect(1, "cannot write")
    set_writable(tmp_path, True)


def test_short_reads(store, monkeypatch):
    class Grudging(io.FileIO):
        def readinto(self, buffer):
            return super().readinto(buffer[:10_001])

    monkeypatch.setattr(files.io, "FileIO", Grudging)
    if preadv := getattr(os, "preadv", None):
        monkeypatch.setattr(os, "preadv", lambda file, views, offset: preadv(file, [views[0][:8192]], offset))
    assert_solved(MATRIX, oocpi.solve(store))


@pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="there are no direct reads to refuse")
def test_a_file_system_without_direct_reads(store, monkeypatch):
    original, refusals = os.open, []

    def refusing(path, flags, *rest, **options):
        if flags & os.O_DIRECT:
            refusals.append(path)
            raise OSError(errno.EINVAL, "Invalid argument")
        return original(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", refusing)
    assert_solved(MATRIX, oocpi.solve(store))
    assert refusals


def test_no_hdf5_lock_is_needed(tmp_path):
    store = make_store(MATRIX, tmp_path / "a.h5")
    with h5py.File(store, "r+", locking=True) as holder:
        holder.flush()
    with open(store) as file:
        pytest.importorskip("fcntl").flock(file, 2)
        assert run_process("solve", store, "--json").json["eigenvalues"] == pytest.approx([1])


def test_a_file_system_without_any_locks(tmp_path, monkeypatch):
    def refusing(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refusing)
    assert_solved(MATRIX, oocpi.solve(make_store(MATRIX, tmp_path / "a.h5"), checkpoint=tmp_path / "run"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.npy", "a.mtx"])
def test_a_low_limit_on_open_files(tmp_path, name):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))

    oocpi.generate(tmp_path / name, **{"rows": 600} if name == "a.npy" else {"kind": "graph", "rows": 9000})
    run_process("convert", tmp_path / name, tmp_path / "a.zarr", preexec_fn=limit).expect(0)
    run_process("solve", tmp_path / "a.zarr", preexec_fn=limit).expect(0)


@pytest.mark.slow
def test_nowhere_to_cache_the_kernels(tmp_path):
    store, home = make_store(graph(100), tmp_path / "a.h5"), tmp_path / "home"
    for package in ("oocpi", "storage", "loaders"):
        shutil.copytree(ROOT / package, home / package, ignore=shutil.ignore_patterns("__pycache__"))
    set_writable(home, False)
    places = dict.fromkeys(("PYTHONPATH", "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), home)
    prelude = f"import oocpi; assert oocpi.__file__.startswith({str(home)!r})"
    outcome = finish(start_process("solve", store, prelude=prelude, env=places, cwd=home, preexec_fn=obey_permissions))
    set_writable(home, True)
    assert (outcome.code, list(home.rglob("*.nbc"))) == (0, [])


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
def test_the_portable_path(tmp_path, monkeypatch, suffix):
    """Everything that only Linux has is taken away."""
    oocpi.solve(make_store(MATRIX, tmp_path / f"a{suffix}"))
    for module, names in ((os, "O_DIRECT preadv posix_fadvise sched_getaffinity"), (mmap, "MAP_PRIVATE MADV_HUGEPAGE")):
        for name in names.split():
            monkeypatch.delattr(module, name, raising=False)
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(ctypes, "CDLL", None)
    hide_kernel_files(monkeypatch)
    for matrix in (2 * MATRIX, graph(900)):
        store = make_store(matrix, tmp_path / f"a{suffix}", force=True, block_rows=150, whole_process=True)
        assert_solved(matrix, oocpi.solve(store, checkpoint=tmp_path / f"run{matrix.shape[0]}"))
    assert oocpi.planning.resources.available_threads(tmp_path) == os.cpu_count()


@pytest.mark.slow
def test_rows_past_two_to_the_31(tmp_path):
    rows, far = 2**31 + 9, 2**31 + 5
    lines = [f"{rows} {rows} 3", f"{far} 1 2.5", f"{rows} {far} -1", f"{rows} {rows} 7"]
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real symmetric\n" + "\n".join(lines))
    oocpi.export(make_store(tmp_path / "a.mtx", tmp_path / "a.h5", memory="256M"), tmp_path / "back.mtx")
    assert (tmp_path / "back.mtx").read_text().splitlines()[1:] == lines


def test_counts_and_offsets_past_two_to_the_31():
    class Container:
        shape, dtype, chunks = (2**36,), np.uint8, (2**24,)

        def array(self, name):
            return self

        def locator(self, name):
            return None

        def create(self, *arguments):
            return self

    tiles = [[block, 0, 2**18, 1, 0, 2**20, 0] for block in (0, 1) for _ in range(2**15)]
    writer = SparseWriter(Container(), 4096)
    writer.write([(tile, np.empty(0, np.uint8)) for tile in tiles])
    table, entries = writer.finish()
    reader = SparseReader(Container(), np.array([0, 9, 18]), table)
    assert (entries, reader.triangle_entries, reader.sizes(True).tolist()) == (2**34, 2**34, [2**35, 2**35])


@pytest.mark.parametrize("size", [1000, 2**20])
def test_reads_at_offsets_past_two_to_the_32(tmp_path, size):
    data = np.random.default_rng(0).bytes(size)
    with open(tmp_path / "holes", "wb") as file:
        file.seek(2**32 + 8)
        file.write(data)
    read = files.read_extents([files.Extent(str(tmp_path / "holes"), 2**32 + 8, size)], files.allocate(2**21))
    (tmp_path / "holes").unlink()
    assert read.tobytes() == data


def test_the_tests_get_ctrl_c_back_when_a_shell_has_them_ignore_it():
    test = "import signal, tests.conftest; assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", sys.executable, "-c", test]
    assert subprocess.run(command, env=environment()).returncode == 0
