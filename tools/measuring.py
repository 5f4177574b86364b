"""What the benchmarks share: whole processes timed from outside, starting with nothing cached."""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oocpi.storage.files import sync_file

OOCPI = (sys.executable, "-m", "oocpi")
DAY = 86_400.0
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, threading, time
began = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
timer = threading.Timer(float(sys.argv[1]), child.kill)
timer.start()
code = child.wait()
timer.cancel()
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, usage.ru_maxrss * 1024, usage.ru_inblock * 512, usage.ru_oublock * 512)
sys.exit(code if time.perf_counter() - began < float(sys.argv[1]) else 0)
"""


@dataclass(frozen=True)
class Cost:
    """`read` is the bytes that the kernel fetched from the disk for the process, and `written` those sent to it."""

    seconds: float
    peak: int
    read: int
    printed: str
    written: int = 0
    code: int = 0
    complaint: str = ""

    @property
    def report(self) -> dict[str, Any]:
        return json.loads(self.printed)


def files_in(*paths: Path) -> list[Path]:
    return [file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]


def evict(*paths: Path) -> None:
    for file in files_in(*paths):
        sync_file(file, evict=True)


def oocpi_at(checkout: Path) -> tuple[str, ...]:
    """The command line of another checkout, such as that of the last release."""
    return ("env", f"PYTHONPATH={checkout.resolve()}", sys.executable, "-P", "-m", "oocpi")


def measure(*command: object, uncached: Sequence[Path] = (), codes: Sequence[int] = (0,), limit: float = DAY) -> Cost:
    """The process is stopped after `limit` seconds, which the cost then exceeds."""
    evict(*uncached)
    arguments = [sys.executable, "-S", "-c", _MEASURE, str(limit), *map(str, command)]
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode not in codes:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    printed, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, peak, read, written = last.split()
    return Cost(float(seconds), int(peak), int(read), printed, int(written), done.returncode, done.stderr)


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--quick", action="store_true", help="small sizes, to try the benchmark out")
    options.add_argument("--scratch", type=Path, default=Path.cwd(), help="a folder on the disk to be measured")
    return options


@contextlib.contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=parent) as folder:
        yield Path(folder)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def mebibytes(count: float) -> str:
    return f"{count / 2**20:.0f}"
