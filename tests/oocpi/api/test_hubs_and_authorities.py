import networkx as nx
import numpy as np
import pandas as pd
import pytest

import oocpi
from tests.support import make_store, run_process
from tests.walks import directed


@pytest.fixture
def links(tmp_path):
    """A file of edges, and its hubs and authorities by networkx."""
    edges = [(f"n{source}", f"n{target}") for source, target in zip(*directed(40).nonzero(), strict=True)]
    pd.DataFrame(edges, columns=["source", "target"]).to_csv(tmp_path / "links.csv", index=False)
    return tmp_path / "links.csv", *map(pd.Series, nx.hits(nx.DiGraph(edges), tol=1e-12))


def written(source, folder, **options):
    oocpi.svd(source, **options).save(folder / "out.csv")
    return pd.read_csv(folder / "out.csv", index_col=0)


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_csv_has_the_scores_of_networkx(tmp_path, links, is_stored):
    source, hubs, authorities = links
    table = written(make_store(source, tmp_path / "a.h5", general=True) if is_stored else source, tmp_path, k=2)
    assert list(table) == ["left_vector_1", "left_vector_2", "right_vector_1", "right_vector_2"]
    for scores, expected in ((table.left_vector_1, hubs), (table.right_vector_1, authorities)):
        np.testing.assert_allclose(scores / scores.sum(), expected[table.index], atol=1e-7)


def test_only_the_same_nodes_share_a_row(tmp_path):
    values = np.random.default_rng(0).random((3, 3))
    assert "right_vector_1" in written(values, tmp_path, k=1)
    assert "right_vector_1" in written(pd.DataFrame(values, [*"abc"], [*"abc"]), tmp_path, k=1)
    (tmp_path / "two.txt").write_text("% bip unweighted\n1 1\n1 2\n2 2\n")
    store = make_store(tmp_path / "two.txt", tmp_path / "two.h5", general=True)
    for other in (store, values[:2], pd.DataFrame(values, [*"abc"], [*"xyz"]), tmp_path / "two.txt"):
        assert list(written(other, tmp_path, k=1)) == ["left_vector_1"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--transpose"]])
def test_the_summary_names_the_best_of_each(links, flags):
    source, hubs, authorities = links
    lines = run_process("svd", source, "-k", "1", *flags).out.splitlines()
    for title, scores in (("hubs", hubs), ("authorities", authorities)):
        (line,) = (line for line in lines if line.startswith(title))
        assert line.split()[-1] == scores.idxmax()
        assert float(line.split()[1]) == pytest.approx(scores.max() / np.linalg.norm(scores), abs=1e-6)
