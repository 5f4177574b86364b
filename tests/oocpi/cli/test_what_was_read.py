"""Every job says which matrix it took from its source."""

import logging

import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import oocpi
from oocpi.core.events import log_notes
from tests.support import spiked


def read_lines(outcome):
    return [line for line in outcome.err.splitlines() if line.startswith("read ")]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("both.h5", "w") as file:
        file["data/table"], file["kernel"] = np.random.default_rng(0).normal(size=(1200, 12)), spiked(20)


@pytest.mark.parametrize(
    ("command", "matrix"),
    [
        ("solve both.h5", "variable kernel, 20 × 20, symmetric"),
        ("svd both.h5 --dataset data/table", "variable data/table, 1,200 samples (rows) × 12 features (columns)"),
        (
            "pca both.h5 --dataset data/table --transpose",
            "variable data/table, 12 samples (columns) × 1,200 features (rows)",
        ),
    ],
)
def test_a_job_and_its_plan_name_the_variable_the_shape_and_the_axes(cli, files, command, matrix):
    line = f"read both.h5: {matrix}"
    outcome = cli(*command.split(), "--json")
    assert read_lines(outcome) == [line]
    assert outcome.json["source"] == line
    job, *rest = command.split()
    assert read_lines(cli("plan", *rest, "--job", job)) == [line]
    quiet = cli(*command.split(), "--json", "--quiet")
    assert read_lines(quiet) == []
    assert quiet.json["source"] == line


def test_convert_and_project_say_it_too(cli, files):
    shape = "1,200 samples (rows) × 12 features (columns)"
    converted = cli("convert", "both.h5", "table.zarr", "--general", "--dataset", "data/table")
    assert read_lines(converted) == [f"read both.h5: variable data/table, {shape}"]
    assert cli("pca", "table.zarr", "-k", 2, "-o", "model.npz").code == 0
    assert read_lines(cli("project", "model.npz", "table.zarr")) == [
        f"read table.zarr: a store of variable data/table, {shape}"
    ]


def test_python_gets_the_line_as_an_event_and_on_the_result():
    events = []
    result = oocpi.solve(aslinearoperator(spiked(20)), listener=events.append)
    assert result.source == "read the matrix: a linear operator, 20 × 20, symmetric"
    assert events[0] == oocpi.SourceRead(result.source)


def test_the_log_tells_a_warning_from_a_note(caplog):
    caplog.set_level(logging.INFO, "oocpi")
    for event in (oocpi.SourceRead("read"), oocpi.Note("routine"), oocpi.Note("doubt", is_warning=True)):
        log_notes(event)
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("INFO", "read"),
        ("WARNING", "routine"),
        ("WARNING", "warning: doubt"),
    ]


@pytest.mark.parametrize("job", [oocpi.solve, oocpi.svd, oocpi.pca])
@pytest.mark.parametrize("option", [{"symmetrize": "average"}, {"skip": -1}, {"chr_set": 0}, {"threads": 0}], ids=str)
def test_every_job_checks_its_options_for_reading(job, option):
    with pytest.raises(oocpi.InputError, match=f"^{next(iter(option))} (cannot|must) be"):
        job(spiked(20), **option)
