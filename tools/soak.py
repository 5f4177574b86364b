"""Random kills and random corruptions, with real processes and real files.

It exits with 1 after a wrong answer, a traceback, a crash, a hang or a lost store.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import signal
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from measuring import files_in, scratch

import oocpi
import oocpi.engine.checkpoint
from oocpi.cli import main as command_line

_METHODS = (("--method", "davidson"), ("--method", "switch", "--fraction", 0.3))


class Failure(Exception):
    """A guarantee was broken."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise Failure(what)


@dataclass(frozen=True)
class Ending:
    code: int
    printed: str
    seconds: float


def _child(folder: Path, command: tuple[object, ...]) -> None:
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    sys.argv = ["oocpi", *map(str, command)]
    # Saves so frequent that many a kill lands in one.
    oocpi.engine.checkpoint.MIN_INTERVAL, oocpi.engine.checkpoint._SPACING = 0.0, 2
    command_line()


def run(folder: Path, *command: object, kill: tuple[float, int] | None = None) -> Ending:
    """The process is forked from this one, so that a kill falls within the job and not in Python's imports."""
    process = multiprocessing.get_context("fork").Process(target=_child, args=(folder, command))
    began = time.perf_counter()
    process.start()
    if kill:
        process.join(0.01 + kill[0])
        if process.is_alive():
            os.kill(process.pid, kill[1])
    process.join(60)
    hung = process.is_alive()
    process.kill()
    errors = (folder / "err").read_text()
    require(not hung and "Traceback" not in errors, f"{command} {'hung' if hung else 'failed'}:\n{errors}")
    require(kill or process.exitcode in (0, 1), f"{command} ended with {process.exitcode}:\n{errors}")
    return Ending(process.exitcode, (folder / "out").read_text(), time.perf_counter() - began)


def make_sources(folder: Path) -> dict[Path, float]:
    """Two dense and two sparse files, and their dominant eigenvalues by LAPACK."""
    sources = {}
    for seed in range(2):
        rng = np.random.default_rng(seed)
        half, edges = rng.normal(0.1, size=(600, 600)), sp.random_array((1500, 1500), density=0.03, rng=rng)
        np.save(folder / f"{seed}.npy", half + half.T)
        scipy.io.mmwrite(folder / f"{seed}.mtx", edges + edges.T)
        for suffix, matrix in ((".npy", half + half.T), (".mtx", (edges + edges.T).toarray())):
            sources[folder / f"{seed}{suffix}"] = float(np.linalg.eigvalsh(matrix)[-1])
    return sources


def is_near(value: float, *expected: float) -> bool:
    return any(abs(value - other) < 1e-9 * other for other in expected)


class Soak:
    def __init__(self, folder: Path, seed: int) -> None:
        self.folder, self.rng, self.sources = folder, np.random.default_rng(seed), make_sources(folder)
        self.stores = {
            source.with_name(source.name + suffix): source for source in self.sources for suffix in (".zarr", ".h5")
        }
        for store, source in self.stores.items():
            oocpi.convert(source, store, block_rows=40).close()
            oocpi.solve(store)

    def fresh_copy(self) -> tuple[Path, float]:
        original = self.rng.choice(list(self.stores))
        shutil.rmtree(self.folder / "trial", ignore_errors=True)
        (self.folder / "trial").mkdir()
        copy = self.folder / "trial" / f"store{original.suffix}"
        (shutil.copytree if original.is_dir() else shutil.copy)(original, copy)
        return copy, self.sources[self.stores[original]]

    def kill(self, command: tuple[object, ...], seconds: float) -> bool:
        number = self.rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
        ending = run(self.folder, *command, kill=(self.rng.uniform(0, seconds), number))
        require(ending.code in (0, 130, -number), f"{command} ended with {ending.code} on signal {number}")
        return ending.code != 0

    def kill_conversion(self) -> str:
        (store, old), source = self.fresh_copy(), self.rng.choice(list(self.sources))
        replacing, flags = self.rng.random() < 0.7, ("--force", "--block-rows", 40)
        seconds = run(self.folder, "convert", source, store.with_stem("timed"), *flags).seconds
        store = store if replacing else store.with_stem("new")
        killed = self.kill(("convert", source, store, *flags), seconds)
        if replacing or store.exists():
            require(oocpi.verify(store) == [], "a damaged store was left")
            allowed = (self.sources[source], *[old] * (replacing and killed))
            require(is_near(oocpi.solve(store).eigenvalues[0], *allowed), "the store holds another matrix")
        oocpi.convert(np.eye(2), store, force=True).close()
        require(not list(store.parent.glob(".*")), "the next run did not clean up")
        return "conversion killed" if killed else "finished before the kill"

    def kill_solve(self) -> str:
        (store, value), method = self.fresh_copy(), _METHODS[self.rng.integers(len(_METHODS))]
        output, checkpoint = store.with_name("pairs.npy"), store.with_name("run")
        command = ("solve", store, *method, "--json", "-o", output, "--checkpoint", checkpoint)
        whole, expected = run(self.folder, *command), output.read_bytes()
        checkpoint.unlink()
        killed = self.kill(command, whole.seconds)
        resumed = run(self.folder, *command)
        require(resumed.code == 0 and is_near(json.loads(resumed.printed)["eigenvalues"][0], value), "a wrong answer")
        require(output.read_bytes() == expected, "the resumed run differs from the uninterrupted one")
        return "solve killed" if killed else "finished before the kill"

    def corrupt(self) -> str:
        (store, value), rng = self.fresh_copy(), self.rng
        files = files_in(store)
        file, other = rng.choice(files), rng.choice(files)
        data = bytearray(file.read_bytes())
        # A file's structure is mostly at its two ends.
        place = int(rng.integers(len(data)) // rng.choice([1, 1, 300]) * rng.choice([1, -1])) % len(data)
        harm = rng.choice(
            ["flip", "flip", "flip", "overwrite", "truncate", "remove" if store.is_dir() else "flip", "swap"]
        )
        if harm == "flip":
            data[place] ^= 1 << int(rng.integers(8))
        elif harm == "overwrite":
            data[place : place + 512] = rng.choice([0, 255], 1).astype(np.uint8).tobytes() * len(
                data[place : place + 512]
            )
        elif harm == "truncate":
            del data[place:]
        elif harm == "swap" and file != other:
            data, _ = other.read_bytes(), other.write_bytes(data)
        elif harm == "swap":
            data[place : place + 8192] = data[place + 4096 : place + 8192] + data[place : place + 4096]
        file.unlink() if harm == "remove" else file.write_bytes(data)
        solved, verified = run(self.folder, "solve", store, "--json"), run(self.folder, "verify", store)
        where = f"{harm} at byte {place} of {file.relative_to(store.parent)}"
        if solved.code == 0:
            require(is_near(json.loads(solved.printed)["eigenvalues"][0], value), f"a wrong answer after a {where}")
            return "corruption harmless" if verified.code == 0 else "corruption beside the solve, found by verify"
        require(verified.code == 1, f"verify missed a {where}")
        return "corruption refused"


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--kills", type=int, default=200, help="processes to stop before they finish")
    options.add_argument("--corruptions", type=int, default=500)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--scratch", type=Path, default=Path.cwd())
    given, counts = options.parse_args(), Counter[str]()
    with scratch(given.scratch) as folder:
        soak = Soak(folder, given.seed)
        for goal, trials in (
            (given.kills, (soak.kill_conversion, soak.kill_solve)),
            (given.corruptions, (soak.corrupt,)),
        ):
            while goal:
                try:
                    outcome = trials[goal % len(trials)]()
                except (Failure, oocpi.OocpiError) as failure:
                    print(f"FAILED: {failure}", flush=True)
                    outcome = "FAILED"
                counts[outcome] += 1
                goal -= outcome != "finished before the kill"
    for outcome, count in sorted(counts.items()):
        print(f"{count:5} {outcome}")
    return int("FAILED" in counts)


if __name__ == "__main__":
    sys.exit(main())
