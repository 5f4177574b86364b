"""The matrices of GCTA and PLINK, in each of their shapes, with the files that name their rows."""

import gzip
import re
import shutil
import subprocess

import numpy as np
import pytest

import oocpi
from tests.support import loaded

DIAGONALS = {"rel": None, "king": 0.5, "mibs": 1.0, "mdist": 0.0, "dist": 0.0}


def kinship(rows=7, diagonal=None):
    """In 64ths, which every form holds exactly."""
    lower = np.tril(np.random.default_rng(rows).integers(1, 30, (rows, rows))) / 64
    matrix = lower + lower.T
    if diagonal is not None:
        np.fill_diagonal(matrix, diagonal)
    return matrix


def write_ids(path, rows):
    path.write_text("".join(f"F{row}\tS{row}\n" for row in range(rows)))
    return [f"S{row}" for row in range(rows)]


def shaped(matrix, shape):
    if shape.startswith("square"):
        return list(np.tril(matrix) if shape == "square0" else matrix)
    return [row[: place + (shape == "triangle")] for place, row in enumerate(matrix)][shape == "strict" :]


def as_text(rows, separator="\t"):
    return "".join(separator.join(f"{value:g}" for value in row) + "\n" for row in rows)


def grm_lines(matrix):
    return [
        f"{i + 1}\t{j + 1}\t9.0e+02\t{matrix[i, j]:e}\n" for i, j in zip(*np.tril_indices(len(matrix)), strict=True)
    ]


@pytest.mark.parametrize("form", ["", ".gz", "<f4", "<f8", "<f8.gz"])
@pytest.mark.parametrize(
    "case",
    "rel square|rel square0|rel triangle|king square0|king strict|mibs triangle|mibs strict|dist strict".split("|"),  # noqa: SIM905
)
def test_plink_shapes(tmp_path, case, form):
    kind, shape = case.split()
    matrix = kinship(9, DIAGONALS[kind])
    rows, binary, packed = shaped(matrix, shape), form.startswith("<"), form.endswith(".gz")
    data = np.concatenate(rows).astype(form[:3]).tobytes() if binary else as_text(rows).encode()
    path = tmp_path / f"a.{kind}{'.bin' * binary}{'.gz' * packed}"
    path.write_bytes(gzip.compress(data) if packed else data)
    names = write_ids(tmp_path / f"a.{kind}.id", 9)
    read, labels, _ = loaded(path, tmp_path, block_rows=4)
    np.testing.assert_array_equal(read, matrix)
    assert labels == names


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_what_plink_itself_writes(tmp_path):
    def plink(*arguments):
        command = ["plink2", "--dummy", "12", "200", "--seed", "1", "--bad-freqs", "--threads", "1", "--memory", "700"]
        subprocess.run([*command, *arguments], cwd=tmp_path, check=True, capture_output=True)

    plink("--make-rel", "square", "--make-king", "square", "--out", "a")
    plink("--make-rel", "zs", "--make-king", "triangle", "bin4", "--out", "b")
    plink("--make-rel", "square0", "bin", "--make-king", "zs", "--out", "c")
    plink("--make-grm-list", "zs", "--out", "d")
    for kind, names in (("rel", "a.rel b.rel.zst c.rel.bin d.grm.zst"), ("king", "a.king b.king.bin c.king.zst")):
        for name in names.split():
            read, labels, _ = loaded(tmp_path / name, tmp_path)
            np.testing.assert_allclose(read, np.loadtxt(tmp_path / f"a.{kind}"), atol=1e-5)
            assert labels == [f"per{row}" for row in range(12)]


def test_a_size_that_fits_two_shapes_needs_the_ids(tmp_path):
    """36 values are a square of 6 rows and a triangle of 8."""
    matrix = kinship(8)
    np.concatenate(shaped(matrix, "triangle")).tofile(tmp_path / "a.rel.bin")
    with pytest.raises(oocpi.InputError, match="6 rows.* or 8 rows.*a.rel.id"):
        loaded(tmp_path / "a.rel.bin", tmp_path)
    write_ids(tmp_path / "a.rel.id", 8)
    np.testing.assert_array_equal(loaded(tmp_path / "a.rel.bin", tmp_path)[0], matrix)
    write_ids(tmp_path / "a.rel.id", 7)
    with pytest.raises(oocpi.InputError, match="names 7; the two files do not belong together"):
        loaded(tmp_path / "a.rel.bin", tmp_path)


def test_a_binary_square_is_solved_where_it_lies(tmp_path):
    kinship().tofile(tmp_path / "a.rel.bin")
    assert oocpi.solve(tmp_path / "a.rel.bin").eigenvalues[0] == pytest.approx(np.linalg.eigvalsh(kinship())[-1])


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\t", ",").encode(),
        lambda text: ("Kinship, 2020\n\n" + text).encode(),
        lambda text: re.sub(r"\S+", r'"\g<0>"', text).encode(),
        lambda text: text.replace("\t", ";").replace(".", ",").encode(),
        lambda text: ("# kinship\n\n" + text.replace("\n", " \n\n")).encode("utf-8-sig"),
    ],
)
@pytest.mark.parametrize("name", ["a.rel", "a.grm"])
def test_text_saved_another_way(tmp_path, name, retype):
    matrix = kinship()
    text = as_text(shaped(matrix, "triangle")) if name == "a.rel" else "".join(grm_lines(matrix))
    (tmp_path / name).write_bytes(retype(text))
    read, labels, notes = loaded(tmp_path / name, tmp_path, decimal="comma" if b";" in retype(text) else None)
    np.testing.assert_array_equal(read, matrix)
    assert labels is None
    assert f"{name}.id is missing" in notes


def test_gcta_text_in_many_chunks(tmp_path):
    matrix = kinship(120)
    (tmp_path / "a.grm.gz").write_bytes(gzip.compress("".join(grm_lines(matrix)).encode()))
    names = write_ids(tmp_path / "a.grm.id", 120)
    read, labels, _ = loaded(tmp_path / "a.grm.gz", tmp_path, memory="5M")
    np.testing.assert_array_equal(read, matrix)
    assert labels == names
    np.testing.assert_array_equal(loaded(tmp_path / "a.grm.gz", tmp_path, weight=4)[0], matrix)


def test_a_sparse_grm_counts_from_zero_and_keeps_every_sample(tmp_path):
    (tmp_path / "a.grm.sp").write_text("0\t0\t1.5\n1\t0\t0.25\n1\t1\t0.75\n")
    names = write_ids(tmp_path / "a.grm.id", 3)
    read, labels, _ = loaded(tmp_path / "a.grm.sp", tmp_path)
    assert (read.tolist(), labels) == ([[1.5, 0.25, 0], [0.25, 0.75, 0], [0, 0, 0]], names)


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        ("#IID\tSID\na\t1\nb\t2\n", ["a", "b"]),
        ("#IID\tSID\na\t1\na\t2\n", ["a:1", "a:2"]),
        ("#FID\tIID\tSID\nf\ta\t1\nf\tb\t2\n", ["a", "b"]),
        ("#IID\na\nb\n", ["a", "b"]),
        ("f a\r\ng a\r\n", ["f:a", "g:a"]),
    ],
)
def test_rows_are_labelled_by_individual(tmp_path, ids, labels):
    np.array([1, 0.5, 1], "<f4").tofile(tmp_path / "a.grm.bin")
    (tmp_path / "a.grm.id").write_bytes(ids.encode())
    assert loaded(tmp_path / "a.grm.bin", tmp_path)[1] == labels


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.rel", "1\n2 3\n4 5 6\n7 8 9 1\n2 3\n", "line 5: expected 5 numbers"),
        ("a.rel", "1\n2 3\n4 nan 6\n", "line 3: expected a finite number but found 'nan'"),
        ("a.rel", "1\n2 3\n", "2 rows.*names 3"),
        ("a.rel", "1 2 3\n2 3 4\n", "2 rows of 3.*--parallel"),
        ("a.rel.bin", "12345", "no square or triangle"),
        ("a.grm", "1 1 9 1\n2 1 9 1\n2 2 9 1\n3 2 9 1\n", r"line 4: the pair \(3, 2\).*--nodes 1,2 --weight 4"),
        ("a.grm", "1 1 9 1\n2 1 9 1\n2 2 9 1\n3 1 9 1\n", "cut short"),
        ("a.grm", "1 1 9 1\n2 1 9 1\n2 2 9 1\n", "2 rows.*names 3"),
        ("a.grm", "".join(grm_lines(kinship())[10:]), r"line 1: the pair \(5, 1\) is out of turn"),
        ("a.grm.sp", "1 1 1\n3 3 1\n", "line 2: the index 3 is out of range"),
    ],
)
def test_refusals(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    write_ids(tmp_path / f"{name[:5]}.id", 3)
    with pytest.raises(oocpi.InputError, match=message):
        loaded(tmp_path / name, tmp_path)
