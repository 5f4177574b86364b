import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import oocpi
from tests.support import MIB, graph, make_store, run_process, smallest_budget
from tests.walks import directed, distance, google_matrix, ranks


def step(matrix, scores, damping=0.85):
    sums = matrix.sum(axis=1)
    followed = damping * (np.divide(scores, sums, out=np.zeros(len(scores)), where=sums > 0) @ matrix)
    return followed + (scores.sum() - followed.sum()) / len(scores)


@pytest.fixture(scope="module")
def large():
    """It has several blocks."""
    return directed(300_000)


@pytest.mark.parametrize("damping", [0, 0.5, 0.85, 0.99])
@pytest.mark.parametrize("weighted", [False, True])
def test_scores_residual_and_bound(damping, weighted):
    matrix = directed(200, weighted=weighted)
    result = oocpi.pagerank(matrix, damping=damping, tol=1e-6)
    true_residual = distance(result.scores, result.scores @ google_matrix(matrix, damping))
    assert result.converged
    assert result.residuals[0] == pytest.approx(true_residual, abs=1e-14)
    assert distance(result.scores, ranks(matrix, damping)) <= result.error_bounds[0] + 1e-13 <= 1.1e-6 / (1 - damping)
    assert result.top_scores.tolist() == sorted(result.scores, reverse=True)[:10]


def test_it_is_the_pagerank_of_networkx():
    matrix, jumps = directed(100, weighted=True), {3: 1.0, 17: 3.0}
    network = nx.from_scipy_sparse_array(matrix, create_using=nx.DiGraph)
    expected = nx.pagerank(network, personalization=jumps, tol=1e-14, max_iter=1000)
    scores = oocpi.pagerank(matrix, personalize=jumps).scores
    assert distance(scores, [expected[node] for node in network]) < 1e-7
    assert scores.min() >= 0
    np.testing.assert_array_equal(oocpi.pagerank(matrix, personalize=pd.Series(jumps)).scores, scores)


@pytest.mark.parametrize("form", ["dense", "csc", "float32", "bool", "mtx", "npy", "npz", "store", "store of columns"])
def test_every_form_has_its_links_from_rows_to_columns(tmp_path, form):
    matrix = directed(120)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    np.save(tmp_path / "a.npy", np.asfortranarray(matrix.toarray()))
    sp.save_npz(tmp_path / "a.npz", matrix.tocsc())
    sources = {"dense": matrix.toarray(), "csc": matrix.tocsc(), "float32": matrix.astype("f4"), "bool": matrix > 0}
    if form.startswith("store"):
        source = make_store(matrix if form == "store" else matrix.tocsc(), tmp_path / "a.zarr", general=True)
    else:
        source = sources.get(form, tmp_path / f"a.{form}")
    assert distance(oocpi.pagerank(source).scores, ranks(matrix)) < 1e-7


def test_undirected_graphs(tmp_path):
    matrix = graph(150, weighted=True)
    stored = oocpi.pagerank(make_store(matrix, tmp_path / "a.h5", block_rows=40))
    halved = oocpi.pagerank(sp.tril(matrix).tocsr(), undirected=True)
    for result in (stored, halved):
        assert distance(result.scores, ranks(matrix)) < 1e-7
        assert "undirected" in result.source


def test_from_named_edges_to_a_table(cli, tmp_path):
    (tmp_path / "links.csv").write_text("from,to\nhome,page 1\npage 1,home\npage 1,faq\nfaq,home\nfaq,end\n")
    (tmp_path / "seeds.txt").write_text("page 1\nfaq 3\n")
    options = ["--personalize", tmp_path / "seeds.txt", "-o", tmp_path / "ranks.csv"]
    outcome = cli("pagerank", tmp_path / "links.csv", *options).expect(0, "4 nodes")
    expected = ranks(np.array([[0, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1], [0, 0, 0, 0]]), teleport=[0, 1, 3, 0])
    table = pd.read_csv(tmp_path / "ranks.csv", index_col=0)["score"]
    assert distance(table[["home", "page 1", "faq", "end"]].to_numpy(), expected) < 1e-7
    assert f"{expected[2]:.6f}"[:-1] in outcome.out.split("top scores")[1].splitlines()[0]
    cli("pagerank", tmp_path / "links.csv", *options[:2], "-o", tmp_path / "seeds.txt").expect(1, "would overwrite")
    assert (tmp_path / "seeds.txt").read_text() == "page 1\nfaq 3\n"


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (np.array([[0, 1.0], [-2, 0]]), {}, "negative weight, -2, from 2 to 1"),
        (np.array([[0, np.nan], [1, 0]]), {}, "(?i)nan|finite"),
        (np.full((3, 3), 1e308), {}, "scale them"),
        (np.full((3, 3), 1e-320), {}, "scale them"),
        (np.ones((3, 5)), {}, "3 × 5"),
        (np.ones((3, 3)), {"damping": 1}, "use stationary"),
        (np.ones((3, 3)), {"personalize": {7: 1}}, "lacks 1 of the nodes"),
        (np.ones((3, 3)), {"personalize": {1: -1}}, "negative weight"),
        (np.ones((3, 3)), {"personalize": [0, 0, 0]}, "at least one above zero"),
    ],
)
def test_bad_input_gets_its_cause(source, options, cause):
    with pytest.raises(oocpi.InputError, match=cause):
        oocpi.pagerank(source, **options)


def test_partial_passes_are_fewer_than_whole_ones_and_do_not_depend_on_timing(large):
    first, second = (oocpi.pagerank(large, threads=2) for _ in range(2))
    np.testing.assert_array_equal(first.scores, second.scores)
    assert first.residuals[0] == pytest.approx(distance(first.scores, step(large, first.scores)), rel=1e-4)
    scores, products = np.full(large.shape[0], 1 / large.shape[0]), 1
    while distance(scores, scores := step(large, scores)) > 1e-8:
        products += 1
    assert first.plan.blocks > 3
    assert 3 * first.passes < products


def test_a_tight_budget_shrinks_the_acceleration(large, tmp_path):
    store = make_store(large, tmp_path / "a.h5", general=True, block_rows=8192)
    tight = oocpi.pagerank(store, memory=smallest_budget(store, job="pagerank"))
    assert tight.plan.basis < oocpi.plan(store, job="pagerank", memory="1G").basis
    assert distance(tight.scores, step(large, tight.scores)) <= 1e-8


def test_a_checkpoint_resumes_to_the_same_bits(large, tmp_path):
    whole, saved = oocpi.pagerank(large), tmp_path / "run.ckpt"
    cut = oocpi.pagerank(large, checkpoint=saved, max_passes=4)
    assert (cut.status, cut.passes) == ("limit", 4)
    with pytest.raises(oocpi.OocpiError, match="damping"):
        oocpi.pagerank(large, checkpoint=saved, damping=0.5)
    np.testing.assert_array_equal(oocpi.pagerank(large, checkpoint=saved).scores, whole.scores)


def test_a_checkpoint_of_a_store_resumes_under_another_budget(large, tmp_path):
    store, saved = make_store(large, tmp_path / "a.h5", general=True, block_rows=8192), tmp_path / "run.ckpt"
    cut = oocpi.pagerank(store, checkpoint=saved, max_passes=4, memory=smallest_budget(store, job="pagerank"))
    resumed = oocpi.pagerank(store, checkpoint=saved, memory="1G")
    assert resumed.plan.blocks < cut.plan.blocks
    assert distance(resumed.scores, step(large, resumed.scores)) <= 1e-8
    with pytest.raises(oocpi.OocpiError, match="matrix"):
        oocpi.pagerank(make_store(large.T.tocsr(), tmp_path / "b.h5", general=True), checkpoint=saved)


@pytest.mark.slow
def test_the_budget_holds(tmp_path):
    matrix = directed(1_000_000, degree=20)
    sp.save_npz(tmp_path / "a.npz", matrix, compressed=False)
    outcome = run_process("pagerank", tmp_path / "a.npz", "--memory", "360M", "-o", tmp_path / "x.npy").expect(0)
    scores = np.load(tmp_path / "x.npy")
    assert outcome.peak <= 360 * MIB
    assert distance(scores, step(matrix, scores)) <= 1e-8
