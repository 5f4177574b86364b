"""MatrixMarket files as they are found, and the parser beneath every text format."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.loaders.text import files as text_module
from oocpi.loaders.text.records import Grammar, scan_text
from oocpi.loaders.text.scanner import VALUE
from tests.support import graph, loaded, run_process

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
EXPECTED = [[4, 150, 0], [150, 0, -2], [0, -2, 0]]
WILD = {
    "plain": (BANNER + "3 3 3\n1 1 4\n2 1 150\n3 2 -2\n", ""),
    "one per cent sign": (BANNER[1:] + "3 3 3\n1 1 4\n2 1 150\n3 2 -2\n", ""),
    "indented, with comments": ("\n  " + BANNER + " % a\n\n\t3 3 3\n  1 1 4\n% b\n\n2\t1\t150\n3 2 -2\n% c\n", ""),
    "D exponents and plus signs": (BANNER + "3 3 3\n+1 +1 +4.\n2 1 1.5D+02\n3 2 -.2d1\n", ""),
    "very long numbers": (BANNER + f"3 3 3\n1 1 4.{'0' * 5000}\n{'0' * 30}2 1 15{'0' * 900}e-899\n3 2 -2\n", ""),
    "upper triangle": (BANNER + "3 3 3\n1 1 4\n1 2 150\n2 3 -2\n", ""),
    "both triangles": (BANNER + "3 3 4\n1 1 4\n1 2 150\n2 1 150\n3 2 -2\n", "counted once"),
    "repeats": (BANNER + "3 3 5\n1 1 3\n2 1 100\n3 2 -2\n2 1 50\n1 1 1\n", ""),
    "size line commented out": (BANNER + "% 3 3 3\n1 1 4\n2 1 150\n3 2 -2\n", "commented out"),
    "stray field": (BANNER + "3 3 3 1\n1 1 4\n2 1 150\n3 2 -2\n", "is ignored"),
    "general array": ("%%MatrixMarket matrix array integer general\n3 3\n4\n150\n0\n150\n0\n-2\n0\n-2\n0\n", ""),
}
REFUSED = {
    BANNER + "3 3 2\n1 1 4\n2 1 1,5\n": "line 4: expected a number in field 3 but found '1,5'.*point",
    BANNER + "3 3 2\n1 1 4\n2 1 1.5kg\n": "line 4: expected a number",
    BANNER + "3 3 2\n1 1 4\n2 1.5 1\n": "line 4: expected a whole number in field 2",
    BANNER + "3 3 2\n1 1 4\n2 1 1 7\n": "line 4: unexpected '7'",
    BANNER + "3 3 2\n1 1 4\n2 1\n": "line 4: field 3 is missing",
    BANNER + "3 3 2\n1 1 4\n2 1 nan\n": "line 4.*not finite",
    BANNER + "3 3 2\n1 1 1e308\n1 1 1e308\n": r"not finite: entry \(1, 1\)",
    BANNER + "3 3 1\n1 1 4\n\n2 1 1\n": "line 5: there are more entries than the 1",
    BANNER + "3 3 3\n1 1 4\n2 1 1\n": "line 4: the file ends after 2 entries",
    BANNER + "3 3 1\n0 1 4\n": "line 3: the row index 0 is out of range",
    BANNER + "3 3 3\n1 2 4\n3 3 1\n2 1 5\n": "line 5: the two triangles disagree.*line 3.*--symmetrize",
    BANNER + "3 4 1\n1 1 4\n": "not square",
    BANNER + f"{10**12} {10**12} 1\n1 1 4\n": "too large.*limit is 4294967295",
    BANNER + f"{10**9} {10**9} {10**15}\n1 1 4\n": "cut short",
    BANNER.replace("symmetric", "general") + "3 3 2\n1 1 4\n2 1 1\n": "only one triangle.*--symmetrize lower",
    BANNER.replace("real", "complex") + "3 3 1\n1 1 4 1\n": r"complex \(entry \(1, 1\) on line 3 is \(4\+1j",
    "%% edges\n1 2\n2 3\n": "expected a banner",
    "1 2\n2 3\n": "expected a banner.*--format edges",
}


@pytest.mark.parametrize("name", WILD)
def test_files_found_in_the_wild(tmp_path, name):
    (tmp_path / "a.mtx").write_text(WILD[name][0])
    matrix, _, notes = loaded(tmp_path / "a.mtx", tmp_path)
    assert matrix.tolist() == EXPECTED
    assert WILD[name][1] in notes if WILD[name][1] else not notes


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_refusal_names_the_file_the_line_and_the_cause(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(text)
    with pytest.raises(oocpi.InputError, match=f"a.mtx.*{message}"):
        oocpi.convert(tmp_path / "a.mtx", tmp_path / "a.zarr", memory="64M")
    assert [path.name for path in tmp_path.iterdir()] == ["a.mtx"]


def test_a_repeat_in_a_pattern_counts_once(tmp_path):
    (tmp_path / "a.mtx").write_text(BANNER.replace("real", "pattern") + "2 2 5\n2 1\n2 1\n1 2\n2 2\n2 2\n")
    assert loaded(tmp_path / "a.mtx", tmp_path)[0].tolist() == [[0, 1], [1, 1]]


def test_a_headerless_mtx_file_is_an_edge_list_only_when_told(tmp_path):
    (tmp_path / "a.mtx").write_text("1 2\n2 3\n")
    assert loaded(tmp_path / "a.mtx", tmp_path, format="edges")[0].tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_numbers_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    values = rng.integers(0, 2**63 - 2**52, 20_000).view(float).tolist() + rng.normal(size=20_000).tolist()
    words = [f"{value:.{digits}e}" for value, digits in zip(values, rng.integers(8, 25, len(values)), strict=True)]
    for value in rng.uniform(1, 2, 2000).tolist():
        halfway = (Fraction(value) + Fraction(2) ** -53) * 10**60
        words += [f"{int(halfway) + nudge}e-60" for nudge in (-1, 0, 1)]
    words += ["9007199254740993", "4.9e-324", "2.4e-324", "1e-999999999999", "-0", "1.7976931348623157e308"]
    records = scan_text("\n".join(words).encode() + b"\n", Grammar((VALUE,), ""))
    assert records.values[:, 0].tolist() == list(map(float, words))


def test_shuffled_entries_many_times_the_budget_and_a_late_error(tmp_path):
    matrix = graph(20_000, 50, weighted=True)
    lower = sp.tril(matrix).tocoo()
    order = np.random.default_rng(0).permutation(lower.nnz)
    listed = zip(lower.row[order].tolist(), lower.col[order].tolist(), lower.data[order].tolist(), strict=True)
    lines = [BANNER, f"20000 20000 {lower.nnz}\n", *(f"{i + 1} {j + 1} {value!r}\r\n" for i, j, value in listed)]
    (tmp_path / "a.mtx").write_text("".join(lines), newline="")
    assert (tmp_path / "a.mtx").stat().st_size > 3 * 2**22
    x = np.random.default_rng(1).normal(size=20_000)
    with oocpi.convert(tmp_path / "a.mtx", tmp_path / "a.h5", memory="4M") as opened:
        np.testing.assert_allclose(opened @ x, matrix @ x, atol=1e-11)
    lines[400_000] = "1 1 one\r\n"
    (tmp_path / "a.mtx").write_text("".join(lines), newline="")
    with pytest.raises(oocpi.InputError, match="line 400001:"):
        oocpi.convert(tmp_path / "a.mtx", tmp_path / "b.h5", memory="4M")


def test_limits_on_lines_and_headers(tmp_path):
    (tmp_path / "line.mtx").write_text(BANNER + "1 1 1\n1 1 " + "1" * (text_module.MAX_LINE + 2**22))
    (tmp_path / "header.mtx").write_text(BANNER + ("%" + "x" * 999 + "\n") * (text_module.MAX_HEADER // 900))
    for name, limit in (("line", "64.0 MiB"), ("header", "16.0 MiB")):
        with pytest.raises(oocpi.InputError, match=f"{name} longer than the limit of {limit}"):
            oocpi.solve(tmp_path / f"{name}.mtx", memory="1G")
        (tmp_path / f"{name}.mtx").unlink()


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "message"), [(10**12, "the limit is"), (10**9, "smallest that works is --memory")])
def test_a_tiny_file_that_declares_many_rows_allocates_nothing(tmp_path, rows, message):
    (tmp_path / "a.mtx").write_text(BANNER + f"{rows} {rows} 1\n1 1 4\n")
    outcome = run_process("solve", tmp_path / "a.mtx", "--memory", "1G")
    assert outcome.expect(1, message).peak < 200 * 2**20


@pytest.mark.parametrize(
    "layout", ["array unsigned-integer general\n1 1\n", "coordinate unsigned-integer general\n1 1 1\n1 1 "]
)
def test_the_unsigned_integers_that_scipy_writes(tmp_path, layout):
    (tmp_path / "a").write_text(f"%%MatrixMarket matrix {layout}{2**64 - 2048}\n")
    assert loaded(tmp_path / "a", tmp_path)[0].tolist() == [[2**64 - 2048]]
