"""The pictures of a result: its convergence, the coordinates of the rows, and the scree."""

import importlib.util
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arguments import PathLike, require_choice
from ..core.arrays import Floats
from ..core.errors import InputError, printable
from ..core.mapped import fetch
from ..core.sizes import ceil_div
from ..engine.steps import Step
from ..storage.staging import require_writable, staged_file
from .outputs import Contents, batches

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
# A residual of zero has no place on a logarithmic axis.
_SMALLEST = 1e-17
# More points would only cost memory, and more labels would hide each other.
_MOST_POINTS, _MOST_LABELS = 20_000, 60


def require_plot(path: PathLike | None) -> None:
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


def _axes(path: PathLike | None, axes: Any) -> Any:
    require_plot(path)
    if axes is not None:
        return axes
    if path is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    from matplotlib.figure import Figure

    return Figure(figsize=(6.4, 4), dpi=120, layout="constrained").subplots()


def _save_figure(axes: Any, path: PathLike | None) -> Any:
    if path is not None:
        with staged_file(path) as staged, warnings.catch_warnings():
            # `_fonts_for` has said so once, where matplotlib would for each glyph.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            axes.figure.savefig(staged)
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
    points: Floats, names: Sequence[str], labels: Sequence[str] | None, title: str, path: PathLike | None, axes: Any
) -> Any:
    """`points` are (N, 2), and `names` those of the two axes."""
    axes, rows = _axes(path, axes), len(points)
    if rows > _MOST_POINTS:
        runs = np.array_split(np.linspace(0, rows - 1, _MOST_POINTS).astype(int), min(rows // 2**14, _MOST_POINTS))
        points = np.vstack([fetch(points[run[0] : run[-1] + 1])[run - run[0]] for run in runs])
        title += f", {_MOST_POINTS:,} of {rows:,} rows"
    axes.scatter(*points.T, s=float(np.clip(8000 / len(points), 1, 20)), linewidths=0)
    if labels is not None and rows <= _MOST_LABELS:
        texts = [printable(label[:30]) for label in labels]
        style = {"fontsize": 7, "fontfamily": _fonts_for(texts), "parse_math": False}
        for text, point in zip(texts, points, strict=True):
            axes.annotate(text, point, xytext=(3, 3), textcoords="offset points", **style)
    axes.set(xlabel=names[0], ylabel=names[1], title=title)
    axes.set_aspect("equal", adjustable="datalim")
    return _save_figure(axes, path)


def plot_convergence(
    history: Sequence[Step],
    method: str,
    title: str,
    path: PathLike | None,
    axes: Any,
    residual: str = "‖Ax − λx‖ / |λ|",
) -> Any:
    axes = _axes(path, axes)
    colour = None
    for exact, style, kind in ((False, "-", "estimated"), (True, "o-" if method == "davidson" else "o", "true")):
        steps = [step for step in history if step.exact == exact and step.residual >= 0]
        if steps:
            points = [step.passes for step in steps], [max(step.residual, _SMALLEST) for step in steps]
            label = f"{method}, {kind} residual"
            colour = axes.plot(*points, style, color=colour, markersize=4, label=label)[0].get_color()
    axes.set(yscale="log", xlabel="passes over the matrix", ylabel=residual)
    axes.set_xlim(left=0, auto=None)
    axes.set_title(title)
    axes.grid(True, alpha=0.3)
    if colour:
        axes.legend()
    return _save_figure(axes, path)


def plot_components(contents: Contents, path: PathLike | None) -> Any:
    require_plot(path)
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    if path is None:
        from matplotlib import pyplot
    figure = (pyplot.figure if path is None else Figure)(figsize=(10, 4.2), dpi=120, layout="constrained")
    scree, plane = figure.subplots(1, 2, width_ratios=(2, 3))
    (rows, count), shares = contents.vectors.shape, contents.arrays.get("explained_variance_ratio")
    heights = contents.arrays["singular_values"] if shares is None else 100 * shares
    scree.plot(np.arange(1, len(heights) + 1), heights, "o-", markersize=4)
    scree.set(
        xlabel="component", ylabel="singular value" if shares is None else "explained variance (%)", title="scree"
    )
    scree.set_ylim(bottom=0)
    scree.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    scree.grid(True, alpha=0.3)

    step = ceil_div(rows, _MOST_POINTS)
    runs = (values[-index.start % step :: step, :2].copy() for index, values in batches(contents.vectors))
    points, names = np.vstack(list(runs)), [name.replace("_", " ") for name in contents.titles[:2]]
    if shares is not None:
        names = [f"{name} ({share:.1%})" for name, share in zip(names, shares, strict=False)]
    title = f"{len(points):,} of {rows:,} samples" if step > 1 else f"{rows:,} samples"
    if count == 1:
        points, names = np.column_stack([np.arange(1, rows + 1, step), points]), ["sample", *names]
    plot_coordinates(points, names, contents.names.get("labels") if step == 1 else None, title, None, plane)
    if count == 1:
        plane.set_aspect("auto")
    _save_figure(plane, path)
    return figure
