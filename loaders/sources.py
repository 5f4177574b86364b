"""What a format module is given, and the two kinds of matrix it can hand back."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oocpi.core.arguments import Options, require_choice, require_count
from oocpi.core.arrays import Array, Floats
from oocpi.core.budget import Budget
from oocpi.core.errors import InputError, printable
from oocpi.core.events import Listener, Note, Progress, SourceRead
from oocpi.core.sizes import MIB
from oocpi.matrix.labels import Labels
from oocpi.storage.manifest import LAYOUTS, MAX_ROWS
from oocpi.storage.staging import work_folder

from .description import Description

SYMMETRIZE_RULES = ("mean", "max", "lower", "upper")
# Blocks of this size are read at the disk's full rate, and several fit in a small budget.
BLOCK_BYTES = 16 * MIB
# The least that conversion works in. It is shared out in fractions, so any more is put to use.
MIN_WORKING = 4 * MIB
# A dense block is held this many times over: as read, as mirrored, and in the library that writes it.
BLOCK_COPIES = 8
# So much fits in what is set aside for Python, and is quickly read.
_UNCHECKED = 32 * MIB


@dataclass(frozen=True, kw_only=True)
class InputOptions(Options):
    """How to read a source and cut it into blocks. The names are those of `oocpi.convert`."""

    symmetrize: str | None = None
    dataset: str | None = None
    format: str | None = None
    nodes: str | Sequence[str | int] | None = None
    weight: str | int | None = None
    skip: int | None = None
    header: bool | None = None
    decimal: str | None = None
    drop: str | Sequence[str | int] | None = None
    chr_set: int | None = None
    nonfounders: bool = False
    layout: str = "rows"
    block_rows: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("symmetrize", self.symmetrize, (None, *SYMMETRIZE_RULES))
        require_choice("decimal", self.decimal, (None, "point", "comma"))
        require_choice("layout", self.layout, LAYOUTS)
        require_count("skip", self.skip, 0)
        require_count("chr_set", self.chr_set, 1)
        require_count("block_rows", self.block_rows, 1)


@dataclass(frozen=True)
class Expectation:
    """What the caller will take the matrix for, which settles the readings that a file leaves open.

    A matrix that `is_hermitian` must be square, and an edge list then has no directions. `sample_axis` is None if the
    caller does not know yet. `dataset` is the matrix to read if the file has one of that name and --dataset names none.
    """

    is_hermitian: bool = True
    # A square matrix that need not be symmetric. Text of two or three columns is then a list of its edges.
    is_graph: bool = False
    sample_axis: int | None = None
    are_features_chosen: bool = False
    dataset: str | None = None

    @property
    def samples_are_columns(self) -> bool:
        return self.sample_axis == 1

    @property
    def samples_are_rows(self) -> bool:
        """False for a symmetric matrix, which has no samples."""
        return not self.is_hermitian and not self.samples_are_columns


@dataclass
class Request:
    """One reading of one source: its options, its memory and its scratch space.

    `place` gives the folder to spill in. `reserve` gives the bytes to leave for the caller, once the matrix is known to
    have so many rows, so that a budget too small for both is refused before any work.
    With `plan_follows`, the caller checks the budget for everything once the source is open.
    """

    name: str
    options: InputOptions
    budget: Budget
    threads: int
    listener: Listener
    cleanup: contextlib.ExitStack
    place: Callable[[], Path]
    target: Path | None = None
    expected: Expectation = Expectation()
    plan_follows: bool = False
    reserve: Callable[[int], int] = lambda rows: 0
    notes: list[str] = field(default_factory=list)
    description: Description = field(default_factory=Description)
    # Bytes that a format module keeps for the whole conversion.
    held: int = 0
    _reserved: int = 0

    @cached_property
    def folder(self) -> Path:
        if self.target is None or self.place() == self.target.parent:
            return self.draft_folder
        return self.cleanup.enter_context(work_folder(self.place()))

    @cached_property
    def draft_folder(self) -> Path:
        """Where a store is written: beside its `target`, so that it can be renamed into place."""
        parent, name = (self.target.parent, self.target.name) if self.target else (self.place(), "")
        return self.cleanup.enter_context(work_folder(parent, name))

    @property
    def memory(self) -> int:
        """Bytes that each stage of the conversion may use."""
        return MIN_WORKING + self.budget.spare(MIN_WORKING + self.held)

    @property
    def block_bytes(self) -> int:
        available = self.budget.working - max(self.held, self._reserved)
        return min(BLOCK_BYTES, max(available, MIN_WORKING) // BLOCK_COPIES)

    def labels(self, names: Iterable[object]) -> Labels:
        """Names of rows or columns, counted against the budget."""
        labels = Labels.of(names)
        self.hold(labels.data.nbytes, f"for {len(labels):,} names of rows or columns")
        return labels

    def hold(self, size: int, purpose: str) -> None:
        """Set `size` bytes aside until the conversion ends."""
        self.require(self.held + size + MIN_WORKING, purpose)
        self.held += size

    def require(self, needed: int, purpose: str, work: int = 0) -> None:
        """Check the budget for a stage that goes through `work` bytes.

        A small stage leaves the refusal to a plan that follows, since only the plan can name a budget that is enough.
        """
        if not self.plan_follows:
            self.budget.require(needed, purpose)
        elif max(needed, work) > _UNCHECKED:
            self.budget.require(needed, purpose, "; the job itself may need more")

    def leave(self, size: int) -> None:
        """Leave `size` bytes for the work that follows, when sizing blocks."""
        self._reserved = size

    def declare(self, shape: tuple[int, ...], dense_itemsize: int = 0) -> int:
        """Check a matrix's shape, before anything is allocated for it. Returns the number of rows."""
        if len(shape) != 2:
            what = "a vector" if len(shape) == 1 else f"an array of {len(shape)} dimensions"
            needed_kind = "a square symmetric matrix" if self.expected.is_hermitian else "rows and columns"
            remedy = ", so reshape it or take a slice of it" if len(shape) > 2 else ""
            raise self.error(f"holds {what}, not a matrix; oocpi needs {needed_kind}{remedy}")
        rows, columns = map(int, shape)
        if rows != columns and self.expected.is_hermitian:
            raise self.error(
                f"is not square: it has {rows} rows and {columns} columns. Eigenvalues need a square "
                "symmetric matrix; for a data matrix, use `oocpi svd` or `oocpi pca`"
            )
        for count, noun in ((rows, "rows"), (columns, "columns")):
            if count == 0:
                raise self.error(f"is empty: it has no {noun}; check how it was written")
            if count > MAX_ROWS:
                raise self.error(f"is too large: it declares {count} {noun}, and the limit is {MAX_ROWS}")
        if not self.expected.is_hermitian:
            # What a general matrix needs depends on the side along which it is cut, which its reader decides.
            return rows
        self._reserved = self.reserve(rows)
        block = min(self.options.block_rows or 1, rows) * rows * dense_itemsize
        # Dense conversion also keeps a few numbers for each row.
        needed = max(MIN_WORKING, BLOCK_COPIES * block + (64 * rows if dense_itemsize else 0))
        remark = "; or lower --block-rows" if self.options.block_rows and needed > MIN_WORKING else ""
        if self._reserved and not dense_itemsize:
            remark = "; its entries have not been read yet, and may need a little more"
        self.budget.require(
            needed + max(self.held, self._reserved),
            f"for a matrix of {rows:,} rows",
            remark,
            is_foreseen=self._reserved > needed + self.held,
        )
        return rows

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.listener(Note(text))

    def warn(self, text: str) -> None:
        """For a reading that may not be the one meant. `text` names the flag that settles it."""
        self.notes.append(text)
        self.listener(Note(text, is_warning=True))

    def announce(self, matrix: str) -> str:
        """Say what was read, in the words of `description`. Returns the whole line."""
        line = printable(f"read {self.name}: {matrix}")
        self.listener(SourceRead(line))
        return line

    def progress(self, task: str, done: int, total: int) -> None:
        self.listener(Progress(task, done, total))

    def error(self, text: str, line: int | None = None) -> InputError:
        """An error about the source. Without `line`, `text` continues a sentence that its name begins."""
        return InputError(f"{self.name} {text}" if line is None else f"{self.name}, line {line}: {text}")


class Entries(NamedTuple):
    """Some entries of a sparse matrix, counted from 0 and in range. No values means all ones."""

    rows: Array
    columns: Array
    values: Floats | None


@dataclass(kw_only=True)
class Source:
    """`tolerance` is the asymmetry that rounding explains; see `symmetry`. Messages count from `origin`.

    `columns` and `column_labels` matter only to a general request. Left out, the matrix is square.
    """

    rows: int
    columns: int = 0
    column_labels: Labels | None = None
    tolerance: float
    labels: Labels | None = None
    origin: int = 0

    def __post_init__(self) -> None:
        self.columns = self.columns or self.rows

    def position(self, row: int, column: int) -> str:
        column_labels = self.column_labels or (self.labels if self.rows == self.columns else None)
        if self.labels is not None and column_labels is not None:
            return f"({self.labels[row]!r}, {column_labels[column]!r})"
        return f"({row + self.origin}, {column + self.origin})"


@dataclass(kw_only=True)
class DenseSource(Source):
    """`read(start, stop, out)` fills `out` with those rows, of the transpose if `transposed`.

    `rows` and `columns` are those of the matrix itself, so a transposed source is read in `columns` rows.
    `out` may be narrower than the matrix, and then gets the first columns. With `triangle`, only that half
    of what `read` gives holds the matrix. A `lasting` source can be solved where it is: fastest through
    `array` or `raw` (a path, and the offset of plain rows of `dtype`) if it has one.
    """

    dtype: np.dtype[Any]
    read: Callable[[int, int, Array], None]
    transposed: bool = False
    triangle: str | None = None
    chunk_rows: int = 1
    lasting: bool = False
    array: Array | None = None
    raw: tuple[str, int] | None = None

    @property
    def stored_shape(self) -> tuple[int, int]:
        return (self.columns, self.rows) if self.transposed else (self.rows, self.columns)

    def bands(self, height: int, report: Callable[[int, int], None] = lambda done, total: None) -> Iterator[Array]:
        """The stored rows, `height` at a time in one buffer. `report` is told the bytes that have been taken."""
        rows, width = self.stored_shape
        buffer = np.empty((min(height, rows), width), self.dtype)
        for start in range(0, rows, height):
            band = buffer[: rows - start]
            self.read(start, start + len(band), band)
            yield band
            report((start + len(band)) * band[0].nbytes, rows * band[0].nbytes)


@dataclass(kw_only=True)
class SparseSource(Source):
    """`batches` is read once, and may update `tolerance` as it goes.

    With `mirrored`, an entry also stands for its mirror image, and where both are given they must
    agree. Repeated entries add up, but in a `pattern` they count once. `find` gives the line of an entry.
    """

    batches: Iterable[Entries]
    mirrored: bool = False
    pattern: bool = False
    is_graph: bool = False
    find: Callable[[int, int], int | None] = lambda row, column: None
