"""Matrices with known answers, and ways of running and judging a solve."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import oocpi

ROOT = Path(__file__).resolve().parent.parent
MIB = 2**20
COMMAND = [sys.executable, "-m", "oocpi"]
STORES = [(suffix, layout) for suffix in (".zarr", ".h5") for layout in ("rows", "columns")]


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    peak: int = 0

    @property
    def json(self):
        return json.loads(self.out)

    def expect(self, code, *phrases):
        """Assert the exit status, and that standard error has each of the phrases."""
        assert self.code == code, self.err
        for phrase in phrases:
            assert phrase in self.err
        return self


def environment(**changes):
    return os.environ | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in changes.items()}


# A child inherits its parent's peak in getrusage, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys
code = subprocess.run(sys.argv[1:]).returncode
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit, file=sys.stderr)
sys.exit(code)
"""


def run_process(*arguments, env=None, **options):
    """Run the command line as a process of its own, and measure its peak memory from outside."""
    command = [sys.executable, "-S", "-c", _MEASURE, *COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment(**env or {}), timeout=240, **options)
    err, _, peak = done.stderr.rstrip().rpartition("\n")
    assert "Traceback" not in err, err
    return Outcome(done.returncode, done.stdout, err, int(peak))


def planted(values, seed=0):
    """An exactly symmetric matrix with these eigenvalues and random eigenvectors."""
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2


def spiked(rows, spikes=(1.0,), bulk=0.5, seed=0):
    return planted(np.append(spikes, np.random.default_rng(seed).uniform(-bulk, bulk, rows - len(spikes))), seed)


def graph(rows, degree=8, seed=0, weighted=False):
    """A connected random graph with uneven degrees."""
    rng = np.random.default_rng(seed)
    first = np.append(np.arange(1, rows), (rows * rng.random(rows * degree // 2) ** 2).astype(int))
    second = np.append(np.arange(rows - 1), rng.integers(0, rows, rows * degree // 2))
    lower = sp.tril(
        sp.coo_array((np.ones(len(first)), (np.maximum(first, second), np.minimum(first, second))), (rows, rows)), -1
    ).tocsr()
    lower.data = rng.uniform(0.5, 2, lower.nnz) if weighted else np.ones(lower.nnz)
    return (lower + lower.T).tocsr()


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def wanted_values(matrix, k=1, which="LM"):
    """By LAPACK, best first, with the positive value first in a tie."""
    values = np.linalg.eigvalsh(dense(matrix).astype(float))
    merit = {"LM": np.abs(values) + 1e-13 * np.abs(values).max() * (values > 0), "LA": values, "SA": -values}[which]
    return values[np.argsort(-merit, kind="stable")[:k]]


def true_residuals(matrix, result):
    vectors = result.eigenvectors
    return np.linalg.norm(matrix @ vectors - vectors * result.eigenvalues, axis=0)


def assert_solved(matrix, result, which="LM", tol=1e-8):
    """The pairs are the wanted ones, orthonormal and converged, and their residuals are the true ones."""
    k, matrix = len(result.eigenvalues), dense(matrix).astype(float)
    norm = np.abs(wanted_values(matrix)[0])
    assert result.converged, result.reason
    np.testing.assert_allclose(result.eigenvalues, wanted_values(matrix, k, which), rtol=tol, atol=1e-13 * norm)
    np.testing.assert_allclose(result.eigenvectors.T @ result.eigenvectors, np.eye(k), atol=1e-10)
    residuals, sizes = true_residuals(matrix, result), np.abs(result.eigenvalues)
    assert np.all(residuals <= 1.01 * tol * sizes + 3e-14 * norm), (residuals, sizes)
    scales = np.where(sizes > 2e-14 * norm, sizes, norm)
    np.testing.assert_allclose(result.residuals * scales, residuals, rtol=0.02, atol=2e-14 * norm)
    # Of largest entries that tie to within the error, the first is the positive one, and may be the smaller.
    assert np.all(result.eigenvectors.max(axis=0) >= -0.95 * result.eigenvectors.min(axis=0))


def make_store(source, path, **options):
    oocpi.convert(source, path, **options).close()
    return path


def loaded(source, folder, **options):
    """What a source becomes in a store: (the matrix, its labels, the notes)."""
    events = []
    with oocpi.convert(source, folder / "loaded.h5", force=True, listener=events.append, **options) as matrix:
        labels = matrix.labels and list(matrix.labels)
    oocpi.export(folder / "loaded.h5", folder / "loaded.npy", force=True)
    return np.load(folder / "loaded.npy"), labels, " | ".join(e.text for e in events if isinstance(e, oocpi.Note))


def smallest_budget(source, **options):
    """The least `memory` that `solve` accepts."""
    budget = 1
    while True:
        try:
            oocpi.plan(source, memory=budget, **options)
            return budget
        except oocpi.BudgetError as error:
            budget = error.needed


def hide_kernel_files(monkeypatch):
    """As on a system without /proc and /sys, for code that asks before it reads."""
    access = os.access

    def hiding(path, *arguments, **keywords):
        return not str(path).startswith(("/proc/", "/sys/")) and access(path, *arguments, **keywords)

    monkeypatch.setattr(os, "access", hiding)


def leftovers(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.name.startswith("."))


def start_process(*arguments, prelude="", env=None, **options):
    """Start the command line, after running the Python code `prelude` in its process."""
    command = [sys.executable, "-c", f"{prelude}\nfrom oocpi.cli import main\nmain()", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(**env or {}), **pipes, **options)


def finish(process):
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    assert "Traceback" not in err, err
    return Outcome(process.returncode, out, err)


def wait_until(condition, seconds=60):
    limit = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < limit, "waited too long"
        time.sleep(0.005)


def mesh(side):
    """A grid graph, whose tiny gap makes every method slow."""
    path = sp.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sp.kronsum(path, path).tocsr()
