"""Random kills, corruptions and failures of scratch files, with real processes and real files. Linux only.

It exits with 1 after a wrong answer, a traceback, a crash, a hang or a lost store.
"""

import argparse
import contextlib
import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
import zarr
from measuring import files_in, scratch

import oocpi
import oocpi.engine.checkpoint
from oocpi.cli import main as command_line
from oocpi.core.budget import Budget
from oocpi.solvers.default.configuration import Tuning, tuned
from oocpi.sources.gram_plan import FinalPass
from oocpi.storage.store import Store

_METHODS = (("--method", "davidson"), ("--method", "switch", "--fraction", 0.3))
_ON_DISK = (("solve", {"which": "LA"}), ("solve", {"transform": "normalize"}), ("svd", {}))
_TOO_LATE = "finished before the kill"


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
    errors: str


def _child(folder: Path, command: tuple[object, ...]) -> None:
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    sys.argv = ["oocpi", *map(str, command)]
    # Saves so frequent that many a kill lands in one.
    oocpi.engine.checkpoint.MIN_INTERVAL, oocpi.engine.checkpoint._SPACING = 0.0, 2
    if "--scratch" in command:
        # A matrix whose basis could not fit any budget would take too long for hundreds of trials.
        FinalPass.within = lambda extent, count, size, threads: FinalPass(extent, count, 1, False, False, False)
    with tuned(Tuning(on_disk="always" if "--scratch" in command else "if needed")):
        command_line()


def run(folder: Path, *command: object, harm: tuple[float, Callable[[int], object]] | None = None) -> Ending:
    """`harm` is a delay, and what is then done to the process, given its id.

    The process is forked from this one, so that the harm falls within the job and not in Python's imports.
    """
    process = multiprocessing.get_context("fork").Process(target=_child, args=(folder, command))
    began = time.perf_counter()
    process.start()
    if harm:
        process.join(0.01 + harm[0])
        if process.is_alive():
            harm[1](process.pid)
    process.join(60)
    hung = process.is_alive()
    process.kill()
    errors = (folder / "err").read_text()
    require(not hung and "Traceback" not in errors, f"{command} {'hung' if hung else 'failed'}:\n{errors}")
    require(harm or process.exitcode in (0, 1), f"{command} ended with {process.exitcode}:\n{errors}")
    return Ending(process.exitcode, (folder / "out").read_text(), time.perf_counter() - began, errors)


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


def remove_levels(path: Path) -> None:
    """Make a dense store one of format 1."""
    with Store(path) as store:
        manifest = store.manifest.without_levels().to_json()
    with contextlib.nullcontext(zarr.open_group(path)) if path.is_dir() else h5py.File(path, "r+") as root:
        del root["layers"], root["layer_checksums"]
        root.attrs["oocpi"] = manifest


def nothing_resident() -> contextlib.AbstractContextManager[object]:
    """Plan as for a matrix far larger than memory, which takes products from its levels if it has any."""
    return mock.patch.object(Budget, "spare", return_value=0)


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
            with nothing_resident():
                oocpi.solve(store)

    def fresh_copy(self, source_suffix: str = "") -> tuple[Path, float]:
        original = self.rng.choice([store for store in self.stores if store.stem.endswith(source_suffix)])
        shutil.rmtree(self.folder / "trial", ignore_errors=True)
        (self.folder / "trial").mkdir()
        copy = self.folder / "trial" / f"store{original.suffix}"
        (shutil.copytree if original.is_dir() else shutil.copy)(original, copy)
        return copy, self.sources[self.stores[original]]

    def kill(self, command: tuple[object, ...], seconds: float) -> bool:
        number = self.rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
        ending = run(self.folder, *command, harm=(self.rng.uniform(0, seconds), lambda pid: os.kill(pid, number)))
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
        return "conversion killed" if killed else _TOO_LATE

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
        return "solve killed" if killed else _TOO_LATE

    def kill_upgrade(self) -> str:
        store, value = self.fresh_copy(".npy")
        remove_levels(store)
        timed = (shutil.copytree if store.is_dir() else shutil.copy)(store, store.with_stem("timed"))
        oocpi.solve(store, checkpoint=store.with_name("run"), max_passes=1)
        killed = self.kill(("upgrade", store), run(self.folder, "upgrade", timed).seconds)
        require(oocpi.verify(store) == [], "an upgrade left a damaged store")
        require(run(self.folder, "upgrade", store).code == 0 and oocpi.verify(store) == [], "a second upgrade failed")
        for checkpoint in (store.with_name("run"), None):
            require(is_near(oocpi.solve(store, checkpoint=checkpoint).eigenvalues[0], value), "a wrong answer")
        require(not list(store.parent.glob(".*")), "the next run did not clean up")
        return "upgrade killed" if killed else _TOO_LATE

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


class ScratchSoak:
    """Jobs whose vectors are on disk. Whatever befalls one, it or the run after it must give the same bytes."""

    def __init__(self, soak: Soak) -> None:
        self.soak, self.rng, self.trial = soak, soak.rng, soak.folder / "on-disk"
        self.scratch, self.output, self.checkpoint = (self.trial / name for name in ("scratch", "out.csv", "run"))
        source, store = soak.folder / "graph.edges", soak.folder / "graph.h5"
        pairs = (6000 * self.rng.random((40_000, 2)) ** 3).astype(int)
        np.savetxt(source, 3 * pairs, "%d")
        oocpi.convert(source, store, listener=lambda event: None).close()
        flags = (store, "-k", 3, "--json", "--scratch", self.scratch, "-o", self.output)
        self.jobs: dict[tuple[object, ...], tuple[float, bytes]] = {}
        for job, keywords in _ON_DISK:
            command = (job, *flags, *(f"--{name}={value}" for name, value in keywords.items()))
            # This run in memory also loads the kernels, for the forked ones.
            ample = getattr(oocpi, job)(store, k=3, listener=lambda event: None, **keywords).to_dict()
            name = "eigenvalues" if job == "solve" else "singular_values"
            self.clear()
            whole = run(soak.folder, *command)
            require(np.allclose(json.loads(whole.printed)[name], ample[name], 1e-8), f"{command} differs on disk")
            self.jobs[command] = whole.seconds, self.output.read_bytes()

    def clear(self) -> None:
        shutil.rmtree(self.trial, ignore_errors=True)
        self.scratch.mkdir(parents=True)

    def draw(self) -> tuple[tuple[object, ...], float, bytes]:
        self.clear()
        command = list(self.jobs)[self.rng.integers(len(self.jobs))]
        return command + ("--checkpoint", self.checkpoint) * int(self.rng.random() < 0.6), *self.jobs[command]

    def recover(self, command: tuple[object, ...], expected: bytes) -> None:
        require(run(self.soak.folder, *command).code == 0, f"{command} did not recover")
        require(self.output.read_bytes() == expected, f"{command} gave another answer when it was run again")
        left = {path.name for path in self.trial.rglob("*")} - {"scratch", "out.csv", "run"}
        require(not left, f"{command} left {left}")

    def kill(self) -> str:
        command, seconds, expected = self.draw()
        killed = self.soak.kill(command, seconds)
        self.recover(command, expected)
        return "run on disk killed" if killed else _TOO_LATE

    def _harm(self, what: str, harm: Callable[[int], object], messages: tuple[str, ...]) -> str:
        command, seconds, expected = self.draw()
        ending = run(self.soak.folder, *command, harm=(self.rng.uniform(0, seconds), harm))
        if ending.code == 0:
            require(self.output.read_bytes() == expected, f"a wrong answer from {command} after a {what}")
            return f"{what} harmless"
        is_explained = ending.code == 1 and any(message in ending.errors for message in messages)
        require(is_explained, f"{command} ended with {ending.code} after a {what}:\n{ending.errors}")
        require(not self.output.exists(), f"{command} left an output after a {what}")
        self.recover(command, expected)
        return f"{what} refused"

    def fill_disk(self) -> str:
        """A limit on the size of files makes every write beyond it fail, even within space that was reserved."""
        size = int(2 ** self.rng.uniform(12, 21))

        def limit(process: int) -> None:
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(process, resource.RLIMIT_FSIZE, (size, size))

        return self._harm("full disk", limit, ("make room there", "is full"))

    def damage(self) -> str:
        def spoil(process: int) -> None:
            # The files have no names, so they are reached through the process, which may close them at any time.
            with contextlib.suppress(OSError):
                links = Path(f"/proc/{process}/fd").iterdir()
                files = [link for link in links if link.readlink().parent == self.scratch.resolve()]
                if files:
                    self._spoil(files[self.rng.integers(len(files))])

        return self._harm("damaged scratch file", spoil, ("a scratch file in",))

    def _spoil(self, path: Path) -> None:
        with open(path, "r+b", buffering=0) as file:
            place, kind = int(self.rng.integers(path.stat().st_size + 1)), self.rng.integers(4)
            if kind == 0:
                file.truncate(place)
            else:
                file.seek(place)
                file.write(self.rng.bytes(64**kind // 64))
            os.fsync(file.fileno())


def main() -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--kills", type=int, default=200, help="processes to stop before they finish")
    options.add_argument("--corruptions", type=int, default=500)
    options.add_argument("--on-disk", type=int, default=90, help="kills, full disks and damage, with vectors on disk")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--scratch", type=Path, default=Path.cwd())
    given, counts = options.parse_args(), Counter[str]()
    with scratch(given.scratch) as folder:
        soak = Soak(folder, given.seed)
        on_disk = ScratchSoak(soak)
        for remaining, trials in (
            (given.kills, (soak.kill_conversion, soak.kill_solve, soak.kill_upgrade)),
            (given.corruptions, (soak.corrupt,)),
            (given.on_disk, (on_disk.kill, on_disk.fill_disk, on_disk.damage)),
        ):
            while remaining:
                trial = trials[remaining % len(trials)]
                try:
                    with (
                        nothing_resident()
                        if trial.__self__ is soak and soak.rng.random() < 0.5
                        else contextlib.nullcontext()
                    ):
                        outcome = trial()
                except (Failure, oocpi.OocpiError) as failure:
                    print(f"FAILED: {failure}", flush=True)
                    outcome = "FAILED"
                counts[outcome] += 1
                remaining -= outcome != _TOO_LATE
    for outcome, count in sorted(counts.items()):
        print(f"{count:5} {outcome}")
    return int("FAILED" in counts)


if __name__ == "__main__":
    sys.exit(main())
