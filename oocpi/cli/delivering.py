"""The files that a command writes: checked before the job starts, and written when it ends, however it ends."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import oocpi

if TYPE_CHECKING:
    from ..api.results import Report


@dataclass(frozen=True)
class Delivery:
    outputs: Sequence[Path]
    plots: Sequence[Path]
    draw: str | None = None

    def require(self, result_type: "type[Report]", inputs: Sequence[Any], keywords: dict[str, Any]) -> None:
        """Refuse now what `write` would refuse, or what would overwrite an input of the job with these `keywords`."""
        from ..api.outputs import output_files
        from ..api.plotting import drawing_of, require_plot
        from ..storage.staging import refuse_overlap

        inputs, checkpoint = (
            [*inputs, keywords.get("features"), keywords.get("personalize")],
            keywords.get("checkpoint"),
        )
        for file in (*self.outputs, *self.plots):
            for source in inputs:
                refuse_overlap(source, file)
        for plot in self.plots:
            require_plot(plot)
        for file in [file for output in self.outputs for file in output_files(output, result_type._SUFFIXES)]:
            for source in inputs:
                refuse_overlap(source, file)
            if checkpoint and file.resolve() == checkpoint.resolve():
                raise oocpi.InputError("the output and the checkpoint are the same file; give them different names")
        suffixes = {output.suffix.lower() for output in self.outputs}
        if keywords.get("largest_component") and suffixes and suffixes <= {".npy", ".mtx"}:
            raise oocpi.InputError(
                f"{self.outputs[0]} cannot say which nodes --largest-component keeps; add an -o that ends in .csv, "
                ".npz or .h5"
            )
        if self.draw:
            if not self.plots:
                raise oocpi.InputError("--draw says what --plot shows; add --plot FILE")
            drawing_of(self.draw, keywords["transform"], keywords["k"])

    def write(self, result: "Report") -> None:
        """A file that cannot be written does not cost the others."""
        # A decomposition that was stopped within its first pass has nothing to write.
        if not result._has_vectors:
            return
        drawing = {"draw": self.draw} if self.draw else {}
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
