"""Kernels that come from the disk are those of the code in hand, whatever happened to the cache."""

import resource
import subprocess
import sys

import numpy as np
import pytest

from oocpi.core.fingerprints import fingerprint
from tests.loaders.files import mtx_text
from tests.support import environment, run_process, spiked

HELPERS = """
import numba.extending, numpy
from oocpi.core.compiled import compiled

CONSTANT, ATTRIBUTE, TABLE = {constant}, {attribute}, numpy.append(numpy.zeros(2000), {table})

@compiled
def callee(x, default={default}):
    return x + {callee} + default

@numba.extending.intrinsic
def native(context):
    return numba.int64(), lambda context, builder, signature, arguments: context.get_constant(numba.int64, {native})

def overloaded(): ...

@numba.extending.overload(overloaded)
def implementation():
    return lambda: {overloaded}
"""
KERNELS = """
import helpers
from helpers import CONSTANT, TABLE, callee, native, overloaded
from oocpi.core.compiled import compiled

@compiled
def kernel(x):
    return callee(x) + CONSTANT + helpers.ATTRIBUTE + TABLE[-1] + native() + overloaded() + {own}

def adding(amount):
    return compiled(lambda x: x + amount)
"""
TERMS = dict.fromkeys(("own", "constant", "attribute", "table", "default", "callee", "native", "overloaded"), 0)


def write(folder, **terms):
    (folder / "helpers.py").write_text(HELPERS.format(**TERMS | terms))
    (folder / "kernels.py").write_text(KERNELS.format(**TERMS | terms))


def run(folder, code="print(kernel(1), len(kernel.stats.cache_hits))", **options):
    command = [sys.executable, "-B", "-c", f"from kernels import *\n{code}"]
    env = environment(NUMBA_CACHE_DIR=folder / "cache")
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()]


@pytest.mark.slow
def test_a_failed_write_does_not_bring_back_the_old_kernel(tmp_path):
    write(tmp_path, own=1)
    assert run(tmp_path) == [2, 0]
    write(tmp_path, own=100)
    assert run(tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))) == [101, 0]
    assert not list(tmp_path.rglob("*.tmp"))
    assert run(tmp_path) == [101, 0]
    assert run(tmp_path) == [101, 1]


@pytest.mark.slow
def test_a_process_that_outlives_an_edit_does_not_pass_its_kernel_on(tmp_path):
    write(tmp_path)
    edited = HELPERS.format(**TERMS | {"callee": 7})
    assert run(tmp_path, f"open('helpers.py', 'w').write({edited!r}); print(kernel(1))") == [1]
    assert run(tmp_path) == [8, 0]


def test_files_that_are_swapped_or_damaged_are_compiled_anew(tmp_path):
    write(tmp_path)
    code = "print(adding(1)(1), adding(1)(0.5), adding(2)(1))"
    assert run(tmp_path, code) == [2, 1.5, 3]
    files = sorted(tmp_path.rglob("*.nbc"))
    first, second, third = (file.read_bytes() for file in files)
    for file, content in zip(files, (second, first, third[:-99] + bytes(99)), strict=True):
        file.write_bytes(content)
    assert run(tmp_path, code) == [2, 1.5, 3]


def test_everything_that_a_kernel_draws_on_changes_its_fingerprint(monkeypatch):
    def digest(**terms):
        for name, text in (("helpers", HELPERS), ("kernels", KERNELS)):
            monkeypatch.setitem(sys.modules, name, module := type(sys)(name))
            exec(text.format(**TERMS | terms), vars(module))
        return fingerprint(module.kernel)

    assert digest() == digest()
    assert len({digest(), *(digest(**{term: 1}) for term in TERMS)}) == 1 + len(TERMS)


@pytest.mark.slow
def test_a_solve_is_right_when_numba_is_told_not_to_compile(tmp_path):
    (tmp_path / "a.mtx").write_text(mtx_text(matrix := spiked(300)[:280, :280]))
    env = {"NUMBA_DISABLE_JIT": 1, "NUMBA_CACHE_DIR": tmp_path / "cache"}
    outcome = run_process("solve", tmp_path / "a.mtx", "--json", env=env)
    assert outcome.json["eigenvalues"] == pytest.approx(np.linalg.eigvalsh(matrix)[-1:])
