"""The budget that a first refusal names is enough for the whole job."""

import re

import numpy as np
import pytest

import oocpi
from tests.data_files import write_bed
from tests.support import MIB, planted


def named_budget(job, /, *arguments, **options):
    with pytest.raises(oocpi.BudgetError, match="a memory budget of 1 B is") as refusal:
        job(*arguments, memory=1, **options)
    assert "may need" not in str(refusal.value)
    return re.search(r"--memory (\d+M)", str(refusal.value))[1]


@pytest.fixture
def star(tmp_path):
    """Its nodes are not declared, its names need memory, and so does its one long row."""
    path = tmp_path / "star.edges"
    path.write_text("".join(f"hub node{number}\n" for number in range(40_000)))
    return path


@pytest.mark.slow
def test_solving_and_planning(star):
    assert oocpi.solve(star, memory=named_budget(oocpi.solve, star)).eigenvalues == pytest.approx([200])
    assert oocpi.plan(star, memory=named_budget(oocpi.plan, star)).rows == 40_001


@pytest.mark.slow
def test_converting_leaves_nothing_behind(star, tmp_path):
    memory = named_budget(oocpi.convert, star, tmp_path / "star.h5")
    assert list(tmp_path.iterdir()) == [star]
    with oocpi.convert(star, tmp_path / "star.h5", memory=memory) as matrix:
        assert matrix.shape == (40_001, 40_001)


@pytest.mark.slow
def test_a_source_too_large_to_look_through_gets_an_estimate_that_is_enough(tmp_path):
    path = tmp_path / "star.edges"
    path.write_text("".join(f"hub node{number}\n" for number in range(600_000)))
    with pytest.raises(oocpi.BudgetError, match=r"or less, going by what could be read \(at least \d+M\)") as refusal:
        oocpi.plan(path, memory="60M")
    assert refusal.value.needed < 800 * MIB
    assert oocpi.plan(path, memory=refusal.value.needed).rows == 600_001


def test_generating(tmp_path):
    options = {"kind": "graph", "rows": 20_000, "edges": 40_000}
    path = tmp_path / "graph.mtx"
    oocpi.generate(path, memory=named_budget(oocpi.generate, path, **options), **options)
    assert len(np.loadtxt(path, comments="%", usecols=0)) == 40_001


@pytest.mark.slow
def test_decomposing_and_projecting(tmp_path):
    table = np.random.default_rng(0).integers(0, 3, (4, 30_000))
    np.savetxt(tmp_path / "a.csv", table, "%d", ",", header=",".join(f"g{j}" for j in range(30_000)), comments="")
    for source in (tmp_path / "a.csv", write_bed(tmp_path / "a", table)):
        model = oocpi.pca(source, k=2, memory=named_budget(oocpi.pca, source, k=2))
        scores = oocpi.project(model, source, memory=named_budget(oocpi.project, model, source)).scores
        np.testing.assert_allclose(scores, model.scores, atol=1e-8)


def test_no_plan_has_more_vectors_than_dimensions():
    table = np.broadcast_to(np.arange(1500.0), (3000, 1500))
    memory = named_budget(oocpi.plan, table, job="svd", k=1500)
    plan = oocpi.plan(table, job="svd", k=1500, memory=memory)
    assert plan.method == "gram"
    # Beside Python, that is sixteen matrices of 1,500 × 1,500.
    assert plan.budget < 280 * MIB
    assert oocpi.plan(table, job="svd", k=1500, method="davidson", memory="4G").basis <= 1500
    assert oocpi.plan(planted(np.arange(40.0)), k=35).basis <= 40


@pytest.mark.slow
def test_many_graded_values_in_the_smallest_budget():
    rng, values = np.random.default_rng(0), np.logspace(0, -9, 260)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 260)))[0] for rows in (400, 260))
    table = left * values @ right.T
    result = oocpi.svd(table, k=240, memory=named_budget(oocpi.svd, table, k=240))
    assert result.converged
    np.testing.assert_allclose(result.singular_values, values[:240], rtol=1e-6)
