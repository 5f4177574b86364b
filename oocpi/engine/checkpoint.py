"""A run's state on disk: an uncompressed .npz file, with no pickle. docs/store-format.md describes it."""

import contextlib
import dataclasses
import json
import math
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Floats, bytes_of, raw_bytes
from ..core.errors import OocpiError, StoreError
from ..core.sizes import MIB
from ..loaders.writing import write_member
from ..operators.protocols import Counters
from ..planning.protocols import Configuration, SavedConfiguration
from ..storage.files import create_file, sync_file
from ..storage.staging import require_space, staged_file
from .migration import migrated
from .runs import Run, Snapshot

CHECKPOINT_VERSION = 3
_HEADER = "oocpi-checkpoint.json"
# Saves are at least this many seconds apart, and this many times as far apart as one takes.
MIN_INTERVAL, _SPACING = 5.0, 40


class Checkpoint:
    """`signature` names what must be the same for a run to be resumed: the matrix, the method, the seed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self.signature: dict[str, Any] = {}
        self.configuration: Configuration | None = None
        self._header: dict[str, Any] | None = None
        self._due = time.monotonic() + MIN_INTERVAL
        if os.path.lexists(self.path):
            self._header = self._read_header()
            self.configuration = SavedConfiguration(saved=self._header["plan"])

    @contextlib.contextmanager
    def _reading(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except (OocpiError, MemoryError):
            raise
        except Exception as error:  # zipfile and NumPy's header parser raise many types
            raise StoreError(
                f"{self.path} is not an oocpi checkpoint, or is damaged ({error}); "
                "remove it to start afresh, or name another file"
            ) from error

    def _read_header(self) -> dict[str, Any]:
        with self._reading() as archive:
            header: dict[str, Any] = json.loads(archive.read(_HEADER))
            if header["version"] > CHECKPOINT_VERSION:
                raise StoreError(f"{self.path} has checkpoint format {header['version']}; upgrade oocpi to resume it")
            return migrated(header)

    def require_same(self, signature: dict[str, Any]) -> None:
        """Add to the signature, and refuse a saved run that differs in it."""
        self.signature |= json.loads(json.dumps(signature))
        for name, value in self.signature.items():
            if self._header and (saved := self._header["signature"].get(name)) != value:
                difference = "another matrix" if name == "matrix" else f"a run with {name} {saved}, not {value}"
                raise StoreError(f"the checkpoint {self.path} is from {difference}; remove it, or name another file")

    def require_room(self, size: int, scratch: Path, scratch_bytes: int) -> None:
        """Refuse now a disk that cannot hold a save of `size` bytes beside the one before it and the scratch files."""
        target = Path(os.path.realpath(self.path))
        is_same_disk = target.parent.stat().st_dev == scratch.stat().st_dev
        present = target.stat().st_size if self._header else 0
        require_space(target.parent, 2 * size - present + scratch_bytes * is_same_disk)

    def resume(self, run: Run, counters: Counters) -> bool:
        if self._header is None:
            return False
        with self._reading() as archive:
            arrays = {name: _Saved(archive, member) for name, member in self._header["arrays"].items()}
            run.restore(self._header["state"] | arrays)
        if self._header["plan"].get("scratch_bytes"):
            with contextlib.suppress(OSError):
                sync_file(self.path, evict=True)
        surveyed = counters.bytes_read
        vars(counters).update(self._header["counters"])
        counters.bytes_read += surveyed
        return True

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, snapshot: Snapshot, counters: Counters) -> None:
        assert self.configuration
        began = time.monotonic()
        arrays = {name: value for name, value in snapshot.items() if isinstance(value, np.ndarray) or callable(value)}
        header = {
            "version": CHECKPOINT_VERSION,
            "signature": self.signature,
            "plan": self.configuration.settings(),
            "counters": dataclasses.asdict(counters),
            "arrays": list(arrays),
            "state": {name: value for name, value in snapshot.items() if name not in arrays},
        }
        with staged_file(self.path) as staged, create_file(staged) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, default=lambda number: number.item()))
            for name, array in arrays.items():
                write_member(archive, name, np.asarray(array() if callable(array) else array, np.float64))
        self._due = time.monotonic() + max(MIN_INTERVAL, _SPACING * (time.monotonic() - began))


class _Saved:
    """An array in a checkpoint. It is read straight into its place, so that it is never held twice."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name

    def load(self, out: Floats | None = None) -> Floats:
        with self._archive.open(f"{self._name}.npy") as member:
            np.lib.format.read_magic(member)
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
            size = self._archive.getinfo(f"{self._name}.npy").file_size - member.tell()
            if dtype != np.float64 or bytes_of(math.prod(shape)) != size or (out is not None and out.shape != shape):
                raise ValueError(f"'{self._name}' has the wrong type or shape")
            array = np.empty(shape, order="F" if fortran_order else "C") if out is None else out
            data = raw_bytes(array.T if fortran_order else array)
            for first in range(0, len(data), MIB):
                data[first : first + MIB] = np.frombuffer(member.read(MIB), np.uint8)
            # zipfile compares the CRC when it reaches a member's end.
            member.read(1)
        return array
