"""The promise of format 1: its stores and checkpoints open, and docs/store-format.md is enough to read them.

The files in format_1/ were written by oocpi and must never be written again.
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xxhash
import zarr

import oocpi
from tests.support import assert_solved, make_store

FOLDER = Path(__file__).parent / "format_1"
NAMES = [f"{kind}{suffix}" for kind in ("dense", "sparse") for suffix in (".zarr", ".h5")]


def matrix_of(name):
    i, j = np.indices((12, 12) if name.startswith("sparse") else (256, 256) if name == "sketched.h5" else (9, 9))
    if name.startswith("sparse"):
        values = np.choose(
            np.maximum(i, j) // 2, [1.0, i + j, 100.0 * (i + j), (i + j) / 4, 2.0**24 + i + j, (i + j) / 7]
        )
        return values * ((i * j + i + j) % 3 != 1)
    return (1 / (1 + i + j) - (i + j) % 2 / 8).astype(np.float64 if name == "dense.zarr" else np.float32)


@pytest.fixture(params=[*NAMES, "sketched.h5"])
def store(request):
    return FOLDER / request.param


def test_a_store_opens_whole(store, tmp_path):
    assert oocpi.verify(store) == []
    oocpi.export(store, tmp_path / "a.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), matrix_of(store.name), strict=True)
    result = oocpi.solve(store)
    assert_solved(matrix_of(store.name), result)
    assert (result.sketch_passes > 0) == (store.name == "sketched.h5")
    assert result.labels is None or list(result.labels) == [f"né{row}" for row in range(12)]
    assert (result.labels is None) == (store.stem != "sparse")


@pytest.mark.parametrize(
    "options", [{"method": "davidson"}, {"method": "switch", "fraction": 0.4}], ids=["davidson", "switch"]
)
def test_a_checkpoint_resumes(tmp_path, options):
    saved = shutil.copy(FOLDER / f"{options['method']}.checkpoint", tmp_path)
    result = oocpi.solve(FOLDER / "dense.zarr", checkpoint=saved, **options)
    assert_solved(matrix_of("dense.zarr"), result)
    assert result.history[0].passes > 2


def read_by_the_page(path):
    """The matrix and the quantised copy of a store, with every checksum checked, using nothing from oocpi."""
    root = zarr.open_group(path, mode="r") if path.is_dir() else h5py.File(path, locking=False)
    manifest = json.loads(root.attrs["oocpi"])
    content, digest = manifest["content"], xxhash.xxh3_64_intdigest
    assert manifest["checksum"] == f"{digest(json.dumps(content, sort_keys=True).encode()):016x}"
    tables = {name: root[name][...] for name in content["tables"]}
    assert {name: f"{digest(table.tobytes()):016x}" for name, table in tables.items()} == content["tables"]
    size, bounds = content["rows"], tables["bounds"].tolist()
    if content["kind"] == "sparse":
        return read_entries(root["entries"][...].tobytes(), tables["tiles"].tolist(), bounds), None
    matrix, height, width = root["matrix"][...], bounds[1], content["tile_width"]
    padded = np.pad(matrix, (0, max(height, width)))
    for (block, tile), checksum in np.ndenumerate(tables["tiles"]):
        values = padded[block * height : (block + 1) * height, tile * width : (tile + 1) * width]
        assert digest((values if content["layout"] == "rows" else values.T).tobytes()) == checksum
    if "sketch_checksums" not in tables:
        return matrix, None
    data, quantised = root["sketch"][...].tobytes(), np.zeros((size, size))
    for start, stop, checksum in zip(bounds, bounds[1:], tables["sketch_checksums"], strict=False):
        h, t = stop - start, -(-stop // 1024)
        w = -(-stop // (32 * t)) * 32
        block, data = data[: h * (8 + 8 * t + t * w)], data[h * (8 + 8 * t + t * w) :]
        assert digest(block) == checksum
        scales = np.frombuffer(block, "<f8", t * h, 8 * h).reshape(t, h, 1)
        codes = np.frombuffer(block, "i1", offset=8 * h * (1 + t)).reshape(t, h, w)
        quantised[start:stop, :stop] = np.hstack(list(scales * codes))[:, :stop]
        quantised[range(start, stop), range(start, stop)] = np.frombuffer(block, "<f8", h)
    return matrix, quantised


def read_entries(data, tiles, bounds):
    matrix = np.zeros((bounds[-1],) * 2)
    for block, part, entries, cells, value_type, size, checksum in tiles:
        tile, data = data[:size], data[size:]
        assert xxhash.xxh3_64_intdigest(tile) == checksum
        firsts, ends = np.frombuffer(tile, "<u4", 2 * cells).reshape(-1, 2).T.astype(int)
        dtype = ["<f8", "i1", "<i2", "<f4", "<i4", "<f8"][value_type]
        values = np.frombuffer(tile, dtype, entries if value_type else 1, 8 * cells)
        indices = np.frombuffer(tile, "<u4", entries, 8 * cells + -(-values.nbytes // 8) * 8)
        rows, columns = bounds[block] + indices % 2**16, np.repeat(firsts, np.diff(ends, prepend=0)) + indices // 2**16
        matrix[rows, columns] = values
        if part == 1:
            matrix[columns, rows] = values
    return matrix


@pytest.mark.parametrize("age", ["committed", "written today"])
def test_a_reader_written_from_the_format_page(store, tmp_path, age):
    expected = matrix_of(store.name)
    if age != "committed":
        store = make_store(sp.csr_array(expected) if store.stem == "sparse" else expected, tmp_path / store.name)
    matrix, quantised = read_by_the_page(store)
    np.testing.assert_array_equal(matrix, expected)
    if quantised is not None:
        assert np.abs(quantised - np.tril(expected)).max() <= np.abs(np.tril(expected, -1)).max() / 127
