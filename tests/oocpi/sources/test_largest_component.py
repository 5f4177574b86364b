import json

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import oocpi
from oocpi.sources.strong_components import strong_components
from tests.support import dense, graph, make_store, run_process
from tests.walks import directed, distance, distribution, ranks, stochastic


def shuffled(*parts):
    matrix = sp.csr_array(sp.block_diag(parts))
    order = np.random.default_rng(1).permutation(matrix.shape[0])
    return sp.csr_array(matrix[order][:, order])


def network(matrix):
    return nx.from_numpy_array(dense(matrix), create_using=nx.DiGraph)


def largest(components):
    return sorted(min(components, key=lambda nodes: (-len(nodes), min(nodes))))


def part_for(result, matrix, components=nx.weakly_connected_components):
    """The largest component's own matrix, once the result is seen to name its nodes."""
    kept = largest(components(network(matrix)))
    assert list(result.labels) == [str(node + 1) for node in kept]
    return dense(matrix)[np.ix_(kept, kept)]


def ring(nodes):
    return sp.csr_array(np.roll(np.eye(nodes), 1, axis=1))


@pytest.fixture(scope="module")
def undirected():
    return shuffled(graph(60, weighted=True), 50 * (np.ones((5, 5)) - np.eye(5)), np.zeros((3, 3)))


@pytest.mark.parametrize("spare", [0, 2**30])
@pytest.mark.parametrize("needs_all", [False, True])
def test_strong_components_are_those_of_networkx(spare, needs_all):
    for seed in range(40):
        matrix = sp.csr_array(np.random.default_rng(seed).random((60, 60)) < (0.5 + seed / 20) / 60)

        def read(is_reversed, matrix=matrix):
            for start in range(0, 60, 10)[:: -1 if is_reversed else 1]:
                panel = matrix[start : start + 10]
                yield start, panel.indptr.astype(np.int64), panel.indices.astype(np.uint32)

        groups = strong_components(read, 60, spare, needs_all)
        found = {frozenset(np.flatnonzero(groups == group).tolist()) for group in groups}
        expected = set(map(frozenset, nx.strongly_connected_components(network(matrix))))
        assert found == expected if needs_all else largest(found) == largest(expected)


@pytest.mark.parametrize("form", [dense, sp.csr_array])
@pytest.mark.parametrize("layout", [None, "rows", "columns"])
def test_a_symmetric_solve(tmp_path, undirected, form, layout):
    source = make_store(form(undirected), tmp_path / "a.h5", layout=layout) if layout else form(undirected)
    result = oocpi.solve(source, largest_component=True)
    values, vectors = np.linalg.eigh(part_for(result, undirected))
    assert result.eigenvalues[0] == pytest.approx(values[-1])
    np.testing.assert_allclose(result.eigenvectors[:, 0], np.abs(vectors[:, -1]), atol=1e-6)
    assert f"leaves out {68 - len(values)} of 68 nodes" in result.source
    assert oocpi.plan(source, largest_component=True).rows == len(values)


def test_it_comes_after_symmetrizing_and_before_a_transform(undirected):
    options = {"symmetrize": "mean", "transform": "laplacian", "k": 2}
    result = oocpi.solve(sp.csr_array(2 * sp.tril(undirected)), largest_component=True, **options)
    part = part_for(result, undirected)
    part += np.diag(part.diagonal())
    assert result.eigenvalues[1] == pytest.approx(np.linalg.eigvalsh(np.diag(part.sum(axis=1)) - part)[1])


@pytest.mark.parametrize("job", [oocpi.solve, oocpi.pagerank])
def test_a_stored_zero_is_no_link_and_the_earliest_node_wins_a_tie(job):
    ends = [1, 4, 2, 3, 1, 2], [4, 1, 3, 2, 2, 1]
    matrix = sp.csr_array(([1.0, 1, 7, 7, 0, 0], ends), shape=(5, 5))
    assert list(job(matrix, largest_component=True).labels) == ["2", "5"]
    assert list(job(sp.csr_array((3, 3)), largest_component=True).labels) == ["1"]


@pytest.mark.parametrize("job", [oocpi.solve, oocpi.pagerank, oocpi.stationary])
def test_a_connected_graph_stays_as_it_is(job):
    result = job(dense(ring(9) + ring(9).T) / 2, largest_component=True)
    assert (result.rows, result.labels) == (9, None)
    assert "nothing is left out" in result.source


def test_an_unsymmetric_component_is_still_refused():
    with pytest.raises(oocpi.InputError, match=r"unsymmetric: entry \('[34]', '[34]'\)"):
        oocpi.solve(dense(sp.block_diag([np.eye(2), [[0, 1.0], [0, 0]]])), largest_component=True)


def test_a_start_has_a_row_for_each_kept_node(undirected):
    first = oocpi.solve(undirected, largest_component=True)
    assert oocpi.solve(undirected, largest_component=True, start=first.eigenvectors).converged
    with pytest.raises(oocpi.InputError, match=f"needs {first.rows} rows"):
        oocpi.solve(undirected, largest_component=True, start=np.ones(68))


@pytest.mark.parametrize("form", [dense, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize("is_undirected", [False, True])
def test_pagerank_of_the_weak_component(form, is_undirected):
    # Whole blocks are left out at both ends.
    matrix = sp.csr_array(sp.block_diag([ring(40), directed(100, weighted=True), ring(40)]))
    result = oocpi.pagerank(form(matrix), largest_component=True, undirected=is_undirected)
    part = part_for(result, matrix)
    assert distance(result.scores, ranks(np.maximum(part, part.T) if is_undirected else part)) < 1e-7


@pytest.mark.parametrize("form", [dense, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("left", [False, True])
def test_a_general_solve_keeps_the_strong_component(form, left):
    matrix = dense(sp.block_diag([50 * ring(40), directed(60, 6, weighted=True) + ring(60), 50 * ring(40)]))
    matrix[0, 50] = matrix[50, 120] = 1
    result = oocpi.solve(form(matrix), general=True, left=left, largest_component=True)
    part = part_for(result, matrix, nx.strongly_connected_components)
    values, vectors = np.linalg.eig(part.T if left else part)
    assert result.eigenvalues[0] == pytest.approx(values.real.max())
    np.testing.assert_allclose(result.eigenvectors[:, 0], np.abs(vectors[:, values.real.argmax()]), atol=1e-6)


def test_personalize_means_the_nodes_of_the_source(tmp_path):
    matrix, notes = sp.csr_array(sp.block_diag([ring(3), ring(5)])), []
    (tmp_path / "seeds.txt").write_text("1\n5\n")
    for given in ({0: 1, 4: 1}, [1, 0, 0, 0, 1, 0, 0, 0], tmp_path / "seeds.txt"):
        result = oocpi.pagerank(matrix, largest_component=True, personalize=given, listener=notes.append)
        assert distance(result.scores, ranks(ring(5), teleport=[0, 1, 0, 0, 0])) < 1e-7
    assert sum("leaves out 1 of the nodes in" in getattr(note, "text", "") for note in notes) == 3
    with pytest.raises(oocpi.InputError, match="outside the largest component"):
        oocpi.pagerank(matrix, largest_component=True, personalize={0: 1})


@pytest.mark.parametrize("form", [dense, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("has_rates", [False, True])
def test_a_chain_keeps_its_largest_closed_class(form, by_columns, has_rates):
    rng = np.random.default_rng(0)
    weights = dense(sp.block_diag([rng.random((size, size)) for size in (20, 4, 9)]))
    # The largest class is transient.
    weights[0, 20] = weights[1, 30] = 1
    chain = dense(shuffled(stochastic(weights) - has_rates * np.eye(33)))
    result = oocpi.stationary(form(chain.T if by_columns else chain), largest_component=True)
    assert result.rows == 9
    assert distance(result.scores, distribution(part_for(result, chain, nx.attracting_components))) < 1e-7


@pytest.mark.parametrize("job", [oocpi.solve, oocpi.pagerank, oocpi.stationary])
@pytest.mark.parametrize("first", [False, True])
def test_a_checkpoint_keeps_to_the_option(tmp_path, job, first):
    matrix, checkpoint = stochastic(ring(9) + ring(9).T), tmp_path / "run.npz"
    job(matrix, largest_component=first, checkpoint=checkpoint, max_passes=1, tol=0)
    with pytest.raises(oocpi.StoreError, match="largest_component"):
        job(matrix, largest_component=not first, checkpoint=checkpoint)


def test_what_has_no_entries_here_is_refused(undirected):
    with pytest.raises(oocpi.InputError, match="--largest-component needs the entries"):
        oocpi.solve(aslinearoperator(undirected), largest_component=True)
    with pytest.raises(oocpi.InputError, match="cannot apply with --scheduler"):
        oocpi.plan(undirected, largest_component=True, client=object())
    for job in (oocpi.svd, oocpi.eigsh):
        with pytest.raises(TypeError, match="largest_component"):
            job(undirected, largest_component=True)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "pagerank"])
def test_the_command_names_the_kept_nodes(tmp_path, command):
    (source := tmp_path / "links.csv").write_text("source,target\nx,y\na,b\nb,c\nc,a\n")
    done = run_process(command, source, "--largest-component", "--json", "-o", tmp_path / "out.csv")
    assert "leaves out 2 of 5 nodes" in json.loads(done.out)["source"]
    assert [line.split(",")[0] for line in (tmp_path / "out.csv").read_text().split()] == ["label", "a", "b", "c"]
    assert "which nodes" in run_process(command, source, "--largest-component", "-o", tmp_path / "out.npy").err
