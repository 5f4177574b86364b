"""Seeded random matrices through every format and store, and damaged files through every parser."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile

import numpy as np
import pytest

import oocpi
from tests.loaders.files import BINARY, TEXTS, WRITERS, random_matrix
from tests.support import STORES, leftovers, loaded, make_store

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd


@pytest.mark.slow_unless(seed=0)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_known_by_its_content_and_read_exactly(tmp_path, name, seed):
    matrix, (suffix, layout) = random_matrix(seed), STORES[seed]
    WRITERS[name](tmp_path / "unnamed", matrix)
    oocpi.export(make_store(tmp_path / "unnamed", tmp_path / f"a{suffix}", layout=layout), tmp_path / "back.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "back.npy"), matrix)
    assert leftovers(tmp_path) == []


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/matrix.txt", data)
    return buffer.getvalue()


COMPRESSORS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd.compress, "zip": zipped}
SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "trailing blanks": lambda text: text.replace("\n", "  \n").encode(),
    **{name: lambda text, compress=compress: compress(text.encode()) for name, compress in COMPRESSORS.items()},
}


@pytest.mark.slow_unless(name="edges")
@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", TEXTS)
def test_text_saved_another_way_gives_the_clean_result(tmp_path, name, way):
    matrix = random_matrix(5, 9)
    (tmp_path / "a").write_bytes(SAVED_AS[way](TEXTS[name](matrix)))
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path)[0], matrix)


@pytest.mark.parametrize("name", TEXTS)
def test_a_title_row_is_skipped_or_named(tmp_path, name):
    matrix = random_matrix(5, 9)
    (tmp_path / "a").write_text("Exported from the laboratory's database\n" + TEXTS[name](matrix))
    if name.startswith("mtx"):
        with pytest.raises(oocpi.InputError, match="line 1: expected a banner"):
            loaded(tmp_path / "a", tmp_path)
    else:
        np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path)[0], matrix)


@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, name):
    (tmp_path / "a").write_bytes(COMPRESSORS[name](TEXTS["edges"](random_matrix(1)).encode())[:-30])
    with pytest.raises(oocpi.InputError, match="damaged"):
        loaded(tmp_path / "a", tmp_path)


UNDIRECTED = (
    "some edges are listed in one direction only; the graph is read as undirected "
    "(--general and `oocpi pagerank` keep the directions)"
)


def mutated(data, rng):
    at, other = sorted(rng.integers(0, len(data), 2))
    junk = rng.choice(
        [b"-", b".", b"e", b" ", b"\n", b",", b'"', b"%", b"\0", b"\xff", b"x", b"9" * 25, b"1e999", b"7"]
    )
    return [
        data[:at] + junk + data[at:],
        data[:at] + junk + data[at + 1 :],
        data[:at] + data[at + 1 :],
        data[:at] + data[other:],
        data[:other] + data[at:],
        data[:at],
    ][rng.integers(6)]


def strict_number(word):
    assert re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", word), word
    return float(word)


def plain_reading(name, text, rows):
    """What a file that was accepted says, read in the most direct way."""
    lines = [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("%")]
    matrix = np.zeros((rows, rows))
    if name == "table":
        return np.array([list(map(strict_number, line)) for line in lines])
    if name == "mtx array":
        matrix[np.triu_indices(rows)] = [strict_number(*line) for line in lines[1:]]
        return matrix + np.triu(matrix, 1).T
    listed = [list(map(strict_number, line)) for line in lines[1:]]
    ids = sorted({end for line in listed for end in line[:2]}) if name == "edges" else range(1, rows + 1)
    assert name == "edges" or len(listed) == int(lines[0][2])
    for i, j, value in listed:
        matrix[ids.index(i), ids.index(j)] += value
    return matrix if name == "mtx general" else np.where(matrix != 0, matrix, matrix.T)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TEXTS, "npy", "npz csr", "npz coo", "mat suitesparse", "tar"])
def test_a_mutated_file_is_refused_or_read_as_it_stands(tmp_path, name):
    matrix, rng, outcomes = random_matrix(3, 7), np.random.default_rng(0), set()
    WRITERS[name](tmp_path / "a", matrix)
    clean = (tmp_path / "a").read_bytes()
    for _ in range(120):
        (tmp_path / "a").write_bytes(data := mutated(clean, rng))
        try:
            read, _, notes = loaded(tmp_path / "a", tmp_path, memory="64M")
        except oocpi.OocpiError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        np.testing.assert_array_equal(read, read.T)
        if name in BINARY:
            # Nothing guards the values in a .npy file; the others have checksums.
            assert name == "npy" or np.array_equal(read, matrix), data
        elif name in ("mtx", "mtx general", "mtx array", "edges", "table") and notes in ("", UNDIRECTED):
            assert np.array_equal(read, plain_reading(name, data.decode("latin-1"), len(read))), data
    assert outcomes >= ({"refused"} if name in BINARY else {"refused", "read"})
