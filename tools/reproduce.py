"""Redraw the figures and Table 1 of the paper with oocpi's own engine. It takes a few minutes.

The paper is "Analysis of Power Iteration Algorithm with Partially Observed Matrix-vector Products", by Ghosh,
Horesh, Kalantzis, Lu, Nowicki and Ubaru. Its networks are drawn from the files that you name.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from paper_runs import METHODS, STEPS, Problem, alignments, covariance, network, planted

import oocpi
from oocpi import analysis

_FRACTIONS, _STEPS = (0.1, 0.2, 0.3), np.arange(1, STEPS + 1)
_SPECTRA = ((0, 0.25), (0, 0.5), (-0.25, 0.25), (-0.5, 0.5))
_TABLE_METHODS = ("async", "switch, exponential", "switch, logistic", "average")
_PUBLISHED = {
    0.1: ("F/F/F", "36/45/F", "32/40/50", "7/11/18"),
    0.2: ("33/40/45", "17/20/28", "18/21/30", "6/9/14"),
    0.3: ("25/28/30", "10/14/20", "12/16/23", "5/8/12"),
}


def panels(rows: int, columns: int, **sharing: bool) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(3.1 * columns, 5), 2.3 * rows + 0.8), dpi=90, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.grid(alpha=0.3)
    return figure, grid


def alignment_panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure, grid = panels(rows, columns, sharex=True, sharey=True)
    grid[0, 0].set(xlim=(0, STEPS), ylim=(0, 1.03))
    for axes in grid[-1]:
        axes.set_xlabel("step")
    for axes in grid[:, 0]:
        axes.set_ylabel("|v₁ᵀx|")
    return figure, grid


def with_legend(figure: Figure, columns: int) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=columns, frameon=False)
    return figure


def mapping() -> Figure:
    figure, ((whole, near),) = panels(1, 2)
    for axes, values, fractions in (
        (whole, np.linspace(-1, 1, 9), (0.1, 0.3, 0.5, 0.7, 0.9)),
        (near, np.linspace(0.1, 0.4, 7), np.linspace(0.05, 0.35, 7)),
    ):
        for fraction in fractions:
            axes.plot(values, analysis.mapped_spectrum(values, fraction), ".-", label=f"{fraction:.2g}")
        axes.set(xlabel="λ", ylabel="1 + p(λ − 1)")
        axes.legend(title="p", fontsize=7, loc="lower right", ncols=2)
    near.set_ylim(bottom=0.55)
    return figure


def covariance_norms() -> Figure:
    figure, ((axes,),) = panels(1, 1)
    for rows, colour in ((10, "C0"), (25, "C2"), (50, "C3")):
        matrix, counts = planted(-0.5, 0.5, 0, rows).matrix, np.arange(1, rows)
        for method, style in (("async", "-"), ("zero-fill", "--")):
            norms = [analysis.covariance_norm(matrix, analysis.Sampling(rows, count), method) for count in counts]
            axes.semilogy(counts / rows, np.square(norms) / rows**2, style, color=colour, label=f"{method}, N = {rows}")
    axes.set(xlabel="p", ylabel="‖covariance‖² / N²")
    axes.legend(fontsize=7)
    return figure


def schedules() -> Figure:
    figure, grid = panels(2, 2, sharex=True)
    for (above, below), schedule in zip(
        grid.T, (oocpi.LogisticSchedule(0.3, 5), oocpi.ExponentialSchedule()), strict=True
    ):
        chances = np.array([schedule(step, 0.2) for step in _STEPS])
        above.plot(_STEPS, chances)
        above.set(
            title=f"{type(schedule).__name__.removesuffix('Schedule').lower()}, p = 0.2", ylabel="chance of zero-fill"
        )
        below.plot(_STEPS, np.random.default_rng(0).random(STEPS) >= chances, ".")
        below.set(xlabel="step", yticks=[0, 1], yticklabels=["zero-fill", "async"])
    return figure


def convergence(problems: dict[str, Problem], fractions: Sequence[float], runs: int) -> Figure:
    figure, grid = alignment_panels(len(problems), len(fractions))
    for row, (title, problem) in zip(grid, problems.items(), strict=True):
        for axes, fraction in zip(row, fractions, strict=True):
            for name, options in METHODS.items():
                axes.plot(_STEPS, alignments([problem], runs, fraction, **options).mean(axis=0), label=name)
            axes.set_title(f"{title}, p = {fraction}", fontsize=9)
    return with_legend(figure, 6)


def deviations(runs: int) -> Figure:
    cases = [(low, fraction) for low in (0, -0.5) for fraction in (0.1, 0.3)]
    figure, grid = alignment_panels(len(cases), len(METHODS))
    for row, (low, fraction) in zip(grid, cases, strict=True):
        for number, (axes, (name, options)) in enumerate(zip(row, METHODS.items(), strict=True)):
            found = alignments([planted(low, 0.5, 0)], runs, fraction, **options)
            mean, deviation = found.mean(axis=0), found.std(axis=0)
            axes.plot(_STEPS, mean, f"C{number}")
            axes.fill_between(_STEPS, mean - deviation, mean + deviation, color=f"C{number}", alpha=0.25)
            axes.set_title(f"{name}: ({low}, 0.5), p = {fraction}", fontsize=9)
    return figure


def monte_carlo(runs: int) -> Figure:
    figure, (row,) = alignment_panels(1, 3)
    for axes, replicas in zip(row, (5, 20, 50), strict=True):
        for fraction in (0.1, 0.3, 0.5, 0.7):
            found = alignments([planted(0, 0.25, 0, 128)], runs, fraction, method="monte-carlo", replicas=replicas)
            axes.plot(_STEPS, found.mean(axis=0), label=f"p = {fraction}")
        axes.set_title(f"L = {replicas}", fontsize=9)
    return with_legend(figure, 4)


def table(runs: int) -> Iterator[str]:
    """Steps until the mean alignment reaches 0.7, 0.85 and 0.95, with the runs spread over 20 matrices."""
    yield f"| p | source | {' | '.join(_TABLE_METHODS)} |\n|{'---|' * 6}"
    problems = {bulk: [planted(-bulk, bulk, seed) for seed in range(20)] for bulk in (0.5, 0.25)}
    for fraction in _FRACTIONS:
        yield f"| {fraction} | published | {' | '.join(_PUBLISHED[fraction])} |"
        for bulk, some in problems.items():
            cells = []
            for name in _TABLE_METHODS:
                mean = alignments(some, runs, fraction, **METHODS[name]).mean(axis=0)
                cells.append("/".join(str(next(iter(_STEPS[mean >= level]), "F")) for level in (0.7, 0.85, 0.95)))
            yield f"| | oocpi, rest in ±{bulk} | {' | '.join(cells)} |"


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("folder", type=Path, help="where the pictures and the table go")
    options.add_argument("networks", type=Path, nargs="*", help="graph files, in any format that oocpi reads")
    options.add_argument(
        "--runs", type=int, default=20, help="for each curve; a cell of the table takes 20 times as many"
    )
    given = options.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    spectra = {f"rest in ({low}, {high})": planted(low, high, 0) for low, high in _SPECTRA}
    networks = {path.stem: network(path) for path in given.networks}
    figures = {
        "mapping": mapping,
        "covariance-norms": covariance_norms,
        "schedules": schedules,
        "spectra": lambda: convergence(spectra, _FRACTIONS, given.runs),
        "covariance-matrix": lambda: convergence(
            {"XXᵀ, 1024×256": covariance()}, (0.3, 0.5, 0.7, 0.8, 0.9), given.runs
        ),
        "deviations": lambda: deviations(given.runs),
        "monte-carlo": lambda: monte_carlo(given.runs),
        **({"networks": lambda: convergence(networks, _FRACTIONS, given.runs)} if networks else {}),
    }
    for name, draw in figures.items():
        draw().savefig(given.folder / f"{name}.png")
        print(f"drew {name}.png", flush=True)
    (given.folder / "table-1.md").write_text(text := "\n".join(table(20 * given.runs)) + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
