"""Tables of any shape and edge lists with their directions, as SVD and PCA read them."""

import contextlib

import numpy as np
import pytest

import oocpi
from oocpi.core.budget import Budget
from oocpi.loaders.formats import open_source
from oocpi.loaders.sources import DenseSource, Expectation, InputOptions, Request

WIDE, ROWS, COLUMNS = [[1, 5, 3, 4], [5, 6.5, 7, 9]], ["p", "q"], list("abcd")
READ = [
    ("1 5 3 4\n5 6.5 7 9\n", {}, WIDE, None, None),
    ("a,b,c,d\n1,5,3,4\n5,6.5,7,9\n", {}, WIDE, None, COLUMNS),
    (",a,b,c,d\np,1,5,3,4\nq,5,6.5,7,9\n", {}, WIDE, ROWS, COLUMNS),
    ('"a" "b" "c" "d"\n"1" 1 5 3 4\n"2" 5 6.5 7 9\n', {}, WIDE, ["1", "2"], COLUMNS),
    ("a,b,c,d,kind\n1,5,3,4,p\n5,6.5,7,9,q\n", {"nodes": "kind"}, WIDE, ROWS, COLUMNS),
    ("1 2\n3 4\n5 6\n", {"format": "table"}, [[1, 2], [3, 4], [5, 6]], None, None),
    (",a,b,c,d\np,1,5,3,4\nall,5,6.5,7,9\n", {}, WIDE, ["p", "all"], COLUMNS),
    (",a,b,Total\np,1,2,3\nq,4,5,9\n", {"format": "table"}, [[1, 2, 3], [4, 5, 9]], ROWS, ["a", "b", "Total"]),
    ("from,to\np,q\n", {}, [[0, 1], [0, 0]], ROWS, None),
    ("# FromNodeId ToNodeId\n2 1\n", {}, [[0, 0], [1, 0]], ["1", "2"], None),
    ("% sym unweighted\n2 1\n", {}, [[0, 1], [1, 0]], ["1", "2"], None),
    ("# Undirected graph: x.txt\n# FromNodeId ToNodeId\n2 1\n", {}, [[0, 1], [1, 0]], ["1", "2"], None),
    ("Source,Target,Type\np,q,Undirected\n", {}, [[0, 1], [1, 0]], ROWS, None),
    ("Source,Target,Type\np,q,Directed\n", {}, [[0, 1], [0, 0]], ROWS, None),
    ("ID1 ID2 Kinship\np q 0.25\n", {}, [[0, 0.25], [0.25, 0]], ROWS, None),
    ("SNP_A SNP_B R\np q 0.5\n", {}, [[0, 0.5], [0.5, 0]], ROWS, None),
    ("bin1_id bin2_id count\n1 2 7\n", {}, [[0, 7], [7, 0]], ["1", "2"], None),
    ("node1 node2 weight\np q 7\n", {}, [[0, 7], [0, 0]], ROWS, None),
    ("% bip unweighted\n1 7\n2 7\n", {}, [[1], [1]], ["1", "2"], ["7"]),
]


def general(path, **options):
    with contextlib.ExitStack() as cleanup:
        request = Request("it", InputOptions(**options), Budget(2**26), 1, id, cleanup, lambda: path.parent)
        request.expected = Expectation(is_hermitian=False)
        source = open_source(path, request)
        matrix = np.zeros((source.rows, source.columns))
        if isinstance(source, DenseSource):
            source.read(0, source.rows, matrix)
        else:
            for rows, columns, values in source.batches:
                np.add.at(matrix, (rows, columns), 1 if values is None else values)
            matrix = np.maximum(matrix, matrix.T) if source.mirrored else matrix
        return matrix.tolist(), *(names and list(names) for names in (source.labels, source.column_labels))


@pytest.mark.parametrize("case", READ, ids=range(len(READ)))
def test_what_is_read(tmp_path, case):
    (tmp_path / "a.txt").write_text(case[0])
    assert general(tmp_path / "a.txt", **case[1]) == case[2:]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 3\n3 4\n", "(?s)--format table.*--format edges"),
        ("a,b,c,d\n1,2,3,4\n4,NA,6,7\n", r"line 3.*'NA' in field 2 \('b'\)"),
        ("Source,Target,Type\np,q,Undirected\nq,r,Directed\n", "both directed and undirected"),
        (",a,b,c\np,1,2,3\nq,4,5,7\nTotal,5,7,10\n", "totals in its last row"),
        (",a,b,Total\np,1,2,3\nq,4,5,9\n", "totals in its last column"),
        ("0,1,2,3\n5,2,3,4\n4,1,6,7\n", "--header"),
    ],
)
def test_what_is_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(oocpi.InputError, match=message):
        general(tmp_path / "a.txt")


@pytest.mark.slow
def test_a_hundred_thousand_columns(tmp_path):
    matrix = np.random.default_rng(0).integers(0, 99, (6, 100_000))
    np.savetxt(tmp_path / "a.csv", matrix, "%d", ",")
    assert general(tmp_path / "a.csv")[0] == matrix.tolist()
