"""Short runs of the tools whose results do not depend on timing."""

import json
import re
import subprocess
import sys

import mpmath
import numpy as np
import pytest

from tests.support import ROOT, environment


def tool(name, *arguments, code=0):
    command = [sys.executable, ROOT / "tools" / name, *map(str, arguments)]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_reproduction_keeps_the_papers_ranking(tmp_path):
    pytest.importorskip("matplotlib")
    last_row = tool("reproduce.py", tmp_path, "--runs", 1).strip().splitlines()[-1]
    asynchronous, exponential, _, average = map(int, re.findall(r"(\d+)/\d+/", last_row))
    assert average < exponential < asynchronous
    assert len(list(tmp_path.glob("*.png"))) == 7


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks a process that has threads")
def test_a_short_soak(tmp_path):
    printed = tool("soak.py", "--kills", 4, "--corruptions", 12, "--on-disk", 3, "--scratch", tmp_path)
    assert "corruption refused" in printed
    assert "run on disk killed" in printed


@pytest.mark.slow
def test_a_slice_of_the_differential_check():
    assert int(re.search(r"(\d+) right", tool("differential.py", "--count", 130))[1]) > 120


@pytest.mark.slow
def test_a_slice_of_the_graded_problems():
    assert int(re.search(r"(\d+) right", tool("differential.py", "--graded", "--count", 95))[1]) > 80


@pytest.mark.slow
def test_a_changed_result_is_told_from_a_changed_plan(tmp_path):
    chosen, saved = ("--match", "solve: tiny,"), tmp_path / "digests.json"
    assert "2 problems: 2 same" in tool("same_results.py", *chosen, "--against", ROOT, "--save", saved)
    first, second = (digests := json.loads(saved.read_text())).values()
    first["result"]["eigenvectors"], second["plan"]["basis"] = "other bits", -1
    saved.write_text(json.dumps(digests))
    assert "0 same, 1 differ, 1 with another plan" in tool("same_results.py", *chosen, "--against", saved, code=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*sorted(path.stem for path in ROOT.glob("tools/benchmark*.py")), "passes"])
def test_a_benchmark_starts(name):
    assert "--quick" in tool(f"{name}.py", "--help")


def test_the_exact_values_are_mpmaths(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    import exact

    grades = np.logspace(0, 40, 6)
    data = np.random.default_rng(0).normal(size=(6, 6)) * grades
    matrix = data * grades[:, None] + (data * grades[:, None]).T
    with exact.enough_digits(matrix, 2), mpmath.workdps(200):
        values = mpmath.eigsy(mpmath.matrix(matrix.tolist()), eigvals_only=True)
        np.testing.assert_allclose(exact.eigenvalues(exact.decimals(matrix), range(6)), [*map(float, values)], 1e-15)
        values = mpmath.svd_r(mpmath.matrix(data.tolist()), compute_uv=False)
        np.testing.assert_allclose(exact.singular_values(exact.decimals(data), 6), [*map(float, values)], 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [[8247], [20591, "--graded"]], ids=["bounds in a cluster", "a stall among zeros"])
def test_problems_that_once_went_wrong(arguments):
    assert tool("differential.py", "--seeds", *arguments).strip() == "1 right"


@pytest.mark.slow
def test_searches_that_find_one_vector_twice_do_not_break_the_polish():
    assert tool("differential.py", "--graded", "--seeds", 32721).strip().endswith(("1 imprecise", "1 right"))


@pytest.mark.slow
def test_a_slice_of_the_differential_check_of_directed_graphs():
    printed = tool("differential_directed.py", "--cases", 18)
    assert all(re.search(rf"{job} +periodic +converged", printed) for job in ("pagerank", "stationary", "general"))
