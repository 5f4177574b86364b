"""One known matrix in the layouts of other tools: each is read rightly, or refused with flags that read it so."""

import csv
import os
import re
import shlex
from pathlib import Path

import pytest


def layouts():
    if "OOCPI_TEST_DATA" not in os.environ:
        return [pytest.param(None, id="no data")]
    with open(Path(os.environ["OOCPI_TEST_DATA"], "layouts.tsv")) as file:
        return [pytest.param(row, id=row["file"]) for row in csv.DictReader(file, delimiter="\t")]


def offered_flags(message):
    """Each run of flags with their values, as it could be pasted from the message."""
    flag = r"--(?:no-header|header|(?:nodes|weight|skip|format|decimal) (?:'[^']*'|[\w+#:-]+(?:[,.][\w+#:-]+)*))"
    return [shlex.split(run) for run in re.findall(rf"{flag}(?: {flag})*", message)]


@pytest.mark.slow
@pytest.mark.parametrize("layout", layouts())
def test_listed_outcome(cli, public_data, layout):
    def solve(*flags):
        return cli("solve", public_data / layout["file"], "--which", "LA", "--json", *flags)

    def is_right(outcome):
        expected = (int(layout["rows"]), pytest.approx([float(layout["eigenvalue"])], rel=1e-7))
        return outcome.code == 0 and (outcome.json["rows"], outcome.json["eigenvalues"]) == expected

    outcome = solve()
    if layout["outcome"] == "refuse":
        assert (outcome.code, outcome.out) == (1, "")
        assert "missing" in outcome.err
    elif layout["outcome"] == "either" and outcome.code:
        assert (outcome.code, outcome.out) == (1, "")
        assert any(is_right(solve(*flags)) for flags in offered_flags(outcome.err)), outcome.err
    else:
        assert is_right(outcome), outcome
