"""One graph in the layouts of many tools: each is read rightly, or refused with flags that read it rightly."""

import re
import zipfile

import numpy as np
import pytest

import oocpi
from tests.support import loaded

RNG = np.random.default_rng(3)
EDGES = [
    (i, j, int(RNG.integers(3, 9))) for i in range(1, 13) for j in range(i + 1, 13) if j == i + 1 or RNG.random() < 0.4
]
# What comes first, the form of a line, and whether the weights count.
READ = {
    "plain": ("", "{i} {j} {w}", True),
    "trailing time": ("", "{i} {j} {w} {t}", True),
    "trailing text": ("", "n{i} n{j} friend", False),
    "networkx": ("", "{i} {j} {{}}", False),
    "title": ("My own small graph of friends\n", "{i} {j}", False),
    "Gephi": ("Source,Target,Type,Id,Weight\n", "{i},{j},Undirected,{k},{w}", True),
    "Neo4j": (":START_ID,:END_ID,:TYPE\n", "n{i},n{j},KNOWS", False),
    "write.table": ('"a" "b" "size"\n', '"{k}" {i} {j} {w}', True),
    "write.table unquoted": ("from to weight\n", "{k} {i} {j} {w}", True),
    "write.csv": ('"","V1","V2","V3"\n', '"{k}",{i},{j},{w}', True),
    "pandas index": (",0,1,2\n", "{k},{i},{j},{w}", True),
    "KING": ("FID1 ID1 FID2 ID2 N_SNP IBS0 Kinship\n", "f{i} 1 f{j} 1 900 0.1 {w}", True),
    "PLINK 2": ("#IID1\tIID2\tNSNP\tKINSHIP\n", "s{i}\ts{j}\t900\t{w}", True),
    "LD": ("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R2\n", "1 {i}00 . 1 {j}00 . {w}", True),
    "pixels": ("chrom1 start1 end1 chrom2 start2 end2 count\n", "c {i}0 {i}9 c {j}0 {j}9 {w}", True),
    "LGL": ("", "# n{i}\nn{j} {w}", True),
    "empty column": ("", ",{i},{j},{w}", True),
    "named empty column": ("id,from,to,time\n", ",{i},{j},{t}", False),
    "units": ("from,to,length\nid,id,km\n", "{i},{j},{w}", True),
    "networkx's weights": ("", "{i} {j} {{'color': 'red', 'weight': {w}}} ", True),
    "stacked": (",,0\n", "n{i},n{j},{w}.0", True),
    "stacked and reset": ("level_0,level_1,0\n", "n{i},n{j},{w}", True),
    "typed weights": (":START_ID,weight:int,:END_ID,:TYPE\n", "{i},{w},{j},KNOWS", True),
    "weights first": ("n,u,v\n", "{w},{i},{j}", True),
    "savetxt": ("# weight,source,target\n", "{w}e-0,{i},{j}", True),
    "addresses": ("", "10.0.0.{i} 10.0.0.{j} {w}", True),
    "underlined": ("AA   BB\n---- ----\n", "N{i} N{j}", False),
    "underlined title": ("My graph\n========\nfrom to\n", "{i} {j}", False),
    "title in angles": ("<my network>\n", "{i} {j} {w}", True),
    "title in brackets": ("[my edges]\n", "{i} {j} {w}", True),
    "an edge twice": ("0,1\n", "{i0},{j0}", False),
}
SETTLED = {
    "counter": ("", "{k} {i} {j}", False),
    "counter and weight": ("", "{k} {i} {j} {w}", True),
    "line ids": ("id,a,b\n", "e{k},n{i},n{j}", False),
    "times": ("", "{i} {j} {t}", False),
    "times first": ("", "{t} {i} {j}", False),
    "markers": ("", "{i} {j} 900 {w}.0", True),
    "relation": ("", "n{i} pp n{j}", False),
    "one word": ("", "edge {i} {j} {w}", True),
    "pixels": ("", "chr1 {i}0 {i}9 chr1 {j}0 {j}9 {w}", True),
    "numbered chromosomes": ("", "1 {i}0 {i}9 1 {j}0 {j}9 {w}", True),
    "size line": (f"12 12 {len(EDGES)}\n", "{i} {j} {w}", True),
    "nodes and edges": (f"12 {len(EDGES)}\n", "{i} {j}", False),
    "count": ("12\n", "{i} {j}", False),
    "pandas": ("0,1,2\n", "{i},{j},{w}", True),
    "unknown header": ("who,whom\n", "n{i},n{j}", False),
    "seconds first": ("", "{s} {i} {j}", False),
    "layers": ("", "{layer} {i} {j} {w}", True),
    "numbered relation": ("", "{i} 0 {j}", False),
    "Cytoscape's attributes": ("Score\n", "n{i} (pp) n{j} = {w}", True),
    "days": ("source,target,day\n", "{i},{j},{w}", False),
    "year as a name": ("a,b,2020\n", "{i},{j},{w}", True),
    "pandas, counted from 1": ("0,1\n", "{i},{j}", False),
    "unnamed sources": (",to,size\n", "n{i},n{j},{w}.0e0", True),
}


def write(folder, head, form):
    lines = (
        form.format(i=i, j=j, i0=i - 1, j0=j - 1, w=w, k=k, t=1_600_000_000 + 77 * k, s=20 * (k + 5), layer=k % 2 + 1)
        for k, (i, j, w) in enumerate(EDGES, 1)
    )
    (folder / "a.txt").write_text(head + "\n".join(lines) + "\n")
    return folder / "a.txt"


def check(matrix, weighted):
    expected = np.zeros((12, 12))
    for i, j, weight in EDGES:
        expected[i - 1, j - 1] = expected[j - 1, i - 1] = weight if weighted else 1
    np.testing.assert_allclose(np.linalg.eigvalsh(matrix), np.linalg.eigvalsh(expected), atol=1e-10)


@pytest.mark.parametrize("name", READ)
def test_read_with_no_flag(tmp_path, name):
    check(loaded(write(tmp_path, *READ[name][:2]), tmp_path)[0], READ[name][2])


@pytest.mark.parametrize("name", SETTLED)
def test_the_first_flags_of_a_refusal_settle_it(tmp_path, name):
    path = write(tmp_path, *SETTLED[name][:2])
    with pytest.raises(oocpi.InputError, match=r"column +1 +2") as refusal:
        loaded(path, tmp_path)
    flags = re.findall(r"--(\w+) ?(\S*)", re.search(r"pass (--.*)", str(refusal.value))[1])
    options = {flag: int(value) if flag == "skip" else value or True for flag, value in flags}
    check(loaded(path, tmp_path, **options)[0], SETTLED[name][2])


@pytest.mark.parametrize("nodes", ["b,c", "2,3", ("b", 3)])
def test_nodes_by_name_or_number(tmp_path, nodes):
    check(loaded(write(tmp_path, "a b c\n", "x{k} {i} {j}"), tmp_path, nodes=nodes)[0], False)


@pytest.mark.parametrize(
    ("text", "upper"),
    [
        ("% sym positive\n1 2\n2 1\n1 2\n2 3\n", (3, 1)),
        ("% sym unweighted\n1 2 3\n2 3\n", (3, 1)),
        ("% sym unweighted\n" + "1 2\n" * 2000 + "2 3 5\n", (2000, 5)),
        ("% sym dynamic\n1 2 +1 5\n2 3 +1 6\n2 1 -1 7\n", (0, 1)),
        ("1 2 \N{MINUS SIGN}2\n2 3 5e\N{MINUS SIGN}1\n", (-2, 0.5)),
        ("a \xe9 2\ne\u0301 c 3\n", (2, 3)),
    ],
    ids=range(6),
)
def test_multigraphs_and_text_as_typed(tmp_path, text, upper):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    a, b = upper
    assert loaded(tmp_path / "a.txt", tmp_path)[0].tolist() == [[0, a, 0], [a, 0, b], [0, b, 0]]


def test_names_that_differ_in_case_get_a_note(tmp_path):
    (tmp_path / "a.txt").write_text("from,to\nAnn,bo\nbo,ann\n")
    assert "'Ann' and 'ann' differ only in case" in loaded(tmp_path / "a.txt", tmp_path)[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3 4\n2 3 5\n3 4\n4 5 1\n5\n", "adjacency list"),
        ("[[1, 2],\n[2, 3],\n[3, 4]]\n", "JSON"),
        ("from to\n1 2\n2 3\nfrom to\n3 4\n4 5\n5 6\n", "repeated header"),
        ("from,to,weight\na,b,unknown\nb,c,2\nc,d,3\n", "line 2: expected a number"),
        ("id,a,b,c,d\n", "no whole row"),
        ("1 2\n2 3\n3 4\n4 5\n5 6\nTotal 5\n", "footer"),
        ("a b\nb c\nc d\nd a\n(4 rows)\n", "line 5: .* is a footer"),
        ("a b\nb c\nc d\nd a\nTotal: 4\n", "footer"),
        ("a,b,$1.50\nb,c,$2.00\nc,d,$7.25\n", "currency or a unit in column 3"),
        ("a,b,3 km\nb,c,12 km\nc,d,7 km\n", "currency or a unit in column 3"),
        (",to,size\n0,a,0.5\n1,b,0.25\n2,c,1.5\n3,a,0.1\n4,b,0.2\n", "column 3 holds fractions"),
        ("  (0, 1)\t0.5\n  (1, 0)\t0.5\n", "printout of a sparse matrix"),
        ('"SUID","name","weight"\n"71","a (pp) b","2"\n"72","b (pp) c","3"\n', "Cytoscape's edge table"),
        ("1 2:1 3:1\n1 1:1 3:1\n0 1:1 2:1\n", "LIBSVM"),
        ("1 Ann\n2 Bo\n3 Cy\n#\n1 2\n2 3\n", "Trivial Graph Format"),
        ("6\na\nb 1\nc 2 3\nd 4 5 6\ne 1 2 3 4\nf 1 2 3 4 5\n", "one triangle"),
        (",a,b,All\na,1,2,3\nb,2,5,7\nAll,3,7,10\n", "totals"),
        ("0 2\n1 {'weight': 2}\n2 {'weight': 3}\n1 1\n2 {'weight': 5}\n", "dictionaries"),
    ],
)
def test_what_is_no_edge_list(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(oocpi.InputError, match=message):
        loaded(tmp_path / "a.txt", tmp_path)


@pytest.mark.parametrize(
    ("head", "form", "foot"),
    [
        (" a | b | size\n---+---+-----\n", " n{i} | n{j} | {w}", f"({len(EDGES)} rows)\n"),
        ("+---+---+---+\n| a | b | c |\n+---+---+---+\n", "| {i} | {j} | {w} |", "+---+---+---+\n"),
        ("┌───┬───┬───┐\n│ a │ b │ c │\n├───┼───┼───┤\n", "│ {i} │ {j} │ {w} │", "└───┴───┴───┘\n"),
    ],
    ids=["psql", "MySQL", "SQLite"],
)
def test_tables_as_sql_shells_draw_them(tmp_path, head, form, foot):
    path = write(tmp_path, head, form)
    path.write_text(path.read_text() + foot)
    check(loaded(path, tmp_path)[0], True)


@pytest.mark.parametrize("name", ["a.metis", "a.tgf"])
def test_an_edge_list_under_the_name_of_another_format(tmp_path, name):
    check(loaded(write(tmp_path, "", "{i} {j} {w}").rename(tmp_path / name), tmp_path)[0], True)


def test_degrees_of_freedom_are_offered_as_nodes(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("".join(f"{i // 2},{i % 2}, {j // 2},{j % 2}, {w}.0\n" for i, j, w in EDGES))
    with pytest.raises(oocpi.InputError, match=r"pass --nodes 1\+2,3\+4 --weight 5"):
        loaded(path, tmp_path, format="edges")
    check(loaded(path, tmp_path, nodes="1+2,3+4", weight=5)[0], True)


def test_whole_numbers_that_order_the_lines_may_be_times(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("".join(f"{i} {j} {w}\n" for i, j, w in sorted(EDGES, key=lambda edge: edge[2])))
    with pytest.raises(oocpi.InputError, match="like times in column 3"):
        loaded(path, tmp_path)
    check(loaded(path, tmp_path, weight=3)[0], True)
    check(loaded(path, tmp_path, weight="none")[0], False)
    # Where the nodes explain the order, rising numbers are weights.
    path.write_text("".join(f"{i} {i + 1} {i + 1}\n" for i in range(20)))
    assert np.diag(loaded(path, tmp_path)[0], 1).tolist() == list(range(1, 21))


LONG = [(i, j) for i in range(50) for j in range(i + 1, 50)]


@pytest.mark.parametrize(
    ("early", "late", "message"),
    [
        ("{i}\t{j}\t{{}}", "{i}\t{j}\t{{'weight': 2}}", "line 1101, in a column that holds no weights"),
        ("{i},{j},NULL", "{i},{j},2.5", "line 1101, in a column that holds no weights"),
        ("n{i} n{j} friend", "n{i} n{j} 2.5", "line 1101, in a column that holds no weights"),
        ("{i} {j}", "{i} {j} 2.5", "line 1101: unexpected '2.5'"),
        ("{i} {j}", "{k} gene{k}", "line 1101 .* a list of labels"),
        ("{i} {j}", "source target\n{i} {j}", "line 1101 .* a repeated header"),
    ],
)
def test_lines_of_another_shape_beyond_the_sample(tmp_path, early, late, message):
    lines = ((early if k < 1100 else late).format(i=i, j=j, k=k) for k, (i, j) in enumerate(LONG))
    (tmp_path / "a.txt").write_text("\n".join(lines))
    with pytest.raises(oocpi.InputError, match=message):
        loaded(tmp_path / "a.txt", tmp_path)


def test_a_late_name_among_numbers_and_a_late_number_among_words_are_read(tmp_path):
    lines = (f"{i} {'X' if j == 49 else j} {1984 if k == 1100 else 'film'}" for k, (i, j) in enumerate(LONG))
    (tmp_path / "a.txt").write_text("\n".join(lines))
    np.testing.assert_array_equal(loaded(tmp_path / "a.txt", tmp_path)[0], 1 - np.eye(50))


def test_a_name_in_two_encodings_gets_a_note(tmp_path):
    (tmp_path / "a.txt").write_bytes("from,to\nZoé,bo\n".encode() + "bo,Zoé\n".encode("cp1252"))
    assert "differ only in case, width, encoding" in loaded(tmp_path / "a.txt", tmp_path)[2]


def test_a_workbook_is_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("docProps/app.xml", "<a/>")
        archive.writestr("xl/workbook.xml", "<a/>")
    with pytest.raises(oocpi.InputError, match="is a spreadsheet"):
        loaded(tmp_path / "a.xlsx", tmp_path)
