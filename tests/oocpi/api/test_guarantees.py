"""The budget, checkpoints and interruptions of SVD and PCA."""

import os
import re
import signal

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.core.sizes import parse_size
from tests.data_files import write_bed, write_h5ad, write_tenx
from tests.decompositions import assert_decomposed, counts, dosages, standardised
from tests.support import dense, run_process


def tall_array(folder):
    np.save(folder / "a.npy", np.random.default_rng(0).random((600_000, 40), np.float32))
    return folder / "a.npy"


def many_cells(folder):
    matrix = sp.random_array((600_000, 200), density=0.02, format="csr", dtype=np.float32, rng=0)
    return write_h5ad(folder / "a.h5ad", matrix, named=False)


@pytest.mark.slow
@pytest.mark.parametrize("make", [tall_array, many_cells])
def test_scores_far_larger_than_the_working_memory_stay_within_the_least_budget(tmp_path, make):
    command = ["pca", make(tmp_path), "-k", 40, "-o", tmp_path / "out.npz", "--scratch", tmp_path, "--json"]
    budget = re.search(r"--memory (\w+)", run_process(*command, "--memory", "245M").err)[1]
    outcome = run_process(*command, "--memory", budget)
    assert outcome.code == 0, outcome.err
    assert outcome.peak <= parse_size(budget)
    scores = np.load(tmp_path / "out.npz")["scores"]
    assert scores.nbytes > outcome.peak / 2
    np.testing.assert_allclose(scores.var(axis=0, ddof=1), outcome.json["explained_variance"])


@pytest.mark.parametrize("kind", ["dense", "sparse", "genotypes"])
def test_the_budget_that_a_refusal_names_is_enough(tmp_path, kind):
    if kind == "genotypes":
        source = write_bed(tmp_path / "a", dosages(3000, 400))
    else:
        source = {"dense": dense, "sparse": sp.csr_array}[kind](counts(2000, 1500))
    with pytest.raises(oocpi.BudgetError, match="with sides of") as refusal:
        oocpi.plan(source, job="pca", k=30, memory="5M")
    assert oocpi.plan(source, job="pca", k=30, memory=refusal.value.needed).total <= refusal.value.needed


NAMED_SOURCES = {
    "genotypes": lambda folder: write_bed(folder / "a", dosages(300, 400)),
    "h5ad": lambda folder: write_h5ad(folder / "a.h5ad", counts(400, 300)),
    "10x folder": lambda folder: write_tenx(folder / "a", counts(400, 300))[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMED_SOURCES)
def test_a_budget_too_small_even_for_the_names_is_refused_only_once(tmp_path, kind):
    source = NAMED_SOURCES[kind](tmp_path)
    with pytest.raises(oocpi.BudgetError, match="with sides of") as refusal:
        oocpi.pca(source, k=3, memory=1000)
    model = oocpi.pca(source, k=3, memory=refusal.value.needed)
    with pytest.raises(oocpi.BudgetError, match="with sides of") as refusal:
        oocpi.project(model, source, memory=1000)
    projection = oocpi.project(model, source, memory=refusal.value.needed)
    np.testing.assert_allclose(projection.scores, model.scores, atol=1e-6)


def interrupt_at(number):
    return lambda step: step.number == number and os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize("form", [dense, sp.coo_array])
@pytest.mark.parametrize("method", [{"method": "davidson"}, {"method": "async", "fraction": 0.5}], ids=str)
def test_an_interrupted_run_resumes(tmp_path, form, method):
    matrix, options = counts(200, 60), {"k": 2, "checkpoint": tmp_path / "run", **method}
    with pytest.raises(oocpi.Interrupted) as interruption:
        oocpi.pca(form(matrix), callback=interrupt_at(3), **options)
    assert interruption.value.result.status == "interrupted"
    # Other blocks are the same matrix to the default method.
    blocks = {"block_rows": 9} if method["method"] == "davidson" else {}
    result = oocpi.pca(form(matrix), **options, **blocks)
    assert result.history[0].number == 4
    assert_decomposed(standardised(matrix), result)


def test_a_formed_gram_matrix_is_not_formed_again(tmp_path):
    matrix, options = counts(200, 30), {"k": 3, "checkpoint": tmp_path / "run"}
    first, again = oocpi.pca(matrix, **options), oocpi.pca(matrix, **options)
    assert (first.method, len(first.history), len(again.history)) == ("gram", 1, 0)
    np.testing.assert_array_equal(first.scores, again.scores)


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    matrix, options = dense(counts(40, 40)), {"k": 2, "checkpoint": tmp_path / "run"}
    oocpi.pca(matrix, **options)
    for job, source, changes, message in [
        (oocpi.svd, matrix, {}, "job pca"),
        (oocpi.pca, matrix, {"scale": True}, "scale"),
        (oocpi.pca, matrix, {"transpose": True}, "transpose"),
        (oocpi.pca, matrix, {"features": range(20)}, "shape"),
        (oocpi.pca, matrix[::-1], {}, "another matrix"),
    ]:
        with pytest.raises(oocpi.StoreError, match=message):
            job(source, **options, **changes)
    with pytest.raises(oocpi.StoreError, match="checkpoint"):
        oocpi.solve(matrix + matrix.T, which="LA", **options)
