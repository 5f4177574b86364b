"""The cost of a whole pass beside a plain direct read, and how passes and conversions grow with size. Linux only."""

import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measuring import OOCPI, evict, measure, mebibytes, parser, print_table, scratch
from workloads import graph, planted

import oocpi
from oocpi.operators.cache import BlockCache
from oocpi.operators.protocols import Counters
from oocpi.operators.streaming import StreamingOperator
from oocpi.operators.threads import WorkerThreads
from oocpi.storage.files import PAGE, allocate
from oocpi.storage.store import Store

_THREADS, _ROUNDS = len(os.sched_getaffinity(0)), 7


def timed(action: Callable[[], object], store: Path) -> float:
    evict(store)
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def pass_seconds(path: Path) -> tuple[float, float | None]:
    """Median seconds of a product with nothing resident, and for a dense store of only reading its bytes.

    The product has the buffers of a solve with --memory 640M, of which 400M are beside the interpreter.
    """
    with Store(path) as store:
        size, sizes = int(store.matrix.footprints(False).max()), store.matrix.sizes(False)
        plan = oocpi.plan(path, method="power", memory="400M")
        threads = WorkerThreads(plan.threads, max(2, plan.buffers // plan.threads), size, lambda done, total: None)
        operator = StreamingOperator(BlockCache(store.matrix), threads, store.manifest.spectral_bounds, Counters())
        x, out = np.ones((2, 1, store.manifest.rows))
        operator.product(x, out)
        buffers = [allocate(size) for _ in range(2 * _THREADS)]
        extents = getattr(store.decoder, "_extents", {}).values()

        def read(thread: int) -> None:
            for name, offset, length in (extent for some in list(extents)[thread :: len(buffers)] for extent in some):
                file = os.open(name, os.O_RDONLY | os.O_DIRECT)
                done = os.preadv(file, [buffers[thread][: length // PAGE * PAGE + 2 * PAGE]], offset // PAGE * PAGE)
                os.close(file)
                assert done >= length

        assert not extents or sum(extent.length for some in extents for extent in some) == sizes.sum()
        with ThreadPoolExecutor(len(buffers)) as pool:
            actions = (lambda: operator.product(x, out), lambda: list(pool.map(read, range(len(buffers)))))
            product, plain = zip(*([timed(action, path) for action in actions] for _ in range(_ROUNDS)), strict=True)
        threads.close()
    return statistics.median(product), statistics.median(plain) if extents else None


def rows(parent: Path, shrink: int) -> Iterator[list[object]]:
    for make, suffixes in ((planted, (".zarr", ".h5")), (graph, (".zarr",))):
        for smaller in (10, 1):
            with scratch(parent) as folder:
                source = make(folder, shrink * smaller)
                for store in (folder / f"store{suffix}" for suffix in suffixes):
                    converted = measure(
                        *OOCPI, "convert", source, store, "--memory", "640M", "--json", uncached=[source]
                    )
                    solved = measure(*OOCPI, "solve", store, "--memory", "640M")
                    (product, plain), report = pass_seconds(store), converted.report
                    shutil.rmtree(store) if store.is_dir() else store.unlink()
                    rate = report["triangle_bytes"] / 1e9
                    yield [
                        f"{report['kind']} {store.suffix}",
                        f"{report['entries'] / 1e6:.0f}",
                        f"{converted.seconds:.1f}",
                        f"{mebibytes(converted.peak)}, {mebibytes(solved.peak)}",
                        f"{product:.3f}",
                        f"{rate / product:.1f}",
                        f"{rate / plain:.1f} ({plain / product:.0%})" if plain else "",
                    ]


def main() -> None:
    given = parser(__doc__).parse_args()
    header = [
        "store",
        "million entries",
        "convert, s",
        "peak MiB: convert, solve",
        "pass, s",
        "pass, GB/s",
        "plain read, GB/s",
    ]
    print_table(header, rows(given.scratch, 16 if given.quick else 1))


if __name__ == "__main__":
    main()
