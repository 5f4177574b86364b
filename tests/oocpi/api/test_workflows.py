"""Whole commands on public files, against values from networkx, LAPACK and the field's own tools."""

import csv
import os
from pathlib import Path

import pytest

TOPICS = ("directed",)


def workflows():
    if "OOCPI_TEST_DATA" not in os.environ:
        return [pytest.param(None, id="no data")]
    with open(Path(os.environ["OOCPI_TEST_DATA"], "workflows.tsv")) as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["topic"] in TOPICS]
    return [pytest.param(row, id=f"{row['command']} {row['file']} {row['flags']}") for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("row", workflows())
def test_the_first_five_values(cli, public_data, row):
    count = () if row["command"] in ("pagerank", "stationary") else ("-k", 5)
    outcome = cli(row["command"], public_data / row["file"], *row["flags"].split(), *count, "--json").expect(0)
    assert outcome.json[row["field"]][:5] == pytest.approx(list(map(float, row["values"].split())), rel=1e-6)
