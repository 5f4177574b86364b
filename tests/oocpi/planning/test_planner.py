"""The plan, and that a run keeps to it."""

import re
import subprocess
import sys
import types

import numpy as np
import pytest

import oocpi
from oocpi.planning import resources
from oocpi.storage.store import _NamingReader
from tests.support import (
    MIB,
    STORES,
    assert_solved,
    environment,
    graph,
    make_store,
    run_process,
    smallest_budget,
    spiked,
)

MATRIX = spiked(1200)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = make_store(MATRIX, tmp_path_factory.mktemp("planner") / "a.h5")
    oocpi.solve(path)
    return path


def test_a_smaller_budget_means_fewer_blocks_in_a_step(store):
    plans = [oocpi.plan(store, method="switch", memory=memory) for memory in ("4M", "8M", "64M")]
    assert 1 <= plans[0].blocks_per_step < plans[1].blocks_per_step < plans[2].blocks_per_step == plans[2].blocks
    assert plans[0].blocks_per_step * MATRIX.nbytes / plans[0].blocks < 4 * MIB
    assert oocpi.plan(store, method="switch", memory="4M", fraction=0.4).blocks_per_step == round(0.4 * plans[0].blocks)


@pytest.mark.slow_unless(suffix=".h5", method="async")
@pytest.mark.parametrize("method", ["async", "zero-fill", "switch", "average", "monte-carlo"])
@pytest.mark.parametrize(("suffix", "layout"), STORES)
def test_a_step_reads_only_the_blocks_drawn(tmp_path, monkeypatch, suffix, layout, method):
    path = make_store(graph(3000), tmp_path / f"a{suffix}", layout=layout)
    read, drawn, original = [], [], _NamingReader.read

    def recording_read(self, index, whole, buffer):
        read.append(index)
        return original(self, index, whole, buffer)

    class Recording:
        def fraction(self, blocks):
            return 3 / blocks

        def draw(self, blocks, number, rng):
            drawn.extend(chosen := rng.permutation(blocks)[:3])
            return chosen

    def check(step):
        assert sorted(read) == sorted(set(drawn))
        read.clear()
        drawn.clear()

    monkeypatch.setattr(_NamingReader, "read", recording_read)
    options = {"method": method, "sampler": Recording(), "steps": 6}
    assert oocpi.solve(path, memory=smallest_budget(path, **options), callback=check, **options).steps == 6


def test_a_matrix_that_fits_is_read_once_and_spare_budget_saves_reads(store):
    with oocpi.open(store) as matrix:
        triangle = matrix.info()["triangle_bytes"]
    tight, middling, ample = (
        oocpi.solve(store, method="power", memory=m) for m in (smallest_budget(store, method="power"), "6M", "64M")
    )
    assert ample.bytes_read == triangle < 0.6 * MATRIX.nbytes
    assert tight.bytes_read == tight.passes * triangle
    assert (
        middling.bytes_read == triangle + (middling.passes - 1) * middling.plan.bytes_per_pass < 0.7 * tight.bytes_read
    )
    np.testing.assert_allclose(tight.eigenvectors, ample.eigenvectors, atol=1e-13)


@pytest.mark.slow_unless(options={})
@pytest.mark.parametrize("options", [{}, {"k": 6}, {"method": "switch"}, {"method": "monte-carlo"}])
def test_every_plan_is_within_its_budget(store, options):
    for budget in np.geomspace(smallest_budget(store, **options), 100 * MIB, 25).astype(int):
        assert oocpi.plan(store, memory=budget, **options).total <= budget


def test_a_tight_budget_shrinks_the_basis_before_it_refuses(store):
    least = smallest_budget(store)
    result = oocpi.solve(store, memory=least)
    assert_solved(MATRIX, result)
    assert result.plan.basis == 6 < oocpi.plan(store, memory="64M").basis
    with pytest.raises(oocpi.BudgetError, match=r"smallest that works is --memory \d+M"):
        oocpi.solve(store, memory=least - 1)


def test_a_quantised_that_does_not_fit_is_streamed(store):
    result = oocpi.solve(store, memory=smallest_budget(store) + MIB)
    assert_solved(MATRIX, result)
    assert "streamed" in result.plan.sketch
    assert result.passes <= 5


@pytest.mark.slow_unless(name="a.npy")
@pytest.mark.parametrize("name", ["a.mtx", "a.npy"])
def test_the_budget_that_a_refusal_names_is_enough_and_is_the_smallest(tmp_path, name):
    oocpi.generate(
        tmp_path / name, **{"kind": "graph", "rows": 300_000, "edges": 600_000} if name == "a.mtx" else {"rows": 900}
    )
    refused = run_process("solve", tmp_path / name, "--memory", "50M")
    assert (refused.code, refused.out) == (1, "")
    named = int(re.search(r"--memory (\d+)M", refused.err)[1])
    solved = run_process("solve", tmp_path / name, "--memory", f"{named}M")
    assert (solved.code, solved.peak <= named * MIB) == (0, True)
    # Python's share is measured in steps of 4 MiB, and the refusal may have allowed for the next.
    assert run_process("solve", tmp_path / name, "--memory", f"{named - 9}M").code == 1


@pytest.mark.parametrize("size", np.arange(240, 250, 0.5))
def test_the_named_budget_serves_a_process_that_starts_a_little_larger(monkeypatch, size):
    def budget(total, mebibytes):
        resident = types.SimpleNamespace(rss=int(mebibytes * MIB))
        monkeypatch.setattr(resources.psutil.Process, "memory_info", lambda process: resident)
        return resources.make_budget(total, whole_process=True)

    # Only the first budget of a process allows for libraries that are yet to load.
    budget(MIB, size)
    with pytest.raises(oocpi.BudgetError) as refusal:
        budget(MIB, size).require(50 * MIB, "for a test")
    assert 50 * MIB <= budget(refusal.value.needed, size + 1.9).working <= 54 * MIB


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "graph"])
def test_measured_memory_is_within_the_plan_on_a_first_run(tmp_path, kind):
    """The cache of compiled kernels starts empty each time."""
    source, store, working = tmp_path / ("a.npy" if kind == "dense" else "a.mtx"), tmp_path / "a.zarr", 36
    oocpi.generate(tmp_path / "small.npy", rows=10)
    # Python's share depends on the libraries, and on how the system maps their files.
    budget = run_process("plan", tmp_path / "small.npy", "--json").json["memory"]["interpreter"] // MIB + working
    oocpi.generate(
        source,
        **{"rows": 6500}
        if kind == "dense"
        else {"kind": "graph", "rows": 200_000, "edges": 6_000_000, "weighted": True},
    )
    flags = ("--memory", f"{budget}M", "--json")
    converted = run_process("convert", source, store, *flags, env={"NUMBA_CACHE_DIR": tmp_path / "first"})
    assert converted.json["matrix_bytes"] > 3 * working * MIB
    solved = run_process("solve", store, *flags, env={"NUMBA_CACHE_DIR": tmp_path / "second"})
    at_once = run_process("solve", source, *flags, env={"NUMBA_CACHE_DIR": tmp_path / "third"})
    assert solved.peak <= run_process("plan", store, *flags).json["total"] <= budget * MIB
    assert max(converted.peak, at_once.peak) <= budget * MIB
    assert solved.json["peak_memory"] == pytest.approx(solved.peak, rel=0.05)
    assert solved.json["eigenvalues"] == pytest.approx(at_once.json["eigenvalues"] if kind == "graph" else [1.0])
    source.unlink()


_ADDED = """
import sys, oocpi
from oocpi.planning.resources import peak_memory, release_memory
import psutil
options = eval(sys.argv[2])
oocpi.solve(sys.argv[1], memory="1G", **options | {"max_passes": 2})
release_memory()
open("/proc/self/clear_refs", "w").write("5")
before = psutil.Process().memory_info().rss
result = oocpi.solve(sys.argv[1], memory="200M", **options | {"max_passes": 12})
print(peak_memory() - before, result.plan.total)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="resets the peak through /proc")
@pytest.mark.parametrize(
    "options",
    [
        {"k": 3},
        {"method": "switch", "fraction": 0.3},
        {"method": "average", "fraction": 0.3},
        {"method": "monte-carlo", "replicas": 4, "fraction": 0.3},
    ],
)
def test_in_python_the_budget_bounds_what_the_call_adds(tmp_path, options):
    oocpi.generate(tmp_path / "a.h5", kind="graph", rows=500_000, edges=1_500_000)
    printed = subprocess.check_output(
        [sys.executable, "-c", _ADDED, tmp_path / "a.h5", repr(options)], env=environment()
    )
    added, planned = map(int, printed.split())
    assert 0.3 * planned < added <= planned <= 200 * MIB


def test_container_limits_are_respected(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/jobs/seven\n")
    group = tmp_path / "sys/fs/cgroup/jobs"
    (group / "seven").mkdir(parents=True)
    for name, text in {
        "seven/memory.max": "max",
        "memory.max": "300000000",
        "memory.stat": "anon 1000\nfile 5",
        "cpu.max": "50000 100000",
    }.items():
        (group / name).write_text(text)
    assert (resources.available_memory(tmp_path), resources.available_threads(tmp_path)) == (299_999_000, 1)


def test_a_temporary_folder_in_memory_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    mounts = [*resources.psutil.disk_partitions(all=True)]
    mounts.append(mounts[0]._replace(mountpoint=str(tmp_path), fstype="tmpfs"))
    monkeypatch.setattr(resources.psutil, "disk_partitions", lambda all: mounts)
    assert resources.is_in_memory(tmp_path)
    assert resources.scratch_folder(None) != tmp_path
