"""The one line in which a job says what it read."""

from dataclasses import dataclass, field


@dataclass
class Axis:
    """What the rows or the columns of a matrix are, such as "time" or "cells".

    `remarks` are short clauses, above all on what was left out: "90 always missing are left out".
    """

    name: str
    remarks: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "; ".join([self.name, *self.remarks])


@dataclass
class Description:
    """What the reader and the job have found out about a source. Each fills in what it knows.

    `kind` is the sort of source, such as "an edge list". `variable` names the matrix in a file that can hold several,
    as `--dataset` would. The axes are those of the matrix as the reader gives it, before any `--transpose`.
    """

    kind: str = "an array"
    variable: str | None = None
    is_store: bool = False
    # The rows and the columns are two sets of nodes, even where their names are the same.
    is_bipartite: bool = False
    rows: Axis = field(default_factory=lambda: Axis("rows"))
    columns: Axis = field(default_factory=lambda: Axis("columns"))

    def features(self, transpose: bool) -> Axis:
        return self.rows if transpose else self.columns

    def of_data(self, samples: int, features: int, transpose: bool = False) -> str:
        return (
            f"{self._name}, {_counted(samples, 'sample')} ({self.features(not transpose)}) "
            f"× {_counted(features, 'feature')} ({self.features(transpose)})"
        )

    def of_symmetric(self, rows: int) -> str:
        names = [] if self.rows.name == "rows" else [self.rows.name]
        details = "; ".join([*names, *self.rows.remarks, *self.columns.remarks])
        return f"{self._name}, {rows:,} × {rows:,}, symmetric" + (f" ({details})" if details else "")

    def of_square(self, rows: int) -> str:
        details = "; ".join([*self.rows.remarks, *self.columns.remarks])
        return f"{self._name}, {rows:,} × {rows:,}, general" + (f" ({details})" if details else "")

    def of_graph(self, nodes: int) -> str:
        details = "; ".join([*self.rows.remarks, *self.columns.remarks])
        return f"{self._name}, {_counted(nodes, 'node')} ({details})"

    @property
    def _name(self) -> str:
        if not self.variable:
            return self.kind
        return f"{self.kind} of " * self.is_store + f"variable {self.variable}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
