"""Edge lists and dense tables, and the files that could be either."""

import numpy as np
import pytest

import oocpi
from tests.support import loaded

PATH, WEIGHTED = [[0, 1, 0], [1, 0, 1], [0, 1, 0]], [[0, 2.5, 0], [2.5, 0, 4], [0, 4, 0]]
TABLE = [[2, 0.5, 0.25], [0.5, 1.5, -1], [0.25, -1, 3]]
ABC, NUMBERS = ["a", "b", "c"], ["1", "2", "3"]
# Text, options, matrix, labels, and words that a note must have.
READ = {
    "snap": ("# Nodes: 3\n# FromNodeId\tToNodeId\n700\t20\n5\t20\n", {}, PATH, ["5", "20", "700"], "undirected"),
    "mirrored": ("1 2\n2 1\n2 3\n3 2\n", {}, PATH, NUMBERS, ""),
    "unweighted repeats": ("1 2\n1 2\n2 1\n2 3\n", {}, PATH, NUMBERS, "undirected"),
    "weighted repeats": ("1 2 1\n1 2 1.5\n2 3 4\n3 2 4\n", {}, WEIGHTED, NUMBERS, "column 3"),
    "loops": ("1 1\n1 2\n1 1\n", {}, [[1, 1], [1, 0]], ["1", "2"], "undirected"),
    "huge and negative ids": (f"-4 0\n0 {2**62}\n0 -4\n", {}, PATH, ["-4", "0", str(2**62)], "undirected"),
    "zeros in front": ("1 01\n01 2\n1 01\n", {}, PATH, ["1", "01", "2"], "read as names"),
    "names": ('from,to\n"Doe, J",Zoë\nZoë,#tag\n', {}, PATH, ["Doe, J", "Zoë", "#tag"], "undirected"),
    "weight by name": ("year,source,target,weight\n1999,a,b,2.5\n2001,b,c,4\n", {}, WEIGHTED, ABC, "undirected"),
    "weight chosen": ("u\tv\tx\ty\na\tb\t9\t2.5\nb\tc\t9\t4\n", {"weight": "y"}, WEIGHTED, ABC, "undirected"),
    "weight by position": ("1 2 9 2.5\n2 3 9 4\n", {"weight": 4}, WEIGHTED, NUMBERS, "undirected"),
    "no weight": ("1 2 9\n2 3 9\n", {"weight": "none"}, PATH, NUMBERS, "undirected"),
    "a time is no weight": ("src,dst,time\n1,2,1700\n2,3,1800\n", {}, PATH, NUMBERS, "unweighted"),
    "decimal comma": ("source;target;weight\na;b;2,5\nb;c;4\n", {}, WEIGHTED, ABC, "decimal mark"),
    "konect": ("% sym positive\n% 2 3 3\n1 2 2.5 1000\n2 3 4 1001\n", {}, WEIGHTED, NUMBERS, "undirected"),
    "bipartite": (
        "% bip unweighted\n1 1\n2 1\n",
        {},
        [[0, 0, 1], [0, 0, 1], [1, 1, 0]],
        ["left:1", "left:2", "right:1"],
        "undirected",
    ),
    "directions reconciled": ("1 2 1\n2 1 4\n2 3 4\n3 2 4\n", {"symmetrize": "mean"}, WEIGHTED, NUMBERS, "column 3"),
    "table": ("2 .5 .25\n.5 1.5 -1\n.25 -1 3\n", {}, TABLE, None, ""),
    "table from R": ('"","a","b","c"\n"a",2,.5,.25\n"b",.5,1.5,-1\n"c",.25,-1,3\n', {}, TABLE, ABC, ""),
    "table with a count": ("3\na\t2\t.5\t.25\nb\t.5\t1.5\t-1\nc\t.25\t-1\t3\n", {}, TABLE, ABC, ""),
    "table with a title": ("My kinship\na b c\n2 .5 .25\n.5 1.5 -1\n.25 -1 3\n", {}, TABLE, ABC, "title"),
    "table with commas": ("2;0,5;0,25\n0,5;1,5;-1\n0,25;-1;3\n", {}, TABLE, None, "decimal mark"),
    "told: table": ("1 2 3\n2 4 5\n3 5 6\n", {"format": "table"}, [[1, 2, 3], [2, 4, 5], [3, 5, 6]], None, ""),
}
REFUSED = {
    "1 2 3\n2 4 5\n3 5 6\n": "3×3 table or as 3 edges.*--format",
    "1 2 1\n2 3 4\n3 4 1\n2 1 2\n": "line 4: the two directions of an edge disagree.*--symmetrize",
    "source;target;weight\na;b;2,500\nb;c;1,250\n": "decimals or thousands.*--decimal",
    "1 2\n2 3\n3\n4 5\n5 6\n": "line 3: field 2 is missing",
    "1 2 1\n2 3 NA\n3 4 1\n4 5 1\n": "line 2.*not finite",
    "2 .5 .25\n.7 1.5 -1\n.25 -1 3\n": r"unsymmetric: entry \(1, 2\) is 0.5.*--symmetrize",
    ".1 .2 .3 .4 .5\n.2 .2 .3 .4 .5\n": "not square",
    ",a,b,c\nb,2,.5,.25\na,.5,1.5,-1\nc,.25,-1,3\n": "different orders",
    "": "empty",
    "\0\1\2\3\4\5": "nor in a format that oocpi recognises",
}


@pytest.mark.parametrize("name", READ)
def test_what_is_read_and_what_is_said(tmp_path, name):
    text, options, expected, names, said = READ[name]
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    matrix, labels, notes = loaded(tmp_path / "a.txt", tmp_path, **options)
    assert (matrix.tolist(), labels) == (expected, names)
    assert said in notes if said else not notes


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=range(len(REFUSED)))
def test_what_is_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(oocpi.InputError, match=message):
        loaded(tmp_path / "a.txt", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["%d", "node%d"])
def test_many_nodes_with_gaps_keep_their_names(tmp_path, form):
    rng = np.random.default_rng(0)
    edges = np.unique(np.sort(rng.choice(rng.integers(0, 10**12, 40_000), (100_000, 2)), axis=1), axis=0)
    np.savetxt(tmp_path / "a.txt", rng.permutation(edges), form)
    ids, degrees = np.unique(np.append(edges[:, 0], edges[edges[:, 0] != edges[:, 1], 1]), return_counts=True)
    with oocpi.convert(tmp_path / "a.txt", tmp_path / "a.zarr", memory="32M") as matrix:
        found = dict(zip(matrix.labels, matrix @ np.ones(len(ids)), strict=True))
    assert found == {form % node: degree for node, degree in zip(ids, degrees, strict=True)}


def test_a_name_far_down_a_list_of_numbers_is_not_lost(tmp_path):
    (tmp_path / "a.txt").write_text("1 2\n" * 50_000 + "2 x\n")
    assert loaded(tmp_path / "a.txt", tmp_path)[1] == ["1", "2", "x"]
