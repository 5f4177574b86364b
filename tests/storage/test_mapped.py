"""Arrays in scratch files, and labels that are found without an index of each."""

import os
import pickle

import numpy as np
import psutil
import pytest

import oocpi
from oocpi.core.checked import CheckedFile
from oocpi.core.mapped import _map_of, fetch, gather
from oocpi.matrix.labels import Labels

TABLE = np.random.default_rng(0).normal(size=(3, 150_001))


@pytest.mark.parametrize("index", [1, (2, slice(4097, 140_000)), np.s_[:, 5:9], np.s_[1:], np.s_[:, ::7], np.s_[0, :0]])
def test_any_part_reads_back(tmp_path, index):
    mapped = gather(np.array_split(TABLE.ravel(), 5), TABLE.shape, tmp_path)
    assert list(tmp_path.iterdir()) == []
    for part in (mapped[index], fetch(mapped[index]), fetch(mapped[index].T).T):
        np.testing.assert_array_equal(part, TABLE[index])


def test_it_serves_as_an_ordinary_array(tmp_path):
    mapped = gather(TABLE, TABLE.shape, tmp_path)
    assert type(mapped @ mapped.T) is type(mapped + 1) is np.ndarray
    assert isinstance(mapped.max(), float)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(mapped))[[2, 0]], mapped[[2, 0]])


@pytest.mark.skipif(not psutil.LINUX, reason="other systems keep the pages for longer")
def test_a_loop_over_its_vectors_holds_one_at_a_time(tmp_path):
    mapped = gather([np.ones(2**19)] * 16, (16, 2**19), tmp_path)
    before = psutil.Process().memory_info().rss
    assert sum(vector.sum() for vector in mapped) == mapped.size
    assert psutil.Process().memory_info().rss - before < mapped.nbytes / 4


def test_damage_is_found(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_DIRECT", raising=False)
    mapped = gather(TABLE, TABLE.shape, tmp_path)
    _map_of(mapped).file.file.write(2_000_000, np.zeros(1, np.uint8))
    np.testing.assert_array_equal(fetch(mapped[0]), TABLE[0])
    with pytest.raises(oocpi.StoreError, match="does not hold what was written"):
        fetch(mapped[1])


@pytest.mark.parametrize("cached", [False, True])
def test_a_checked_file_is_written_and_read_at_any_offset(tmp_path, cached):
    rng, expected = np.random.default_rng(1), np.zeros(3_000_001, np.uint8)
    file = CheckedFile(tmp_path, len(expected), cached)
    for length in (0, 1, 100, 2**14, 50_000, 2**20 + 5, 2_500_000) * 2:
        written, read = rng.integers(len(expected) - length, size=2)
        expected[written : written + length] = rng.integers(256, size=length)
        file.write(written, expected[written : written + length])
        file.read(read, found := np.empty(length, np.uint8))
        np.testing.assert_array_equal(found, expected[read : read + length])
    file.read(0, found := np.empty_like(expected))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("on_disk", [False, True])
def test_labels_of_any_length_are_found(tmp_path, on_disk):
    names = ["", *(f"é{row}" * (row % 5) for row in range(20_000)), "x" * 100_000, "", "last"]
    data = Labels.of(names).data
    labels = Labels(gather([data], data.shape, tmp_path if on_disk else None, np.uint8))
    assert list(labels) == names
    for index in (0, -1, -3, 12_345, slice(7000, 19_000), slice(None, None, -997), slice(9, 2)):
        assert labels[index] == names[index]
    with pytest.raises(IndexError):
        labels[len(names)]
