"""What a release offered is still offered. `python tests/surface.py`, run on a release, prints its record."""

import json

import pytest

from tests.support import ROOT
from tests.surface import promises, surface


@pytest.mark.parametrize("record", sorted(ROOT.glob("tests/releases/*.json")), ids=lambda path: path.stem)
def test_every_name_argument_flag_and_key_of_a_release_remains(record):
    released, present = json.loads(record.read_text()), promises(surface())
    assert len(released) > 400
    # Something that had no parts may have gained some.
    assert [line for line in released if not any(f"{now} ".startswith(f"{line} ") for now in present)] == []


def test_analysis_keeps_its_import_path():
    from oocpi.analysis import mapped_spectrum

    assert mapped_spectrum([3.0], 0.5).tolist() == [2.0]
