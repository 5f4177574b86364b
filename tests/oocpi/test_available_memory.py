"""What a container leaves for a job, and what Python itself takes of a budget."""

import importlib.util
from types import SimpleNamespace

import psutil
import pytest

from oocpi.planning import resources
from tests.support import MIB

GIB = 1024 * MIB


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("", {"max": 4 * GIB, "high": "max", "stat": f"anon 0\nfile {7 * GIB // 2}\nshmem {7 * GIB // 2}"}, GIB // 2),
        ("", {"max": 4 * GIB, "stat": f"anon {GIB}\nfile {3 * GIB}\nshmem 0"}, 3 * GIB),
        ("", {"max": "max", "high": 2 * GIB, "stat": f"anon {GIB}\nslab_unreclaimable {MIB}"}, GIB - MIB),
        ("", {"max": 4 * GIB, "high": 3 * GIB, "stat": f"anon {GIB}\nunevictable {2 * GIB}"}, GIB),
        ("memory", {"limit_in_bytes": 4 * GIB, "stat": f"shmem {GIB}\ntotal_rss {GIB}\ntotal_shmem {2 * GIB}"}, GIB),
    ],
)
def test_a_control_group_offers_only_what_it_can_free(tmp_path, monkeypatch, group, files, expected):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"0:{group}:/job/step\n")
    (folder := tmp_path / "sys/fs/cgroup" / group / "job").mkdir(parents=True)
    for name, content in files.items():
        (folder / f"memory.{name}").write_text(f"{content}\n")
    assert resources.available_memory(tmp_path) == expected


@pytest.mark.parametrize(("size", "share"), [(60, 244), (114, 244), (173, 304), (174, 304), (175, 308)])
def test_pythons_share_is_its_size_and_130_mib_in_steps_from_244(monkeypatch, size, share):
    # A fresh copy of the module, for which this is the first job of the process.
    resources.__loader__.exec_module(fresh := importlib.util.module_from_spec(resources.__spec__))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda process: SimpleNamespace(rss=size * MIB))
    assert fresh.make_budget("1G", whole_process=True).reserved == share * MIB
