"""Solves on a real Dask cluster of separate processes, on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import time

import numpy as np
import pytest

import oocpi
from tests.support import assert_solved, graph, make_store, run_process, spiked, wait_until

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")

DENSE, GRAPH = spiked(400, [-1, 0.8], 0.6), graph(1500, 12)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=3, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(3)
        yield client


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    return make_store(DENSE, folder / "dense.h5", layout="columns"), make_store(GRAPH, folder / "graph.zarr")


def some_worker(client):
    return min(client.run(os.getpid).values())


def at_step(number, action):
    return lambda step: step.number == number and action()


@contextlib.contextmanager
def thawing(pid):
    try:
        yield lambda: os.kill(pid, signal.SIGSTOP)
    finally:
        os.kill(pid, signal.SIGCONT)


def test_the_default_matches_one_machine(client, stores):
    for matrix, store in zip((DENSE, GRAPH), stores, strict=True):
        result = oocpi.solve(store, client=client, k=2)
        assert_solved(matrix, result)
        np.testing.assert_allclose(result.eigenvectors, oocpi.solve(store, k=2).eigenvectors, atol=1e-6)
        assert result.cluster["workers"] == 3


@pytest.mark.parametrize("method", ["power", "async", "zero-fill", "switch", "average", "monte-carlo"])
def test_each_rule_takes_the_same_steps_as_on_one_machine(client, stores, method):
    options = {"method": method, "steps": 8} | ({} if method == "power" else {"fraction": 0.3})
    here, there = oocpi.solve(stores[1], **options), oocpi.solve(stores[1], client=client, **options)
    np.testing.assert_allclose(there.eigenvectors, here.eigenvectors, atol=1e-12)
    assert there.passes == here.passes


def test_workers_keep_their_share_resident_within_their_budget(client, stores):
    with oocpi.open(stores[0]) as matrix:
        triangle = matrix.info()["triangle_bytes"]
    options = {"client": client, "backups": False, "method": "power", "steps": 5}
    assert oocpi.solve(stores[0], **options).bytes_read == triangle
    assert oocpi.solve(stores[0], worker_memory="200K", **options).bytes_read > 4 * triangle
    with pytest.raises(oocpi.ClusterError, match="--worker-memory 1M"):
        oocpi.solve(stores[0], worker_memory="10K", **options)


def test_the_command_line(cluster, client, stores):
    outcome = run_process("solve", stores[0], "--scheduler", cluster.scheduler_address, "--memory", "330M", "--json")
    assert (outcome.json["eigenvalues"], outcome.json["workers"]) == (pytest.approx([-1]), 3)
    assert {"late_tasks", "repeated_tasks", "dropped_tasks"} <= set(outcome.json)
    assert outcome.peak <= 330 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before", "during"])
def test_a_frozen_worker_changes_only_the_time(client, stores, when):
    with thawing(some_worker(client)) as freeze:
        callback = at_step(3, freeze) if when == "during" else freeze()
        result = oocpi.solve(stores[1], client=client, callback=callback)
    assert_solved(GRAPH, result)
    assert min(result.cluster[name] for name in ("late_tasks", "repeated_tasks", "dropped_tasks")) >= 1


@pytest.mark.parametrize("patience", [{"deadline": 0.05}, {"quorum": 0.6}], ids="".join)
def test_a_partial_method_does_not_wait_and_no_block_starves(cluster, client, stores, patience):
    counts = []
    with thawing(some_worker(client)) as freeze:

        def watch(step):
            counts.append(len(cluster.scheduler.tasks))
            at_step(3, freeze)(step)

        result = oocpi.solve(stores[1], client=client, method="async", fraction=1, tol=1e-6, callback=watch, **patience)
    assert_solved(GRAPH, result, tol=1e-6)
    assert result.cluster["dropped_tasks"] >= 1
    assert max(counts) <= 4 * 3


def test_uneven_arrival_is_corrected():
    """Half of the blocks arrive in only a quarter of their draws."""
    from oocpi.cluster.operator import ClusterOperator
    from oocpi.cluster.rounds import Patience
    from oocpi.matrix.bounds import SpectralBounds
    from oocpi.operators.protocols import Counters
    from oocpi.solvers.partial.sampling import Draw

    rng, x = np.random.default_rng(0), np.ones(8)

    class Uneven:
        def run(self, kind, blocks, x, patience, take):
            served = blocks[(blocks < 4) | (rng.random(8) < 0.25)]
            take(served, x[:, served], 0)

    operator = ClusterOperator(Uneven(), np.arange(9), SpectralBounds(True, 1, 1, 1), Patience(deadline=1), Counters())
    plain, evened = np.zeros((2, 8))
    for number in range(3000):
        draw = Draw(operator, np.ones(8, bool), number, 1.0, rng, operator.arrival_rates())
        plain += (product := draw.rows(x))
        evened += draw.evened(product)
    assert plain.min() / plain.max() < 0.3
    assert evened.min() / evened.max() > 0.85


def test_a_worker_that_cannot_see_the_store(client, stores, tmp_path, monkeypatch):
    from oocpi.sources import cluster as cluster_source

    store, workers = shutil.copy(stores[0], tmp_path / "local.h5"), cluster_source.Workers
    monkeypatch.setattr(cluster_source, "Workers", lambda *arguments: os.remove(store) or workers(*arguments))
    with pytest.raises(oocpi.ClusterError, match="the worker tcp://127.0.0.1.*local.h5 does not exist"):
        oocpi.solve(store, client=client)


def test_a_worker_with_another_version(client, stores, monkeypatch):
    monkeypatch.setattr("oocpi.sources.cluster.__version__", "0.0.1")
    with pytest.raises(oocpi.ClusterError, match="controller has 0.0.1; install the same"):
        oocpi.solve(stores[0], client=client)


@pytest.mark.slow
def test_an_unreachable_scheduler(cli, stores):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        outcome = cli("solve", stores[0], "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    outcome.expect(1, "no Dask scheduler answers")


def test_a_killed_worker_changes_only_the_time(client, stores):
    pid = some_worker(client)
    result = oocpi.solve(stores[1], client=client, callback=at_step(3, lambda: os.kill(pid, signal.SIGKILL)))
    assert_solved(GRAPH, result)
    assert result.cluster["repeated_tasks"] >= 1


@pytest.mark.slow
def test_a_worker_that_is_added_midway_takes_a_share(cluster, client, stores):
    def add():
        cluster.scale(4)
        wait_until(lambda: len(cluster.scheduler.workers) == 4)
        # Loading the kernels would otherwise take the new worker longer than the rest of this small solve.
        client.run(lambda: oocpi.solve(stores[1]).passes)
        time.sleep(0.6)

    result = oocpi.solve(stores[1], client=client, callback=at_step(3, add))
    assert_solved(GRAPH, result)
    assert result.cluster["workers"] == 4
    assert min(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 1
