"""Waiting, backup tasks and deadlines on eight local workers whose tasks are slowed by sleeps.

A task sleeps in proportion to the bytes of its blocks, so an eighth of a whole product takes 0.15 s.
The time reported is that of the first step whose vector has the residual, as recomputed here.
"""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from distributed import Client, LocalCluster
from measuring import parser, print_table, scratch

import oocpi

_WORKERS, _TASK_SECONDS, _SLOWDOWN, _LEVELS = 8, 0.15, 10, (1e-2, 1e-8)
_DELAYS = ("no delays", "one task in ten", "one worker always")
# A partial step reads whole blocks, so its tasks take twice as long as those of a whole product.
# The deadline leaves time for Dask's messages, and for the blocks of a worker that is still busy.
_POLICIES: dict[str, dict[str, Any]] = {
    "davidson, waiting": {"backups": False},
    "davidson, backups": {},
    "async, deadline": {"method": "async", "fraction": 1, "deadline": 3.5 * _TASK_SECONDS},
    "async, quorum": {"method": "async", "fraction": 1, "quorum": 0.75},
}


def inject(delays: str, seed: int, dask_worker: Any) -> None:
    """Runs on each worker. A sleeping task notices its withdrawal between blocks, as a working one does."""
    from oocpi.cluster import worker

    multiply = vars(worker).setdefault("plain_multiply", worker._Share.multiply)
    rng = np.random.default_rng([seed, dask_worker.name])

    def slowed(share: Any, kind: str, blocks: Any, owned: Any, x: Any, is_wanted: Callable[[], bool]) -> Any:
        slow = {"no delays": False, "one task in ten": rng.random() < 0.1, "one worker always": dask_worker.name == 0}
        sizes = share.store.matrix.sizes
        for size in sizes(kind != worker.WHOLE)[blocks] / sizes(False).sum():
            time.sleep(size * _WORKERS * _TASK_SECONDS * (_SLOWDOWN if slow[delays] else 1))
            if not is_wanted():
                raise worker._Withdrawn
        return multiply(share, kind, blocks, owned, x, is_wanted)

    worker._Share.multiply = slowed


def seconds_to_levels(client: Client, store: Path, matrix: Any, seed: int, policy: dict[str, Any]) -> list[float]:
    reached: list[float] = []

    def watch(step: oocpi.Step) -> None:
        x = step.vector
        product = matrix @ x
        residual = np.linalg.norm(product - (x @ product) * x) / (x @ product)
        reached.extend(step.seconds for level in _LEVELS[len(reached) :] if residual <= level)
        if len(reached) == len(_LEVELS):
            raise StopIteration

    with contextlib.suppress(StopIteration):
        oocpi.solve(store, client=client, tol=1e-10, seed=seed, callback=watch, **policy)
    return reached


def draw(rows: list[list[Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), dpi=100, layout="constrained")
    for place, axes in enumerate(figure.subplots(1, len(_LEVELS), sharey=True)):
        seconds = [row[2 + place] for row in rows]
        colours = [f"C{list(_POLICIES).index(row[1])}" for row in rows]
        axes.bar_label(
            axes.barh([f"{row[0]}: {row[1]}" for row in rows], seconds, color=colours), padding=2, fontsize=8
        )
        axes.set(xlabel=f"seconds to {_LEVELS[place]:.0e}", xlim=(0, 1.15 * max(seconds)), ylim=(len(rows) - 0.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--chart", type=Path, help="a picture to draw")
    given, rows = options.parse_args(), []
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        scratch(given.scratch) as folder,
        LocalCluster(n_workers=_WORKERS, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        store = folder / "graph.zarr"
        for name in (folder / "graph.mtx", store):
            oocpi.generate(name, kind="graph", rows=5000, edges=100_000)
        matrix = scipy.io.mmread(folder / "graph.mtx").tocsr()
        # The workers load their kernels.
        oocpi.solve(store, client=client, backups=False)

        def measured() -> Iterator[list[Any]]:
            for delays in _DELAYS:
                for name in list(_POLICIES)[: 1 if delays == "no delays" else None]:
                    runs = []
                    for seed in range(3 if delays == "one task in ten" and not given.quick else 1):
                        client.run(inject, delays, seed)
                        runs.append(seconds_to_levels(client, store, matrix, seed, _POLICIES[name]))
                    rows.append(
                        [delays, name, *(round(statistics.mean(level), 1) for level in zip(*runs, strict=True))]
                    )
                    yield rows[-1]

        print_table(["ten times slower", "policy", *(f"seconds to {level:.0e}" for level in _LEVELS)], measured())
    if given.chart:
        draw(rows, given.chart)


if __name__ == "__main__":
    main()
