"""An open store."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.core.errors import InputError, OocpiError, StoreError
from oocpi.core.mapped import gather
from oocpi.matrix.blocks import BlockReader
from oocpi.matrix.labels import Labels

from .backends import Container, backend_for_content
from .checksums import Damage, checksum, running_checksum, text_checksum
from .dense import DenseReader
from .files import buffer_sizes
from .manifest import LEVELLED_VERSION, Manifest
from .panels import PanelReader
from .quantised.copy import QuantisedReader
from .quantised.levels import LevelReader, level_readers
from .remote import is_url, reaching, storage_options
from .sparse import SparseReader
from .staging import remove_leftovers
from .writer import TABLE_CHUNK

_NAME_TABLES = ("labels", "column_labels", "families", "alleles")
REMEDY = "convert the source again, or restore the store from a copy"


class NotAStore(StoreError):
    """The path holds no oocpi manifest."""


@contextlib.contextmanager
def naming_damage(path: str, where: str = "") -> Iterator[None]:
    """Turn whatever goes wrong in reading a store into an error that names it.

    zarr and h5py answer damaged metadata with almost any exception type.
    """
    try:
        with reaching(path):
            yield
    except (OocpiError, MemoryError):
        raise
    except PermissionError as error:
        raise StoreError(f"{path} cannot be read: permission denied on {error.filename}") from error
    except Exception as error:
        if isinstance(error, FileNotFoundError) and error.filename:
            cause = f"the file {'/'.join(Path(error.filename).parts[-2:])} is missing"
        elif isinstance(error, Damage | EOFError):
            cause = str(error)
        else:
            cause = f"it cannot be decoded ({type(error).__name__}: {error})"
        raise DamagedStore(path, f"{where}: {cause}" if where else cause) from error


class DamagedStore(StoreError):
    def __init__(self, path: str, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path} is damaged: {self.problem}; {REMEDY}"


class Store:
    """A converted matrix, open for reading. Close it, or use it in a `with` block.

    A general store is refused unless the caller says, with `general`, that it can read one.
    """

    def __init__(self, path: str | os.PathLike[str], general: bool = False) -> None:
        self.path = path = os.fspath(path)
        if is_url(path):
            storage_options(path)
            self.path = path = path.rstrip("/")
        elif not os.path.exists(path):
            # A conversion that was killed while it replaced this store may have left it in its work folder.
            remove_leftovers(Path(os.path.realpath(path)).parent)
            if not os.path.exists(path):
                raise NotAStore(f"{path} does not exist; check the name")
        unknown = NotAStore(f"{path} is not an oocpi store; check the name, or make one with `oocpi convert`")
        with naming_damage(path), contextlib.ExitStack() as cleanup:
            backend = backend_for_content(path)
            if backend is None:
                raise unknown
            self.backend = backend.NAME
            self._container: Container = backend.open_container(path if is_url(path) else os.path.abspath(path))
            cleanup.callback(self._container.close)
            text = self._container.manifest()
            if text is None:
                raise unknown
            self.manifest = Manifest.from_json(text, path)
            if self.manifest.is_general and not general:
                raise InputError(
                    f"{path} was converted with --general, and is not known to be symmetric; "
                    "use `oocpi svd` or `oocpi pca`, or convert its source without that flag"
                )
            # Levels do not change the matrix, so a checkpoint from before an upgrade must still know it.
            is_levelled = self.manifest.version == LEVELLED_VERSION
            self.identity = text_checksum(self.manifest.without_levels().to_json() if is_levelled else text)
            self._open_readers()
            cleanup.pop_all()

    def _open_readers(self) -> None:
        bounds, tiles = self.table("bounds"), self.table("tiles")
        self.decoder: DenseReader | SparseReader | PanelReader
        if self.manifest.is_general:
            self.decoder = PanelReader(self._container, self.manifest, bounds, tiles)
        elif self.manifest.kind == "dense":
            self.decoder = DenseReader(self._container, self.manifest, bounds, tiles)
        else:
            self.decoder = SparseReader(self._container, bounds, tiles)
        self.matrix: BlockReader = _NamingReader(self, self.decoder, "block")
        self.quantised: BlockReader | None = None
        if "sketch_checksums" in self.manifest.tables:
            quantised = QuantisedReader(self._container, bounds, self.table("sketch_checksums"))
            self.quantised = _NamingReader(self, quantised, "quantised copy of block")
        # Reader n gives the first n + 1 levels.
        self.levels: list[BlockReader] = []
        if "layer_checksums" in self.manifest.tables:
            readers = level_readers(self._container, bounds, self.table("layer_checksums"))
            self.levels = [_NamingReader(self, reader, "levels of block") for reader in readers]
        # The tables, and about as much again for the chunk offsets and the lists made from them.
        self.table_bytes = 4 * tiles.nbytes + 1024 * len(bounds)
        names = [name for name in _NAME_TABLES if name in self.manifest.tables]
        self.label_bytes = sum(int(self._container.array(name).shape[0]) for name in names)

    def table(self, name: str) -> Array:
        with naming_damage(self.path, f"the table '{name}'"):
            table = np.asarray(self._container.array(name)[...])
            if f"{checksum(table):016x}" != self.manifest.tables[name]:
                raise Damage("it does not match its checksum")
        return table

    def labels(self, table: str = "labels", folder: Path | None = None) -> Labels | None:
        """The names of the rows, or those in another table, if the source had any. With `folder`, in a scratch file."""
        if table not in self.manifest.tables:
            return None
        total = running_checksum()

        def pieces(array: Any) -> Iterator[Bytes]:
            for first in range(0, array.shape[0], TABLE_CHUNK):
                piece = np.asarray(array[first : first + TABLE_CHUNK])
                total.update(piece.data)
                yield piece

        with naming_damage(self.path, f"the table '{table}'"):
            array = self._container.array(table)
            data = gather(pieces(array), array.shape, folder, np.uint8)
            if total.hexdigest() != self.manifest.tables[table]:
                raise Damage("it does not match its checksum")
        return Labels(data)

    def was_replaced(self) -> bool:
        """Whether the path now holds another store than the one that was opened."""
        try:
            with Store(self.path, general=True) as current:
                return current.identity != self.identity
        except StoreError:
            return False

    def close(self) -> None:
        self._container.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class _NamingReader:
    """A reader whose failures name the store and the block."""

    def __init__(
        self, store: Store, reader: DenseReader | SparseReader | PanelReader | QuantisedReader | LevelReader, noun: str
    ) -> None:
        self._store, self._reader, self._noun = store, reader, noun
        self.bounds, self.scratch = reader.bounds, reader.scratch
        if is_url(store.path):
            # A response is held in pieces and then whole, before it is copied to the buffer.
            self.scratch += 2 * int(reader.sizes(True).max())

    def sizes(self, whole: bool) -> Integers:
        return self._reader.sizes(whole)

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self._reader.sizes(whole))

    def read(self, index: int, whole: bool, buffer: Bytes) -> Any:
        path, manifest = self._store.path, self._store.manifest
        axis = manifest.layout if manifest.is_general else "rows"
        where = f"{self._noun} {index} ({axis} {self.bounds[index] + 1} to {self.bounds[index + 1]})"
        try:
            with naming_damage(path, where):
                return self._reader.read(index, whole, buffer)
        except DamagedStore:
            if self._store.was_replaced():
                raise StoreError(f"{path} was replaced while it was being read; run again") from None
            raise


def is_store(path: str) -> bool:
    """Whether `path` carries an oocpi manifest, sound or not."""
    try:
        backend = backend_for_content(path)
        if backend is None:
            return False
        with contextlib.closing(backend.open_container(path)) as container:
            return container.manifest() is not None
    except Exception:  # whatever the library cannot open is not known to be ours
        return False


def open_if_store(path: str, general: bool = False) -> Store | None:
    """None for a local path that is no store. A container so damaged that it may have been one is an error."""
    try:
        return Store(path, general)
    except NotAStore:
        if is_url(path):
            raise
        return None
