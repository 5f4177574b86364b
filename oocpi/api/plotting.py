"""The pictures of a run: its convergence, and the coordinates of the rows."""

import importlib.util
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arguments import require_choice
from ..core.arrays import Floats
from ..core.errors import InputError, printable
from ..core.mapped import fetch
from ..engine.steps import Step
from ..storage.staging import require_writable, staged_file

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
# A residual of zero has no place on a logarithmic axis.
_SMALLEST = 1e-17
# More points would only cost memory, and more labels would hide each other.
MOST_POINTS, _MOST_LABELS = 20_000, 60


def require_plot(path: str | os.PathLike[str] | None) -> None:
    """Refuse now what `plot` would refuse after the solve."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib; install it with `pip install matplotlib`")
    if path is not None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise InputError(f"{path}: the plot's name must end in one of {', '.join(_SUFFIXES)}")
        require_writable(path)


def drawing_of(draw: str | None, transform: str | None, count: int) -> str:
    """What a plot of `count` pairs shows."""
    require_choice("draw", draw, (None, "convergence", "coordinates"))
    has_two = transform is not None and count >= 2
    if draw == "coordinates" and not has_two:
        raise InputError("--draw coordinates needs two of them; give a --transform, and -k 2 or more")
    return draw or ("coordinates" if has_two else "convergence")


def _axes(path: str | os.PathLike[str] | None, axes: Any) -> Any:
    require_plot(path)
    if axes is not None:
        return axes
    if path is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    from matplotlib.figure import Figure

    return Figure(figsize=(6.4, 4), dpi=120, layout="constrained").subplots()


def save_figure(axes: Any, path: str | os.PathLike[str] | None) -> Any:
    if path is not None:
        with staged_file(path) as draft, warnings.catch_warnings():
            # `_fonts_for` has said so once, where matplotlib would for each glyph.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            axes.figure.savefig(draft)
    return axes


def _fonts_for(texts: Sequence[str]) -> list[str]:
    """The usual font, and after it any that are installed and have characters which it lacks."""
    from matplotlib import font_manager, rcParams

    def lacking(path: str) -> set[str]:
        font = font_manager.get_font(path)
        return {character for character in missing if not font.get_char_index(ord(character))}

    families, missing = list(rcParams["font.family"]), set("".join(texts))
    missing = lacking(font_manager.findfont(font_manager.FontProperties()))
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        is_plain = entry.style == "normal" and entry.weight == 400 and not entry.name.startswith("Last Resort")
        if missing and is_plain and os.path.exists(entry.fname) and (left := lacking(entry.fname)) != missing:
            families, missing = [*families, entry.name], left
    if missing:
        warnings.warn(
            f"no installed font has {len(missing)} of the labels' characters, such as {min(missing)}, so the plot "
            "shows boxes for them; install a font that does, such as Noto Sans",
            stacklevel=4,
        )
    return families


def plot_coordinates(
    points: Floats,
    names: Sequence[str],
    labels: Sequence[str] | None,
    title: str,
    path: str | os.PathLike[str] | None,
    axes: Any,
) -> Any:
    """`points` are (N, 2), and `names` those of the two axes."""
    axes, rows = _axes(path, axes), len(points)
    if rows > MOST_POINTS:
        runs = np.array_split(np.linspace(0, rows - 1, MOST_POINTS).astype(int), min(rows // 2**14, MOST_POINTS))
        points = np.vstack([fetch(points[run[0] : run[-1] + 1])[run - run[0]] for run in runs])
        title += f", {MOST_POINTS:,} of {rows:,} rows"
    axes.scatter(*points.T, s=float(np.clip(8000 / len(points), 1, 20)), linewidths=0)
    if labels is not None and rows <= _MOST_LABELS:
        texts = [printable(label[:30]) for label in labels]
        style = {"fontsize": 7, "fontfamily": _fonts_for(texts), "parse_math": False}
        for text, point in zip(texts, points, strict=True):
            axes.annotate(text, point, xytext=(3, 3), textcoords="offset points", **style)
    axes.set(xlabel=names[0], ylabel=names[1], title=title)
    axes.set_aspect("equal", adjustable="datalim")
    return save_figure(axes, path)


def plot_convergence(
    history: Sequence[Step], method: str, title: str, path: str | os.PathLike[str] | None, axes: Any
) -> Any:
    axes = _axes(path, axes)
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
    return save_figure(axes, path)
