"""The part that each column plays in a data table: a feature, the names of the rows, or nothing."""

import re

from ..description import Axis
from ..raw import warn_of_rounding
from ..table_columns import drop_flag, dropped_columns, index_columns, listed, say_left_out, warn_of_labels
from ..text.columns import are_amounts, chosen_nodes
from ..text.delimited import Sample, is_integer, is_number
from ..text.files import shown
from ..text.records import is_missing
from ..text.table_header import ROW_NAMES, are_truths, counts_upwards, split_header
from .preview import Schema

# The columns before the genotypes in what PLINK writes for --export A or AD, and for --export Av.
_PLINK = {
    "raw": [b"FID", b"IID", b"PAT", b"MAT", b"SEX", b"PHENOTYPE"],
    "traw": [b"CHR", b"SNP", b"(C)M", b"POS", b"COUNTED", b"ALT"],
}
_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_DATE = re.compile(rb"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_REMARKS = re.compile(r"(remark|note|comment|description)s?", re.IGNORECASE)
# Fewer numbers than these count upwards by chance.
_LONG_RUN = 8


def plink_export(fields: list[bytes]) -> str | None:
    """The suffix of the PLINK file that has this header, if any."""
    return next((suffix for suffix, start in _PLINK.items() if fields[: len(start)] == start), None)


class TableLayout:
    """Judged from the sample. Each column is in one of `naming`, `dropped`, `unused`, `text`, `empty` and `features`.

    `unused` are those that the file itself marks as no features. `names` are the header's, or else a comment's.
    """

    def __init__(self, sample: Sample, schema: Schema) -> None:
        self.sample, self.schema, self._request = sample, schema, sample.file.request
        self.header, self.body = split_header(sample)
        self.width = max(sample.width, len(self.header))
        if sample.separator != b"\0":
            # A column of remarks may have no name, and be empty on most lines.
            longer = (line.fields for line in self.body if len(line.fields) > self.width)
            self.width = max((len(f) for f in longer if not any(map(is_number, f[self.width :]))), default=self.width)
            self.header += [b""] * (self.width - len(self.header)) if self.header else []
        commented = sample.comments[-1].replace(sample.separator, b" ").split() if sample.comments else []
        names = self.header or (commented if len(commented) == self.width else [])
        self.names = [name.decode(errors="replace") for name in names]
        self.genotypes = plink_export(self.header)
        self.dropped = dropped_columns(self.names, self.width, self._request, schema.index)
        self.unused = self._marked_columns()
        self.naming = self._name_columns()
        self.unused = sorted(set(self.unused).difference(self.naming, self.dropped))
        rest = sorted(set(range(self.width)).difference(self.naming, self.dropped, self.unused))
        self.empty = [column for column in rest if not any(self._cells(column))]
        self.text = list(filter(self._is_text, rest))
        self.features = sorted(set(rest).difference(self.empty, self.text))
        self.truths = [column for column in self.features if self._is_truth(column)]
        self._check()

    def _cells(self, column: int) -> list[bytes]:
        return [line.fields[column] if column < len(line.fields) else b"" for line in self.body]

    def _is_truth(self, column: int) -> bool:
        return not any(self.sample.numeric[column : column + 1]) and are_truths(self._cells(column))

    def _is_text(self, column: int) -> bool:
        """Whether most of the values that are not missing are words."""
        cells = self._cells(column)
        if self._is_truth(column) or (
            column < self.sample.width
            and self.sample.numeric[column]
            and is_number(cells[-1])
            and not is_missing(cells[-1])
        ):
            return False
        words = [not is_number(cell) for cell in cells if not is_missing(cell)]
        return 2 * sum(words) > len(words) or (column == 0 and not self.sample.numeric[0] and any(words))

    def _marked_columns(self) -> list[int]:
        """An index, or PLINK's fields beside the genotypes."""
        if self.genotypes:
            # --export AD follows each variant's count with a column that marks the heterozygotes.
            dominance = [c for c, name in enumerate(self.names) if self.genotypes == "raw" and name.endswith("_HET")]
            return [*range(len(_PLINK[self.genotypes])), *dominance]
        if self.schema.index:
            return sorted({*range(self.schema.index), *index_columns(self.names)})
        return index_columns(self.names) if self.header and self._request.options.nodes != "none" else []

    def _name_columns(self) -> list[int]:
        request, schema, dropped = self._request, self.schema, set(self.dropped)
        if request.options.nodes == "none":
            return []
        if request.options.nodes is not None:
            return sorted(chosen_nodes(self.sample, self.header, self.width, 1)[0])
        if self.genotypes == "traw":
            return [1, 4]
        if [name.lstrip("#") for name in self.names[:2]] == ["FID", "IID"]:
            return [column for column in (0, 1) if column not in dropped]
        if not schema.is_leftover:
            return []
        if index := [column for column in range(schema.index) or self.unused if column not in dropped]:
            return index
        if 0 not in dropped:
            if self._is_text(0):
                return [0]
            if self.header and ROW_NAMES.fullmatch(self.header[0]) and all(map(is_integer, self._cells(0))):
                request.note(f"column 1, {shown(self.header[0])}, is taken for the names of the rows (--nodes none)")
                return [0]
            if self._counts_rows(0):
                raise self.sample.refusal(
                    "counts its rows in column 1", [("--nodes 1", "it names the rows"), ("--nodes none", "it is data")]
                )
        for column in range(1, self.width):
            if column not in dropped and self._is_text(column) and self._may_be_names(column):
                request.note(f"{listed([column], self.names)} is taken for the names of the rows (--nodes)")
                return [column]
        return []

    def _may_be_names(self, column: int) -> bool:
        cells = self._cells(column)
        is_remarks = bool(self.names) and _REMARKS.fullmatch(self.names[column])
        return all(cells) and len(set(cells)) == len(cells) and not is_remarks and not are_amounts(set(cells))

    def _counts_rows(self, column: int) -> bool:
        starts = len(self.body) >= _LONG_RUN and self.body[0].fields[column : column + 1] in ([b"0"], [b"1"])
        return starts and counts_upwards(self._cells(column))

    def _check(self) -> None:
        for column in self.text:
            if are_amounts(cells := {cell for cell in self._cells(column) if not is_missing(cell)}):
                raise self._request.error(
                    f"has numbers with a currency or a unit in {listed([column], self.names)}, such as "
                    f"{shown(min(cells))}; write them bare, or pass "
                    f"{drop_flag([column], self.names, self._request, self.schema.index)}"
                )
        if not self.features and (nested := sorted(self.schema.nested.difference(self.dropped))):
            raise self._request.error(
                f"has no column of numbers, but lists or records in {listed(nested, self.names)}; "
                "give each of their numbers a column of its own"
            )
        if not self.features:
            raise self.sample.refusal(
                f"has no column of numbers{' beside those of --drop' * bool(self.dropped)}",
                [("--format edges", "each line is an edge")],
            )

    def describe(self) -> None:
        """Say what was left out, and warn of features that may be none."""
        request, names, description = self._request, self.names, self._request.description
        if self.genotypes:
            description.kind = "PLINK allele counts"
            description.rows, description.columns = Axis("individuals"), Axis("variants")
            request.note("these allele counts are not scaled by their frequencies, as those of a .bed are")
        elif self.naming:
            description.rows.remarks.append(f"named by {listed(self.naming, names)}")
        say_left_out(self.unused, names, request)
        say_left_out(self.dropped, names, request)
        if nested := [column for column in self.empty if column in self.schema.nested]:
            say_left_out(nested, names, request, " as lists or records")
            request.warn(
                f"the lists or records in {listed(nested, names)} are left out; give each of their numbers a column "
                f"of its own, or pass {drop_flag(nested, names, request, self.schema.index)}"
            )
        if self.truths:
            request.note(f"True and False in {listed(self.truths, names)} are read as 1 and 0")
        for columns, kind in ((self.text, "text"), (sorted(set(self.empty).difference(nested)), "empty")):
            say_left_out(columns, names, request, f" as {kind}")
            if columns:
                request.note(f"{listed(columns, names)} {'is' if len(columns) == 1 else 'are'} {kind}, and left out")
        if not self.genotypes:
            codes = {column for column in self.features if self._are_codes(column)}
            warn_of_labels(self.features, names, request, codes, self.schema.index)
            if rounded := list(filter(self._is_rounded, self.features)):
                warn_of_rounding(request, listed(rounded, names))

    def _is_rounded(self, column: int) -> bool:
        long = (cell for cell in self._cells(column) if 15 < len(cell) < 22 and re.fullmatch(rb"-?\d+", cell))
        return any(int(cell) != float(cell) for cell in long)

    def _are_codes(self, column: int) -> bool:
        """Whether these were stored as something else, are dates or a gene's extent, or count the rows."""
        if column < len(_FEATURE_COUNTS) and self.names[: len(_FEATURE_COUNTS)] == _FEATURE_COUNTS:
            return True
        return (
            column in self.schema.codes or self._counts_rows(column) or all(map(_DATE.fullmatch, self._cells(column)))
        )
