"""Runs that are stopped in every way, and resumed."""

import json
import os
import signal
import zipfile

import numpy as np
import pytest

import oocpi
from tests.support import (
    assert_solved,
    finish,
    graph,
    leftovers,
    make_store,
    mesh,
    smallest_budget,
    spiked,
    start_process,
    wait_until,
)

OFTEN = "import oocpi.engine.checkpoint; oocpi.engine.checkpoint.MIN_INTERVAL = 0.05"
RUNS = [
    {},
    {"k": 3},
    {"method": "power"},
    {"method": "async", "fraction": 0.3, "shuffle": True},
    {"method": "switch", "fraction": (0.2, 0.4)},
    {"method": "switch", "fraction": 0.3, "k": 2},
    {"method": "zero-fill", "fraction": 0.3},
    {"method": "average", "fraction": 0.3},
    {"method": "monte-carlo", "fraction": 0.3, "replicas": 4},
]


@pytest.fixture(scope="module", params=["dense", "sparse", "in place"])
def source(request, tmp_path_factory):
    folder, matrix = tmp_path_factory.mktemp("checkpoint"), spiked(300, [-1, 0.7, 0.6], 0.4)
    if request.param == "in place":
        np.save(folder / "a.npy", matrix)
        return folder / "a.npy"
    return make_store(matrix if request.param == "dense" else graph(400, 30), folder / "a.zarr", block_rows=24)


def assert_same(result, other):
    assert (result.status, result.steps, result.passes) == (other.status, other.steps, other.passes)
    np.testing.assert_array_equal(result.eigenvectors, other.eigenvectors)
    np.testing.assert_array_equal(result.eigenvalues, other.eigenvalues)


@pytest.mark.slow_unless(source="dense")
@pytest.mark.parametrize("options", RUNS, ids=lambda options: "-".join(map(str, options.values())))
def test_a_run_stopped_by_limits_resumes_to_the_very_same_result(source, tmp_path, options):
    whole = oocpi.solve(source, **options)
    for limit in sorted({2, 3, int(whole.passes / 2), int(whole.passes) - 1} - {0, 1}):
        if limit < whole.passes:
            assert oocpi.solve(source, checkpoint=tmp_path / "run", max_passes=limit, **options).passes <= limit
    assert_same(oocpi.solve(source, checkpoint=tmp_path / "run", **options), whole)


@pytest.mark.slow_unless(source="sparse", options=RUNS[:4])
@pytest.mark.parametrize("options", RUNS, ids=lambda options: "-".join(map(str, options.values())))
def test_a_run_interrupted_in_mid_pass_resumes_to_the_very_same_result(source, tmp_path, monkeypatch, options):
    whole, watch, blocks = oocpi.solve(source, **options), oocpi.engine.loop.Engine.watch, iter(range(10**9))

    def interrupting(engine, done, total):
        if engine.counters.passes and next(blocks) == 7:
            os.kill(os.getpid(), signal.SIGINT)
        watch(engine, done, total)

    monkeypatch.setattr(oocpi.engine.loop.Engine, "watch", interrupting)
    with pytest.raises(oocpi.Interrupted) as interruption:
        oocpi.solve(source, checkpoint=tmp_path / "run", **options)
    assert interruption.value.result.passes < whole.passes
    assert_same(oocpi.solve(source, checkpoint=tmp_path / "run", **options), whole)


@pytest.mark.slow_unless(options={})
@pytest.mark.parametrize("options", RUNS[:6], ids=lambda options: "-".join(map(str, options.values())))
def test_a_tighter_tolerance_carries_on(tmp_path, options):
    matrix = spiked(200, [-1, 0.7, 0.6], 0.4)
    rough = oocpi.solve(matrix, checkpoint=tmp_path / "run", tol=1e-3, **options)
    tight = oocpi.solve(matrix, checkpoint=tmp_path / "run", tol=1e-10, **options)
    assert_solved(matrix, tight, tol=1e-10)
    assert rough.passes < tight.history[0].passes


@pytest.mark.slow
def test_the_saved_plan_is_kept_under_another_budget(tmp_path):
    store = make_store(spiked(900), tmp_path / "a.h5")
    tight = {"method": "switch", "memory": smallest_budget(store, method="switch") + 2**21}
    oocpi.solve(store, checkpoint=tmp_path / "run", max_passes=15, **tight)
    resumed = oocpi.solve(store, checkpoint=tmp_path / "run", method="switch", memory="1G")
    assert resumed.plan.blocks_per_step < resumed.plan.blocks
    assert_same(resumed, oocpi.solve(store, **tight))


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=["int", "term", "kill"])
def test_a_process_that_is_signalled_resumes_with_the_same_command(cli, tmp_path, ending):
    store, checkpoint = make_store(mesh(150), tmp_path / "a.h5", block_rows=100), tmp_path / "run"
    command = ("solve", store, "--checkpoint", checkpoint, "--json", "-o", tmp_path / "out.npz")
    process = start_process(*command, prelude=OFTEN)
    wait_until(checkpoint.exists)
    process.send_signal(ending)
    stopped = finish(process)
    if ending != signal.SIGKILL:
        assert (stopped.code, stopped.json["status"], "writing the checkpoint" in stopped.err) == (
            130,
            "interrupted",
            True,
        )
        x, value = np.load(tmp_path / "out.npz")["eigenvectors"], stopped.json["eigenvalues"][0]
        assert stopped.json["residuals"] == pytest.approx([np.linalg.norm(mesh(150) @ x - value * x) / value])
    resumed = cli(*command)
    assert (resumed.code, "resuming from step" in resumed.err, leftovers(tmp_path)) == (0, True, [])
    np.testing.assert_array_equal(np.load(tmp_path / "out.npz")["eigenvectors"], oocpi.solve(store).eigenvectors)


def test_an_interrupted_partial_run_has_a_null_residual():
    with pytest.raises(oocpi.Interrupted) as interruption:
        oocpi.solve(graph(200), method="async", fraction=0.2, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
    assert interruption.value.result.to_dict()["residuals"] == [None]


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [(graph(200, seed=1), {}, "another matrix"), (graph(200), {"method": "power"}, "method davidson, not power")],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, matrix, options, words):
    oocpi.solve(graph(200), checkpoint=tmp_path / "run", max_passes=2)
    saved = (tmp_path / "run").read_bytes()
    with pytest.raises(oocpi.StoreError, match=words):
        oocpi.solve(matrix, checkpoint=tmp_path / "run", **options)
    assert (tmp_path / "run").read_bytes() == saved


@pytest.mark.slow
def test_a_damaged_checkpoint_never_changes_the_answer(tmp_path):
    store, path = make_store(graph(100), tmp_path / "a.h5", block_rows=50), tmp_path / "run"
    oocpi.solve(store, checkpoint=path, max_passes=4)
    saved, whole, refusals = path.read_bytes(), oocpi.solve(store), []
    for place in range(0, len(saved), 61):
        path.write_bytes(saved[:place] + bytes([saved[place] ^ 4]) + saved[place + 1 :])
        try:
            assert_same(oocpi.solve(store, checkpoint=path), whole)
        except oocpi.StoreError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("damaged" in refusal for refusal in refusals)


def test_a_checkpoint_is_versioned_and_holds_no_pickle(tmp_path):
    oocpi.solve(graph(100), checkpoint=tmp_path / "run")
    with np.load(tmp_path / "run", allow_pickle=False) as saved:
        header = json.loads(saved["oocpi-checkpoint.json"])
        assert {saved[name].dtype for name in header["arrays"]} == {np.dtype(float)}
    with zipfile.ZipFile(tmp_path / "run", "w") as archive:
        archive.writestr("oocpi-checkpoint.json", json.dumps(header | {"version": header["version"] + 1}))
    with pytest.raises(oocpi.StoreError, match="upgrade oocpi"):
        oocpi.solve(graph(100), checkpoint=tmp_path / "run")
