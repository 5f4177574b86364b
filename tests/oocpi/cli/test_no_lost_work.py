"""No output is dropped, no input is overwritten, and advice comes before the work."""

import collections
import os
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse.linalg

import oocpi
from tests.support import graph, leftovers, smallest_budget, spiked

DATA = np.random.default_rng(0).normal(size=(60, 40))


def test_every_output_and_plot_is_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", DATA)
    np.save("s.npy", spiked(30))
    assert (
        cli("pca", "x.npy", "-k", 2, "-o", "a.eigenvec", "-o", "a.npz", "--plot", "a.png", "--plot", "a.svg").code == 0
    )
    assert cli("project", "a.npz", "x.npy", "-o", "b.npy", "-o", "b.csv").code == 0
    assert cli("solve", "s.npy", "-o", "c.npy", "-o", "c.npz").code == 0
    assert {"a.eigenvec", "a.eigenval", "a.png", "a.svg", "b.csv"} <= set(os.listdir())
    np.testing.assert_allclose(np.load("b.npy"), np.load("a.npz")["scores"], atol=1e-10)
    np.testing.assert_array_equal(np.load("c.npy"), np.load("c.npz")["eigenvectors"])


def test_a_repeated_drop_leaves_out_every_column(cli, tmp_path):
    pd.DataFrame(DATA[:, :4], columns=list("abcd")).to_csv(tmp_path / "t.csv", index=False)
    assert cli("pca", tmp_path / "t.csv", "--drop", "a", "--drop", "c", "--json").json["shape"] == [60, 2]


@pytest.mark.parametrize("job", ["svd", "pca"])
def test_a_list_of_features_is_not_overwritten(cli, tmp_path, job):
    np.save(tmp_path / "x.npy", DATA)
    (listed := tmp_path / "f.csv").write_text("1\n2\n3\n")
    outcome = cli(job, tmp_path / "x.npy", "--features", listed, "-o", tmp_path / "a.npz", "-o", listed)
    assert (outcome.code, listed.read_text()) == (1, "1\n2\n3\n")
    assert "overwrite" in outcome.err


@pytest.mark.parametrize("job", [oocpi.svd, oocpi.pca])
def test_an_interrupted_decomposition_has_its_best_vectors(job, tmp_path):
    def interrupt(step):
        if step.number == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(oocpi.Interrupted) as caught:
        job(DATA, k=2, method="davidson", callback=interrupt)
    caught.value.result.save(tmp_path / "best.npz")
    best, matrix = np.load(tmp_path / "best.npz"), DATA if job is oocpi.svd else DATA - DATA.mean(axis=0)
    right = best["right_vectors"] if job is oocpi.svd else best["components"].T
    np.testing.assert_allclose(np.linalg.norm(matrix @ right, axis=0), best["singular_values"])
    assert best["status"] == "interrupted"
    assert np.all(best["residuals"] > 1e-8)


def test_labels_that_no_font_has_give_one_warning_at_most(cli, tmp_path):
    names = ["東京", "大阪", "京都", "札幌", "\U00013000"]
    pd.DataFrame(DATA[:5, :3], index=names, columns=list("abc")).to_csv(tmp_path / "t.csv")
    outcome = cli("pca", tmp_path / "t.csv", "--plot", tmp_path / "t.png")
    assert outcome.code == 0
    assert "Glyph" not in outcome.err
    assert outcome.err.count("warning:") <= 1
    assert (tmp_path / "t.png").stat().st_size > 1000


def test_convert_spills_in_the_scratch_folder(tmp_path):
    scipy.io.mmwrite(tmp_path / "g.mtx", matrix := graph(300))
    (scratch := tmp_path / "scratch").mkdir()
    (stores := tmp_path / "stores").mkdir()
    spilled = set()

    def look(event):
        spilled.update(path.parent.parent for path in tmp_path.rglob("*.spill"))

    with oocpi.convert(tmp_path / "g.mtx", stores / "g.h5", scratch=scratch, listener=look) as stored:
        np.testing.assert_allclose(stored @ np.ones(300), matrix.sum(axis=1))
    assert spilled == {scratch}
    assert leftovers(scratch) == leftovers(stores) == []


def test_plan_warns_of_a_scratch_folder_that_is_too_small(tmp_path, monkeypatch):
    oocpi.convert(graph(200_000, degree=2), store := tmp_path / "g.h5").close()
    memory, events = smallest_budget(store, k=20), []
    monkeypatch.setattr(shutil, "disk_usage", lambda path: collections.namedtuple("Usage", "free")(10**6))
    assert oocpi.plan(store, k=20, memory=memory, scratch=tmp_path, listener=events.append).scratch_bytes
    assert any(getattr(event, "is_warning", False) and "scratch space" in event.text for event in events)


@pytest.mark.parametrize("options", [{"maxiter": 1e4}, {"k": 3.0}, {"ncv": 10.0}, {"which": "lm"}])
def test_svds_takes_the_arguments_that_scipy_takes(options):
    ours, theirs = (f(DATA, **{"k": 3} | options)[1] for f in (oocpi.svds, scipy.sparse.linalg.svds))
    np.testing.assert_allclose(ours, np.sort(theirs), rtol=1e-10)


@pytest.mark.parametrize("which", ["LM", "LA", "SA"])
def test_eigsh_of_every_value_has_scipys_order(which):
    matrix = spiked(6, (1, -2))
    with pytest.warns(RuntimeWarning):
        theirs = scipy.sparse.linalg.eigsh(matrix, 6, which=which, return_eigenvectors=False)
    np.testing.assert_allclose(oocpi.eigsh(matrix, 6, which=which, return_eigenvectors=False), theirs, atol=1e-13)
