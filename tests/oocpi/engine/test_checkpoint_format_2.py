"""The promise of checkpoint format 2. The files in format_2/ were written by oocpi and must never be written again."""

import shutil
from pathlib import Path

import pytest

import oocpi
from tests.storage.test_format import FOLDER, matrix_of
from tests.support import assert_solved

# Each checkpoint's store of format 1, and the options of the run that was interrupted.
RUNS = {
    "wide": ("dense.zarr", {}),
    "probing": ("sparse.h5", {"k": 2, "which": "SA"}),
    "sketch": ("sketched.h5", {}),
    "narrow": ("sketched.h5", {"k": 3, "which": "LA"}),
    "switch": ("dense.zarr", {"method": "switch", "fraction": 0.4}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(tmp_path, name):
    store, options = RUNS[name]
    saved = shutil.copy(Path(__file__).parent / "format_2" / f"{name}.checkpoint", tmp_path)
    result = oocpi.solve(FOLDER / store, checkpoint=saved, **options)
    assert_solved(matrix_of(store), result, options.get("which", "LM"))
    assert result.history[0].passes >= 2
