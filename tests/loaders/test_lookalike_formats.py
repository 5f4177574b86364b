"""Files of genotypes, graphs and counts that could pass for a plain table or edge list."""

import gzip

import networkx as nx
import numpy as np
import pytest

import oocpi
from tests.loaders.general import read_general

CALLS = np.random.default_rng(0).integers(0, 3, (5, 3))
VARIANTS = ["rs1_A", "rs2_C", "rs3_G"]


def raw_text(people, separator="\t", dominance=False):
    header = [name for v in VARIANTS for name in (v, v[:-1] + "HET")[: 1 + dominance]]
    rows = [["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *header]]
    for number, (person, calls) in enumerate(zip(people, CALLS, strict=True)):
        fields = [field for call in calls for field in (call, call % 2)[: 1 + dominance]]
        rows.append([number, person, 0, 0, 1 + number % 2, "NA" if number else -9, *fields])
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("dominance", [False, True])
@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize(
    ("people", "labels"), [("pqrst", list("pqrst")), ("11212", ["0:1", "1:1", "2:2", "3:1", "4:2"])]
)
def test_only_the_variants_of_a_raw_file_are_features(tmp_path, dominance, separator, people, labels):
    (tmp_path / "a.raw").write_text(raw_text(people, separator, dominance))
    np.testing.assert_equal(read_general(tmp_path / "a.raw", tmp_path), (CALLS, labels, VARIANTS))


def test_a_missing_call_points_to_a_bed(tmp_path):
    (tmp_path / "a.raw").write_text(raw_text("pqrst") + "9\tu\t0\t0\t1\t1\t0\tNA\t1\n")
    with pytest.raises(oocpi.InputError, match="line 7.*missing.*rs2_C.*plink2 --make-bed"):
        read_general(tmp_path / "a.raw", tmp_path)


def test_the_samples_of_a_traw_file_are_its_columns(tmp_path):
    people = [f"0_p{number}" for number in range(5)]
    rows = [["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *people]]
    rows += [[1, f"rs{number}", 0, 100 * number, "A", "G", *calls] for number, calls in enumerate(CALLS.T)]
    (tmp_path / "a.traw").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    result = oocpi.pca(tmp_path / "a.traw", k=2)
    np.testing.assert_allclose(result.explained_variance, np.linalg.eigvalsh(np.cov(CALLS.T))[:0:-1])
    assert (list(result.labels), list(result.column_labels)) == (people, ["rs0_A", "rs1_A", "rs2_A"])


VCF = b"##fileformat=VCFv4.3\n#CHROM\tPOS\tID\tREF\tALT\n1\t5\trs1\tA\tG\n"


@pytest.mark.parametrize("command", ["solve", "pca"])
@pytest.mark.parametrize(
    ("name", "content", "flag"),
    [
        ("a.txt", VCF, "--vcf"),
        ("a.gz", gzip.compress(VCF[:9]) + gzip.compress(VCF[9:]), "--vcf"),
        ("a", gzip.compress(b"BCF\2\2\x9b\1\0\0" + VCF), "--bcf"),
        ("a", b"BCF\2\2\x9b\1\0\0" + VCF, "--bcf"),
        ("a", np.array([20, 20, 4, 6], "<u4").tobytes() + b"bgen\5\0\0\0", "--bgen"),
        ("a", b"\x6c\x1b\x10\4\0\0\0\6\0\0\0", "--pfile"),
        ("a.pvar", VCF, "--pfile"),
        ("a.psam", b"#IID\tSEX\np\t1\nq\t2\n", "--pfile"),
        ("a.ped", b"0 p 0 0 1 2 1 1 1 2\n0 q 0 0 2 1 2 2 1 2\n", "--pedmap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_genotypes_are_refused_with_the_command_that_converts_them(cli, tmp_path, command, name, content, flag):
    (tmp_path / name).write_bytes(content)
    outcome = cli(command, tmp_path / name)
    outcome.expect(1)
    assert f"plink2 {flag}" in outcome.err


def warnings_of(job, source, **options):
    events = []
    job(source, k=1, listener=events.append, **options)
    return [event.text for event in events if getattr(event, "is_warning", False)]


@pytest.mark.parametrize(
    ("start", "line"),
    [
        ("# Directed graph (each unordered pair of nodes is saved once): a.txt\n", "{} {}\n"),
        ("% asym unweighted\n", "{} {}\n"),
        ("Source,Target,Type\n", "{},{},Directed\n"),
        ("*Vertices 4\n*Arcs\n", "{} {}\n"),
        ("p sp 4 COUNT\n", "a {} {} 1\n"),
    ],
)
def test_a_directed_graph_is_mirrored_with_a_warning(tmp_path, start, line):
    def written(arcs):
        (tmp_path / "a.txt").write_text(start.replace("COUNT", str(len(arcs))) + "".join(line.format(*a) for a in arcs))
        return tmp_path / "a.txt"

    arcs = [(1, 2), (2, 3), (3, 1), (3, 4)]
    (warning,) = warnings_of(oocpi.solve, written(arcs))
    assert "graph is directed" in warning
    assert not warnings_of(oocpi.solve, written(arcs), symmetrize="max")
    assert not warnings_of(oocpi.solve, written(arcs + [arc[::-1] for arc in arcs]))


@pytest.mark.parametrize("options", [{}, {"format": "edges"}])
@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.cycle_graph(9, nx.DiGraph), nx.karate_club_graph()])
def test_multiline_adjacency_lists_are_refused(tmp_path, graph, delimiter, options):
    nx.write_multiline_adjlist(graph, tmp_path / "a.txt", delimiter)
    (tmp_path / "b.txt").write_text("\n".join(nx.generate_multiline_adjlist(graph, delimiter)))
    for name in ("a.txt", "b.txt"):
        with pytest.raises(oocpi.InputError, match="read_multiline_adjlist"):
            oocpi.solve(tmp_path / name, k=1, **options)


@pytest.mark.parametrize("job", [oocpi.solve, oocpi.svd])
@pytest.mark.parametrize("graph", [nx.path_graph(3), nx.complete_graph(6, nx.DiGraph), nx.karate_club_graph()])
def test_adjacency_lists_are_refused(tmp_path, job, graph):
    nx.write_adjlist(graph, tmp_path / "a.txt")
    with pytest.raises(oocpi.InputError, match="read_adjlist"):
        job(tmp_path / "a.txt", k=1)


@pytest.mark.parametrize("width", [1, 4])
def test_a_title_that_ends_in_a_number_begins_no_adjacency_list(tmp_path, width):
    values = np.random.default_rng(0).random((5, width))
    np.savetxt(tmp_path / "a.csv", values, delimiter=",", header="Survey 2020", comments="")
    np.testing.assert_array_equal(read_general(tmp_path / "a.csv", tmp_path, skip=1)[0], values)


def test_a_10x_folder_from_early_starsolo_and_its_matrix_alone(tmp_path):
    entries = "".join(f"{gene + 1} {cell + 1} {CALLS[cell, gene]}\n" for cell, gene in np.argwhere(CALLS))
    (tmp_path / "matrix.mtx").write_text(f"%%\n%\n3 5 {np.count_nonzero(CALLS)}\n{entries}")
    assert not warnings_of(oocpi.pca, tmp_path / "matrix.mtx")
    (tmp_path / "genes.tsv").write_text("f\tF\ng\tG\nh\tH\n")
    (tmp_path / "barcodes.tsv").write_text("p\nq\nr\ns\nt\n")
    np.testing.assert_equal(read_general(tmp_path, tmp_path), (CALLS, list("pqrst"), list("fgh")))
    (warning,) = warnings_of(oocpi.pca, tmp_path / "matrix.mtx")
    assert f"folder {tmp_path}" in warning
    assert not warnings_of(oocpi.pca, tmp_path / "matrix.mtx", transpose=True)
    assert not warnings_of(oocpi.pca, tmp_path)
