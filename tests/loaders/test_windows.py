"""The windows of zstd and xz files count against the budget."""

import io
import lzma
import re
import struct

import numpy as np
import pytest

import oocpi
from oocpi.loaders.text.windows import xz_window, zstd_window
from tests.loaders.files import boeing_text, mtx_text, random_matrix
from tests.support import MIB, loaded, run_process

try:
    from compression import zstd
except ImportError:
    from backports import zstd

MATRIX = random_matrix(0, 6)


def as_zstd(data, bits):
    """As from a pipe: the frame does not give the size of its content."""
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: bits})
    return packer.compress(data) + packer.flush()


def as_xz(data, bits):
    return lzma.compress(data, filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 2**bits}])


@pytest.mark.parametrize(("pack", "measure"), [(as_zstd, zstd_window), (as_xz, xz_window)])
def test_the_largest_window_of_all_parts_counts_as_far_as_it_fills(pack, measure):
    data = bytes(3 * MIB) + np.random.default_rng(0).bytes(999)
    assert measure(io.BytesIO(pack(data, 17) + pack(data, 21) + pack(data, 18))) == 2**21
    assert measure(io.BytesIO(pack(data, 24))) == pytest.approx(3 * MIB, rel=0.05)


def test_a_zstd_frame_of_known_size_after_one_to_skip(tmp_path):
    text = mtx_text(MATRIX).encode()
    packed = struct.pack("<III", 0x184D2A50, 4, 0) + zstd.compress(
        text, options={zstd.CompressionParameter.checksum_flag: 1}
    )
    assert zstd_window(io.BytesIO(packed + zstd.compress(bytes(9999)))) == 9999
    (tmp_path / "a").write_bytes(packed)
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path)[0], MATRIX)


def test_a_short_file_with_a_huge_window_needs_little(tmp_path):
    (tmp_path / "a").write_bytes(as_zstd(mtx_text(MATRIX).encode(), 28))
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path, memory="8M")[0], MATRIX)


@pytest.mark.parametrize(("text", "readers"), [(mtx_text, 1), (boeing_text, 3)])
@pytest.mark.parametrize("pack", [as_zstd, as_xz])
def test_each_reader_of_a_file_has_a_window(tmp_path, pack, text, readers):
    (tmp_path / "a").write_bytes(pack(text(MATRIX).encode() + (b" " * 999 + b"\n") * 5000, 22))
    with pytest.raises(oocpi.BudgetError, match="decompress"):
        loaded(tmp_path / "a", tmp_path, memory=(4 * readers + 3) * MIB)
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path, memory=(4 * readers + 5) * MIB)[0], MATRIX)


@pytest.mark.slow
def test_the_command_keeps_the_budget_that_it_names_for_a_long_window(tmp_path):
    (tmp_path / "a").write_bytes(as_zstd(mtx_text(MATRIX).encode() + (b"%" * 999 + b"\n") * 140_000, 27))
    refused = run_process("convert", tmp_path / "a", tmp_path / "a.h5", "--memory", "300M")
    assert refused.expect(1, "window is 128").peak < 300 * MIB
    # Python's measured share may differ by one step in the next process.
    budget = int(re.search(r"--memory (\d+)M", refused.err)[1]) + 4
    done = run_process("convert", tmp_path / "a", tmp_path / "a.h5", "--memory", f"{budget}M")
    assert done.expect(0).peak <= budget * MIB
