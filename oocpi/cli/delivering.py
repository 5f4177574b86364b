"""The files that a command writes: checked before the job starts, and written when it ends, however it ends."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

import oocpi


@dataclass(frozen=True)
class Delivery:
    outputs: Sequence[Path]
    plots: Sequence[Path]

    def require(self, files_of: Callable[[Path], list[Path]], inputs: Sequence[Any], checkpoint: Path | None) -> None:
        """`files_of` checks an output, and gives the files that it stands for. `inputs` must not be overwritten."""
        from ..api.plotting import require_plot
        from ..storage.staging import refuse_overlap

        for file in (*self.outputs, *self.plots):
            for source in inputs:
                refuse_overlap(source, file)
        for plot in self.plots:
            require_plot(plot)
        for file in [file for output in self.outputs for file in files_of(output)]:
            for source in inputs:
                refuse_overlap(source, file)
            if checkpoint and file.resolve() == checkpoint.resolve():
                raise oocpi.InputError("the output and the checkpoint are the same file; give them different names")

    def write(self, result: Any, **drawing: Any) -> None:
        """A file that cannot be written does not cost the others."""
        failures = []
        for path, write in [(p, result.save) for p in self.outputs] + [(p, result.plot) for p in self.plots]:
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", UserWarning)
                    write(path, **({} if path in self.outputs else drawing))
            except (oocpi.OocpiError, OSError) as error:
                failures.append(error)
            for warning in caught:
                typer.echo(f"warning: {warning.message}", err=True)
        if failures:
            raise failures[0]


def end_with(result: Any) -> None:
    """Exit as the result's status says."""
    if result.status not in ("converged", "steps"):
        typer.echo(f"not converged: {result.reason}", err=True)
        raise typer.Exit(130 if result.status == "interrupted" else 3)
