"""METIS, DIMACS and Pajek, and the formats that are refused by name."""

import gzip

import numpy as np
import pytest

import oocpi
from tests.loaders.files import entries, metis_text
from tests.loaders.general import read_general
from tests.support import graph, loaded


def weights(rows=12):
    """Whole weights, with lone nodes first, within and last."""
    matrix = np.ceil(4 * graph(rows, 4, weighted=True).toarray())
    matrix[[0, 5, -1]] = matrix[:, [0, 5, -1]] = 0
    return matrix


@pytest.fixture
def write(tmp_path):
    def write_file(text, name="graph.txt"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return write_file


@pytest.fixture
def read(tmp_path, write):
    return lambda text, name="graph.txt", **options: loaded(write(text, name), tmp_path, **options)[0]


def pairs(matrix, tag="", valued=True):
    return "".join(f"{tag}{i + 1} {j + 1}{f' {value:g}' * valued}\n" for i, j, value in entries(matrix))


def lists(matrix):
    return "".join(" ".join(map(str, [i + 1, *np.flatnonzero(row) + 1])) + "\n" for i, row in enumerate(matrix))


@pytest.mark.parametrize(
    ("code", "node_weights"), [("", 1), ("0", 1), ("1", 1), ("10", 1), ("011", 3), ("100", 1), ("101", 1), ("111", 2)]
)
def test_metis_codes_are_recognised_by_content(read, code, node_weights):
    matrix = weights()
    expected = matrix if code.endswith("1") else matrix != 0
    np.testing.assert_array_equal(read(metis_text(matrix, code, node_weights)), expected)


def test_metis_whose_lines_all_look_like_edges(read):
    cycle = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
    np.testing.assert_array_equal(read(metis_text(cycle, "")), cycle)


def test_an_edge_list_is_not_metis_for_its_name_or_its_counts(read):
    expected = [[0, 1, 1, 1], [1, 0, 0, 1], [1, 0, 0, 1], [1, 1, 1, 0]]
    assert read("4 3\n1 2\n1 3\n1 4\n2 4\n", "a.graph").tolist() == expected


def test_a_title_in_brackets_is_not_json(read):
    assert read("[the six, undirected]\n" + pairs(np.tri(6, k=-1), "", False)).tolist() == (1 - np.eye(6)).tolist()


def test_a_dimacs_challenge_multigraph(read):
    assert read("3 3 100\n2 2\n1 1 3\n2\n").tolist() == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]


TEXTS = {
    "metis": lambda m: "% a graph\n" + metis_text(m).replace("\n", "\n% remark 1 2\n", 3),
    "dimacs arcs": lambda m: f"c roads\np sp {len(m)} {np.count_nonzero(m)}\nc 1 2 3\n" + pairs(m, "a ") + "c end\n",
    "dimacs edges": lambda m: f"p edge {len(m)} {np.count_nonzero(m) // 2}\nn 1 5\n" + pairs(np.tril(m), "e "),
    "pajek edges": lambda m: f"% note\n*Network x\n*Vertices {len(m)}\n*Arcs\n*Edges\n" + pairs(np.triu(m)),
    "pajek arcs": lambda m: f"*vertices {len(m)}\n*arcs\n\n" + pairs(m) + "*Partition p\n*Vertices 2\n1\n1\n",
    "pajek matrix": lambda m: f"*Vertices {len(m)}\n*Matrix\n" + "".join(" ".join(map(str, r)) + "\n" for r in m),
}
SAVINGS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "padded": lambda text: text.replace(" ", " \t").replace("\n", " \n ").rstrip().encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("form", TEXTS)
def test_however_it_is_saved(read, form, saving):
    np.testing.assert_array_equal(read(SAVINGS[saving](TEXTS[form](weights()))), weights())


@pytest.mark.parametrize("form", TEXTS)
def test_in_many_chunks(read, form):
    matrix = np.random.default_rng(0).integers(0, 3, (200, 200))
    matrix = np.tril(matrix, -1) + np.tril(matrix, -1).T
    np.testing.assert_array_equal(read(TEXTS[form](matrix), memory="5M"), matrix)


def test_unweighted_forms(read):
    matrix = weights() != 0
    for text in (
        f"p col 12 {matrix.sum()}\n" + pairs(matrix, "e ", False),
        f"p edge 12 {matrix.sum()}\n" + pairs(np.tril(matrix), "e ", False),
        "*Vertices 12\n*Edgeslist\n" + lists(np.tril(matrix)),
        "*Vertices 12\n*Arcslist\n" + lists(matrix),
        "*Vertices 12\n*Edges\n" + pairs(np.tril(matrix), "", False),
    ):
        np.testing.assert_array_equal(read(text), matrix)


def test_bare_pairs_below_a_problem_line_are_an_edge_list(read):
    assert read("p tw 6 15\n" + pairs(np.tri(6, k=-1), "", False)).tolist() == (1 - np.eye(6)).tolist()


def test_a_flow_problem_needs_its_value_named(read):
    text = "p min 2 1\nn 1 4\nn 2 -4\na 1 2 0 9 3\n"
    with pytest.raises(oocpi.InputError, match="--weight can be 4, 5, 6, none"):
        read(text)
    assert [read(text, weight=weight)[0, 1] for weight in (5, 6, "none")] == [9, 3, 1]


def test_pajek_labels_attributes_and_repeats(write, tmp_path):
    vertices = '*Vertices 4\n2 "b c" 0.1 0.2 ic Red\n1 a\n3\n'
    edges = '*Edges\n1 2 2.5 c Blue\n2 1\n2 3 c Red l "x 9"\n3 3 4\n3 4 [1-5]\n'
    matrix, labels, _ = loaded(write(vertices + edges), tmp_path)
    assert matrix.tolist() == [[0, 3.5, 0, 0], [3.5, 0, 1, 0], [0, 1, 4, 1], [0, 0, 1, 0]]
    assert labels == ["a", "b c", "3", "4"]


@pytest.mark.parametrize("links", ["*Edges\n1 3 2\n4 2 5\n2 5\n", "*Matrix\n2 0 0\n0 5 1\n"])
def test_pajek_with_two_modes(read, write, tmp_path, links):
    text, table = "*Vertices 5 2\n1 a\n2 b\n3 x\n4 y\n5 z\n" + links, np.array([[2, 0, 0], [0, 5, 1]])
    np.testing.assert_array_equal(read(text), np.block([[np.zeros((2, 2)), table], [table.T, np.zeros((3, 3))]]))
    matrix, *labels = read_general(write(text), tmp_path)
    assert (matrix.tolist(), labels) == (table.tolist(), [["a", "b"], ["x", "y", "z"]])


def test_pajek_relations_are_not_mixed(read):
    text = '*Vertices 2\n*Edges :1 "likes"\n1 2 3\n*Edges :2 "owes"\n1 2 7\n'
    with pytest.raises(oocpi.InputError, match=r"--dataset: 1 \(likes\), 2 \(owes\)"):
        read(text)
    assert [read(text, dataset=name)[0, 1] for name in ("1", "owes")] == [3, 7]


@pytest.mark.parametrize(
    "text",
    ["p sp 3 2\na 1 2 4\na 3 1 5\n", "*Vertices 3\n*Arcs\n1 2 4\n3 1 5\n", "*Vertices 3\n*Matrix\n0 4 0 0 0 0 5 0 0"],
)
def test_a_general_matrix_keeps_its_directions(write, tmp_path, text):
    assert read_general(write(text), tmp_path)[0].tolist() == [[0, 4, 0], [0, 0, 0], [5, 0, 0]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.graph", "4 3\n2\n1 3\n", "line 1: 3 edges call for 6 neighbours.*cut short"),
        ("a.graph", "3 2\n1\n0 2\n1\n", "line 3: there is no node 0"),
        ("a.graph", "3 2\n2\n\n1 3\n2\n", "line 5: there are more lines"),
        ("a.graph", "3 2 1\n2 1\n1 1 3\n2 1\n", "line 3: expected.*each with a weight"),
        ("a.graph", "3 2\n2\n1 3\n1\n", "unsymmetric"),
        ("a.metis", "3 2 7\n", "line 1: expected METIS's"),
        ("a.gr", "p sp 3 4\na 1 2 1\n", "line 1:.*4 edges.*cut short"),
        ("a.gr", "p sp 3 2\na 1 2 1\nc\na 1 4 1\n", "line 4: there is no node 4"),
        ("a.gr", "p sp 3 2\na 1 2 1\ne 1 3 1\n", "line 3:.*either arcs or edges"),
        ("a.gr", "p sp 2 2\na 1 2 1\na 2 1 5\n", "disagree"),
        ("a.net", "*Vertices 2\n*Edges\n1 2\n\n0 1\n", "line 5: there is no node 0"),
        ("a.net", "*Vertices 2\n*Edges\n1 2 nan c Red\n", "line 3:.*not finite"),
        ("a.net", "*Vertices 2\n*Edges\n1 2 0,5\n", "line 3:.*--decimal comma"),
        ("a.net", "*Vertices 2\n*Edges\n1 2\n2\n", "line 4:.*missing"),
        ("a.net", "*Vertices 2\n*Matrix\n0 1\n1\n", "line 2:.*2×2"),
        ("a.net", "*Vertices 2\n*Matrix\n0 1\n0 0\n", "unsymmetric"),
        ("a.net", "*Vertices 2\n1 a\n", r"no \*Edges"),
        ("a.paj", "*Vertices 2\n*Edges\n1 2\n*Network b\n*Vertices 2\n*Edges\n", "line 5: a second network"),
    ],
)
def test_refusals(read, name, text, message):
    with pytest.raises(oocpi.InputError, match=message):
        read(text, name)


FOREIGN = {
    "GML": 'Creator "igraph"\nVersion 1\ngraph\n[\n node [ id 0 ]\n edge [ source 0 target 1 ]\n]\n',
    "GraphML": '<?xml version="1.0"?>\n<!-- made -->\n<graphml xmlns="x">\n<edge source="1" target="2"/>\n</graphml>',
    "GEXF": "<?xml version='1.0'?>\n<gexf version='1.2'>\n</gexf>\n",
    "XML": '<network>\n<link a="1" b="2"/>\n</network>\n',
    "web page": "<!DOCTYPE html>\n<html><body>Not found</body></html>\n",
    "DOT": '/* made */\nstrict digraph "a b" {\n1 -> 2;\n2 -> 3;\n}\n',
    "JSON": '{\n "nodes": [{"id": 1}],\n "links": [{"source": 1, "target": 2}]\n}\n',
    "PETSc binary": np.array([1211216, 2, 2, 2, 1, 1, 0, 1], ">i4").tobytes() + np.ones(2, ">f8").tobytes(),
    "PETSc's printout": "Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 2.)  (1, -1.)\n",
    "UCINET": "DL n=3\nformat = edgelist1\ndata:\n1 2\n2 3\n",
    "DIMACS formula": "c sat\np cnf 3 2\n1 -3 0\n2 3 0\n",
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_formats_are_refused_by_name(read, name):
    with pytest.raises(oocpi.InputError, match=f"graph.txt is [^.]*{name}.*To convert it"):
        read(FOREIGN[name])


def test_an_adjacency_list_of_even_lines_is_known_by_its_name(read):
    with pytest.raises(oocpi.InputError, match="read_adjlist"):
        read("0 1 2\n1 2 3\n2 3 0\n3 0 1\n", "a.adjlist")


@pytest.mark.parametrize("node", ["<http://a.org/x>", "graph", "[a]", "{a}", "p", "dl"])
def test_odd_node_names_are_not_taken_for_a_format(read, node):
    assert read(f"{node} b\nb c\nc {node}\n", header=False).tolist() == (1 - np.eye(3)).tolist()
