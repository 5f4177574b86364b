"""The picture of a run's convergence."""

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..engine.steps import Step
from ..storage.common.errors import InputError
from ..storage.staging import require_writable, staged_file

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
# A residual of zero has no place on a logarithmic axis.
_SMALLEST = 1e-17


def require_plot(path: str | os.PathLike[str] | None) -> None:
    """Refuse now what `plot` would refuse after the solve."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib; install it with `pip install matplotlib`")
    if path is not None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise InputError(f"{path}: the plot's name must end in one of {', '.join(_SUFFIXES)}")
        require_writable(path)


def plot_convergence(
    history: Sequence[Step], method: str, title: str, path: str | os.PathLike[str] | None, axes: Any
) -> Any:
    require_plot(path)
    if axes is None and path is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    elif axes is None:
        from matplotlib.figure import Figure

        axes = Figure(figsize=(6.4, 4), dpi=120, layout="constrained").subplots()
    colour = None
    for exact, style, kind in ((False, "-", "estimated"), (True, "o-" if method == "davidson" else "o", "true")):
        steps = [step for step in history if step.exact == exact and step.residual >= 0]
        if steps:
            points = [step.passes for step in steps], [max(step.residual, _SMALLEST) for step in steps]
            label = f"{method}, {kind} residual"
            colour = axes.plot(*points, style, color=colour, markersize=4, label=label)[0].get_color()
    axes.set(yscale="log", xlabel="passes over the matrix", ylabel="‖Ax − λx‖ / |λ|")
    axes.set_xlim(left=0, auto=None)
    axes.set_title(title)
    axes.grid(True, alpha=0.3)
    if colour:
        axes.legend()
    if path is not None:
        with staged_file(path) as draft:
            axes.figure.savefig(draft)
    return axes
