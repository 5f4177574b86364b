"""The promise of checkpoint format 3. The files in format_3/ were written by oocpi and must never be written again."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

import oocpi
from tests.storage import test_format, test_levels
from tests.support import assert_solved

# Each checkpoint's store, the options of the run that was interrupted, and an array that shows its phase.
RUNS = {
    "davidson": ("dense.zarr", {}, "best/vectors"),
    "verifying": ("sparse.h5", {"k": 2, "which": "SA"}, "verifier/prover/lanczos_run/missed -1"),
    "lanczos": ("sketched.h5", {"k": 2, "which": "LA"}, "search/krylov/relation"),
    "low_precision": ("layered.zarr", {}, "search/low_precision/inner/vectors"),
    "switch": ("dense.zarr", {"method": "switch", "fraction": 0.4}, "vector"),
}


def stored(name):
    if name == "layered.zarr":
        return test_levels.FOLDER / name, test_levels.fixture_matrix(name)
    return test_format.FOLDER / name, test_format.matrix_of(name)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(tmp_path, name):
    store, options, array = RUNS[name]
    saved = shutil.copy(Path(__file__).parent / "format_3" / f"{name}.checkpoint", tmp_path)
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("oocpi-checkpoint.json"))
    assert header["version"] == 3
    assert array in header["arrays"]
    path, matrix = stored(store)
    result = oocpi.solve(path, checkpoint=saved, **options)
    assert_solved(matrix, result, options.get("which", "LM"))
    # A run that began afresh would count from nothing.
    first, counters = result.history[0], header["counters"]
    assert (first.passes, first.bytes_read) > (counters["passes"], counters["bytes_read"])
