"""A model of a web crawl, for the demo and the benchmarks. Unlike a random graph, it mixes slowly.

Pages are numbered site by site, and the sites' sizes and the pages' degrees have heavy tails. Nine links in ten stay
within their site, one site in twenty has none that leave, and a tenth of the other pages have no links at all.
"""

import numpy as np
from scipy.sparse import csr_array

from ..core.arrays import Array, Integers
from ..core.compiled import compiled

_LEAVING, _CLOSED, _DANGLING, _MOST_LINKS = 0.1, 0.05, 0.1, 5000


def crawl(pages: int, degree: int = 16, shuffle: bool = False, seed: int = 0) -> csr_array:
    """Entry (i, j) is a link from i to j. With `shuffle`, the pages are numbered at random."""
    rng = np.random.default_rng(seed)
    sizes = (3 + 8 * rng.pareto(1.1, pages // 3 + 1)).clip(max=3 + pages // 50).astype(np.int64)
    bounds = np.unique(np.append(0, np.cumsum(sizes).clip(max=pages)))
    sites = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    is_closed = rng.random(len(bounds) - 1) < _CLOSED
    # More than the degree, since small sites repeat many of their links.
    degrees = (1 + 1.3 * degree * rng.pareto(2, pages)).clip(max=_MOST_LINKS).astype(np.int64)
    degrees[(rng.random(pages) < _DANGLING) & ~is_closed[sites]] = 0
    numbers = rng.permutation(pages) if shuffle else np.arange(pages)
    pointers = np.append(0, np.cumsum(degrees[np.argsort(numbers)]))
    index_type = np.int32 if pointers[-1] < 2**31 else np.int64
    targets = np.empty(pointers[-1], index_type)
    _draw_links(rng, bounds, is_closed, numbers, rng.permutation(pages), pointers, targets)
    graph = csr_array((np.ones(len(targets), bool), targets, pointers.astype(index_type)), (pages, pages))
    graph.sum_duplicates()
    return graph


@compiled
def _draw_links(
    rng: np.random.Generator,
    bounds: Integers,
    is_closed: Array,
    numbers: Integers,
    by_fame: Integers,
    pointers: Integers,
    targets: Array,
) -> None:
    """Powers of a uniform draw favour a site's first pages, and the famous pages elsewhere."""
    for site in range(len(is_closed)):
        first, size = bounds[site], bounds[site + 1] - bounds[site]
        for page in range(first, first + size):
            for link in range(pointers[numbers[page]], pointers[numbers[page] + 1]):
                if is_closed[site] or rng.random() >= _LEAVING:
                    targets[link] = numbers[first + int(size * rng.random() ** 2)]
                else:
                    targets[link] = by_fame[int(len(by_fame) * rng.random() ** 3)]
