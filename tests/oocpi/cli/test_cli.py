"""The command line: what it prints, writes and exits with."""

import csv
import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

import oocpi
from tests.loaders.files import mtx_text
from tests.support import COMMAND, MIB, dense, environment, graph, leftovers, make_store, run_process, wanted_values

MATRIX = dense(graph(150))
LABELS = ["=HYPERLINK(1)", "+1+1", "@SUM(A1)", "-2+3", "[bold red]x[/]", "\x1b[2Jgone", "Zoë, J"]


@pytest.fixture
def source(tmp_path):
    (tmp_path / "réseau un.mtx").write_text(mtx_text(MATRIX))
    return tmp_path / "réseau un.mtx"


@pytest.mark.parametrize("name", ["un réseau.zarr", "un réseau.h5"])
def test_the_main_job(cli, source, tmp_path, name):
    store = tmp_path / name
    converted = cli("convert", source, store, "--layout", "columns")
    assert converted.code == 0, converted.err
    assert "150 rows" in converted.out
    assert "writing: 100%" in converted.err
    assert cli("info", store, "--json").json["layout"] == "columns"
    assert "is sound" in cli("verify", store).out
    assert "blocks per step" in cli("plan", store, "--method", "switch").out
    solved = cli("solve", store)
    values, vectors = np.linalg.eigh(MATRIX)
    top = np.abs(vectors[:, -1]).argmax()
    assert f"{values[-1]:.12g}" in solved.out
    assert f"{abs(vectors[top, -1]):+.6f}   row {top + 1}\n" in solved.out
    assert "residual" in solved.err
    assert cli("export", store, tmp_path / "back.npy").code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "back.npy"), MATRIX)


def test_json_is_one_object_and_a_temporary_store_is_removed(cli, source, tmp_path):
    report = cli("solve", source, "-k", 2, "--json", "--scratch", tmp_path).json
    fields = "eigenvalues residuals converged rows method steps passes bytes_read peak_memory seconds"
    assert set(fields.split()) <= set(report)
    assert (report["eigenvalues"], report["converged"]) == (pytest.approx(wanted_values(MATRIX, 2)), True)
    assert leftovers(tmp_path) == []


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--method average --fraction 0.1:0.3 --steps 5", 0, ""),
        ("--method switch --fraction 0.3 --schedule logistic:0.3,5 --shuffle", 0, ""),
        ("--memory 1M", 1, "smallest that works"),
        ("--fraction 0.2", 1, "for the partial methods"),
        ("--memory lots", 2, "not a size"),
        ("--method guess", 2, "guess"),
        ("--max-passes 2", 3, "raise --max-passes"),
        ("--method zero-fill --fraction 0.3", 3, "levelled off"),
    ],
)
def test_exit_status(cli, source, tmp_path, flags, code, words):
    outcome = cli("solve", source, *flags.split(), "-o", tmp_path / "out.npz")
    assert outcome.code == code, outcome.err
    assert words in outcome.err
    assert (tmp_path / "out.npz").exists() == (code in (0, 3)), outcome.err
    assert ("eigenvalue" in outcome.out) == (code in (0, 3)), outcome.out


READERS = {
    ".npz": lambda path: np.load(path)["eigenvectors"],
    ".npy": np.load,
    ".mtx": scipy.io.mmread,
    ".h5": lambda path: h5py.File(path)["eigenvectors"][:],
    ".csv": lambda path: np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:],
}


@pytest.mark.parametrize("suffix", READERS)
def test_each_output(cli, source, tmp_path, suffix):
    assert cli("solve", source, "-k", 3, "-o", tmp_path / f"out{suffix}").code == 0
    vectors = READERS[suffix](tmp_path / f"out{suffix}")
    np.testing.assert_allclose(MATRIX @ vectors, vectors * wanted_values(MATRIX, 3), atol=2e-7)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(3), atol=1e-12)


def test_an_earlier_result_serves_as_the_start(cli, source, tmp_path):
    cli("solve", source, "-o", tmp_path / "out.npz")
    report = cli("solve", source, "--start", tmp_path / "out.npz", "--method", "async", "--steps", 1, "--json").json
    assert report["residuals"][0] < 1e-8


def test_a_label_stays_text_everywhere(cli, tmp_path):
    with open(tmp_path / "a.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("source", "target"), *((a, b) for a in LABELS for b in LABELS[4:] if a != b)])
    for suffix in ("csv", "npz", "h5"):
        shown = cli("solve", tmp_path / "a.csv", "-o", tmp_path / f"out.{suffix}").out
    assert "[bold red]x[/]" in shown
    assert "\\x1b[2Jgone" in shown
    assert "\x1b" not in shown
    with open(tmp_path / "out.csv", encoding="utf-8") as file:
        cells = {row["label"] for row in csv.DictReader(file)}
    assert cells == {*(f"'{label}" for label in LABELS[:4]), LABELS[4], "\\x1b[2Jgone", LABELS[6]}
    with h5py.File(tmp_path / "out.h5") as file:
        assert set(np.load(tmp_path / "out.npz")["labels"]) == set(file["labels"].asstr()) == set(LABELS)


@pytest.mark.parametrize(
    ("flag", "name", "words"),
    [
        ("-o", "absent/out.npz", "does not exist"),
        ("-o", "out.xlsx", "must end in"),
        ("-o", "réseau un.mtx", "overwrite the source"),
        ("--plot", "absent/out.png", "does not exist"),
        ("--checkpoint", "absent/run.npz", "does not exist"),
    ],
)
def test_an_unwritable_output_is_found_before_the_solve(cli, source, tmp_path, flag, name, words):
    outcome = cli("solve", source, flag, tmp_path / name)
    assert outcome.code == 1, outcome.err
    assert outcome.out == ""
    assert words in outcome.err
    assert outcome.err.count("\n") == 1
    assert source.read_text() == mtx_text(MATRIX)


@pytest.mark.slow_unless(suffix=".npz")
@pytest.mark.parametrize("suffix", READERS)
def test_a_full_disk_keeps_the_earlier_output_and_still_prints_the_answer(source, tmp_path, suffix):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    store, output = make_store(source, tmp_path / "a.zarr"), tmp_path / f"out{suffix}"
    output.write_text("earlier")
    outcome = run_process("solve", store, "-k", 3, "-o", output, preexec_fn=limit)
    assert outcome.code == 1, outcome.err
    assert "is full" in outcome.err
    assert "eigenvalue 3" in outcome.out
    assert output.read_text() == "earlier"


def test_plots(cli, source, tmp_path):
    assert cli("solve", source, "--plot", tmp_path / "a.png").code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    result = oocpi.solve(MATRIX, method="switch", fraction=0.3)
    estimated, true = result.plot(tmp_path / "a.svg").lines
    assert len(estimated.get_xdata()) > 50
    assert true.get_ydata()[-1] == result.residuals[0]


def test_standard_input(source):
    outcome = run_process("solve", "-", "--json", input=source.read_text())
    assert outcome.json["eigenvalues"] == pytest.approx(wanted_values(MATRIX))


@pytest.mark.parametrize("command", ["", "solve", "convert"])
def test_help_has_examples_and_loads_nothing_heavy(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "oocpi", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, env=environment(), check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Example" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "scipy", "zarr", "h5py"}


def test_shell_completion():
    asked = environment(_OOCPI_COMPLETE="complete_bash", COMP_WORDS="oocpi solve --me", COMP_CWORD=2)
    assert subprocess.check_output(COMMAND, env=asked, text=True).split() == ["--memory", "--method"]


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar(source):
    reader, writer = os.openpty()
    with subprocess.Popen([*COMMAND, "solve", source], stderr=writer, env=environment(TERM="xterm", COLUMNS=120)):
        os.close(writer)
        shown = b""
        with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
            while part := os.read(reader, 4096):
                shown += part
    os.close(reader)
    assert all(word.encode() in shown for word in ("━", "residual", "/s", "left"))


def test_the_demo(tmp_path):
    outcome = run_process("demo", env={"TMPDIR": tmp_path})
    assert outcome.code == 0, outcome.err
    assert outcome.out.count(": yes.") == 3
    assert outcome.peak <= 384 * MIB
    assert "davidson" in outcome.out
    assert "switch" in outcome.out
    assert leftovers(tmp_path) == []
