"""The picture of a decomposition: its scree, and the samples on the first two components."""

import os
from typing import Any

import numpy as np

from ..core.sizes import ceil_div
from .decomposition_outputs import Contents
from .plotting import MOST_POINTS, plot_coordinates, require_plot, save_figure


def plot_components(contents: Contents, path: str | os.PathLike[str] | None) -> Any:
    require_plot(path)
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    if path is None:
        from matplotlib import pyplot
    figure = (pyplot.figure if path is None else Figure)(figsize=(10, 4.2), dpi=120, layout="constrained")
    scree, plane = figure.subplots(1, 2, width_ratios=(2, 3))
    samples, shares = contents.samples, contents.arrays.get("explained_variance_ratio")
    heights = contents.arrays["singular_values"] if shares is None else 100 * shares
    scree.plot(np.arange(1, len(heights) + 1), heights, "o-", markersize=4)
    scree.set(
        xlabel="component", ylabel="singular value" if shares is None else "explained variance (%)", title="scree"
    )
    scree.set_ylim(bottom=0)
    scree.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    scree.grid(True, alpha=0.3)

    step = ceil_div(samples.rows, MOST_POINTS)
    runs = (samples.read(start, stop, slice(0, 2))[-start % step :: step].copy() for start, stop in samples.runs())
    points, names = np.vstack(list(runs)), [name.replace("_", " ") for name in contents.columns[:2]]
    if shares is not None:
        names = [f"{name} ({share:.1%})" for name, share in zip(names, shares, strict=False)]
    title = f"{len(points):,} of {samples.rows:,} samples" if step > 1 else f"{samples.rows:,} samples"
    if samples.count == 1:
        points, names = np.column_stack([np.arange(1, samples.rows + 1, step), points]), ["sample", *names]
    plot_coordinates(points, names, contents.names.get("labels") if step == 1 else None, title, None, plane)
    if samples.count == 1:
        plane.set_aspect("auto")
    save_figure(plane, path)
    return figure
