"""A run removes the work folders of dead processes, and never that of a live one."""

import errno
import os
import socket
import subprocess
import sys

import psutil
import pytest

from oocpi.storage import staging
from tests.support import environment, hide_kernel_files, leftovers


def move_to_another_node(monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    hide_kernel_files(monkeypatch)


def hide_processes(monkeypatch):
    def missing(number):
        raise psutil.NoSuchProcess(number)

    monkeypatch.setattr(psutil, "Process", missing)


@pytest.mark.parametrize("failure", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
@pytest.mark.parametrize("peer", ["same node", "other node"])
def test_a_live_folder_survives_locks_that_fail_or_do_not_reach_the_peer(tmp_path, monkeypatch, failure, peer):
    def flock(*arguments):
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr("fcntl.flock", flock)
    with staging.work_folder(tmp_path) as folder:
        (folder / "partial").write_text("work")
        if peer == "other node":
            move_to_another_node(monkeypatch)
            hide_processes(monkeypatch)
        with staging.work_folder(tmp_path):
            assert (folder / "partial").read_text() == "work"
    assert leftovers(tmp_path) == []


def test_the_lock_protects_an_owner_in_another_container(tmp_path, monkeypatch):
    with staging.work_folder(tmp_path) as folder:
        hide_processes(monkeypatch)
        staging.remove_leftovers(tmp_path)
        assert folder.exists()


def test_another_nodes_folder_is_removed_only_when_it_is_old(tmp_path, monkeypatch):
    code = (
        "import os, pathlib, sys; from oocpi.storage.staging import work_folder\n"
        "with work_folder(pathlib.Path(sys.argv[1])): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment(), check=True)
    move_to_another_node(monkeypatch)
    staging.remove_leftovers(tmp_path)
    (name,) = leftovers(tmp_path)
    os.utime(tmp_path / name, (0, 0))
    staging.remove_leftovers(tmp_path)
    assert leftovers(tmp_path) == []
