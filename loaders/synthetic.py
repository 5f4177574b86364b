"""Test matrices of any size, made a piece at a time."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocpi.core.arrays import Array, Floats, Integers
from oocpi.core.compiled import compiled
from oocpi.core.errors import InputError
from oocpi.core.sizes import ceil_div

from .sources import DenseSource, Entries, SparseSource


@compiled
def _planted_rows(series: Floats, places: Integers, signs: Floats, start: int, out: Array) -> None:
    for local in range(len(out)):
        place, sign = places[start + local], signs[start + local]
        for column in range(len(places)):
            other = places[column]
            out[local, column] = (series[abs(place - other)] + series[place + other + 1]) * sign * signs[column]


def spectrum(rows: int, chosen: Any, bulk: float, rng: np.random.Generator) -> Floats:
    """The `chosen` eigenvalues, and the rest uniform in ±`bulk`."""
    values = np.atleast_1d(np.asarray(chosen, float))
    if values.ndim != 1 or len(values) > rows or not np.isfinite([*values, bulk]).all():
        raise InputError(f"give at most {rows} eigenvalues and a bulk, all of them finite")
    return np.append(values, bulk * rng.uniform(-1, 1, rows - len(values)))


def planted(eigenvalues: Floats, dtype: np.dtype[Any], rng: np.random.Generator) -> DenseSource:
    """A dense matrix with exactly these eigenvalues.

    The cosine basis diagonalises g(|i − j|) + g(i + j + 1), where g is the cosine series of the
    eigenvalues. A random order and random signs hide that structure.
    """
    rows = len(eigenvalues)
    series = np.fft.irfft(np.append(eigenvalues, 0.0), 2 * rows)
    places, signs = rng.permutation(rows), rng.choice([-1.0, 1.0], rows)

    def read(start: int, stop: int, out: Array) -> None:
        _planted_rows(series, places, signs, start, out)

    return DenseSource(rows=rows, tolerance=0.0, dtype=dtype, read=read)


# Node i has weight (i + _OFFSET) ** -_DECAY, so degrees follow a power law of exponent 1 + 1 / _DECAY.
_OFFSET, _DECAY = 20, 0.6
_BATCH = 2**18
BATCH_BYTES = 100 * _BATCH


def power_law_graph(rows: int, edges: int, weighted: bool, rng: np.random.Generator) -> SparseSource:
    """Exactly `edges` distinct edges and no loops, each drawn in proportion to its two nodes' weights."""
    if edges > rows * (rows - 1) // 8:
        raise InputError(f"a sparse graph of {rows} nodes has at most {rows * (rows - 1) // 8} edges; ask for fewer")
    names = np.arange(rows, dtype=np.uint32)
    rng.shuffle(names)

    def batches() -> Iterator[Entries]:
        for later, earlier in _distinct_pairs(rows, edges, rng):
            first, second = names[later], names[earlier]
            values = np.round(rng.uniform(0.5, 1.5, len(first)), 6) if weighted else None
            yield Entries(np.maximum(first, second), np.minimum(first, second), values)

    return SparseSource(rows=rows, tolerance=0.0, batches=batches(), mirrored=True, pattern=not weighted)


def _distinct_pairs(rows: int, edges: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Each batch has its own range of later nodes, so repeats can be removed within it."""
    power = 1 - _DECAY

    def mass(node: Any) -> Any:
        return (node + _OFFSET) ** power - _OFFSET**power

    def node_at(total: Any) -> Any:
        return np.floor((total + _OFFSET**power) ** (1 / power) - _OFFSET)

    slices = max(1, ceil_div(edges, _BATCH))
    limits = np.unique(np.append(node_at(mass(rows) * np.sqrt(np.arange(slices) / slices)).clip(0), rows))
    made = 0
    for low, high in itertools.pairwise(limits):
        wanted = round(edges * (mass(high) / mass(rows)) ** 2) - made
        keys, rounds = np.empty(0, np.uint64), 0
        # What crowded hubs cannot supply in a few rounds is made up by the next batch.
        while len(keys) < wanted and (rounds < 8 or high == rows):
            count, rounds = min(wanted - len(keys), _BATCH), rounds + 1
            reach = np.sqrt(rng.uniform(mass(low) ** 2, mass(high) ** 2, count))
            later = node_at(reach).clip(low, high - 1).astype(np.uint64)
            earlier = node_at(reach * rng.random(count)).clip(0).astype(np.uint64)
            keys = np.sort(np.append(keys, (later << 32 | earlier)[earlier < later]))
            keys = keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
        made += len(keys)
        rng.shuffle(keys)
        yield keys >> 32, keys & 0xFFFFFFFF
