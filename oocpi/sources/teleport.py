"""Where PageRank's surfer jumps to: a file of labels with weights, a mapping, or a weight for each node."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.arrays import Array, Floats
from ..core.errors import InputError, printable
from ..loaders.sources import Request
from ..loaders.text.files import TextFile
from ..matrix.labels import Labels

# What a name and its weight take in a dictionary, beside the name's own length.
_ENTRY_BYTES = 200


def read_teleport(given: Any, nodes: int, labels: Labels | None, request: Request) -> Floats:
    """Probabilities. Nodes without names are numbered from 1 in a file, and from 0 in a mapping."""
    if isinstance(given, str | os.PathLike):
        weights = _by_name(_listed(os.fspath(given), labels, request), nodes, labels, 1, request)
    elif hasattr(given, "items"):
        # A pandas Series is no Mapping, but its index names the nodes all the same.
        weights = _by_name(
            {str(name): [(str(name), weight)] for name, weight in given.items()}, nodes, labels, 0, request
        )
    elif (weights := np.array(given, np.float64)).shape != (nodes,):
        raise InputError(f"personalize has the shape {weights.shape}; give a weight for each of the {nodes:,} nodes")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise InputError("--personalize needs weights that are finite and zero or more, and at least one above zero")
    weights /= weights.max()
    weights /= weights.sum()
    return weights


def kept_teleport(weights: Floats, kept: Array, request: Request) -> Floats:
    """The probabilities for the nodes that `kept` marks, from those for all."""
    own = weights[kept]
    if not own.any():
        raise InputError(
            "all the nodes in --personalize lie outside the largest component; name others, or drop --largest-component"
        )
    if lost := np.count_nonzero(weights) - np.count_nonzero(own):
        request.warn(f"--largest-component leaves out {lost:,} of the nodes in --personalize; jumps go to the others")
    own /= own.sum()
    return own


def _listed(path: str, labels: Labels | None, request: Request) -> dict[str, list[tuple[str, float]]]:
    """For each name that a line may mean: that line, and the weight which it then has.

    A name may hold spaces and end in a number, so a line is tried whole as well as with a weight at its end.
    """
    readings: dict[str, list[tuple[str, float]]] = {}
    for line in _lines(path, request):
        request.hold(2 * (_ENTRY_BYTES + len(line)), "for the names in --personalize")
        readings.setdefault(line.strip('"'), []).append((line, 1.0))
        if match := re.fullmatch(r"(.*?)\s*[\s,;]\s*([-+]?(?:[\d.]+(?:e[-+]?\d+)?|nan|inf))", line, re.IGNORECASE):
            try:
                readings.setdefault(match[1].strip('"'), []).append((line, float(match[2])))
            except ValueError:
                continue
    return readings


def _lines(path: str, request: Request) -> Iterator[str]:
    try:
        for _, line in TextFile(path, request).lines():
            if (text := line.decode().strip()) and not text.startswith("# "):
                yield text
    except (OSError, UnicodeError) as error:
        raise InputError(f"--personalize {path} is not a text file that can be read; check the name") from error


def _by_name(
    readings: dict[str, list[tuple[str, float]]], nodes: int, labels: Labels | None, first: int, request: Request
) -> Floats:
    """A node that is listed twice gets the sum of its weights."""
    if labels:
        found = {name: node for node, name in enumerate(labels) if name in readings}
    else:
        numbers = (name for name in readings if name.isdecimal() and len(name) < 20)
        found = {name: int(name) - first for name in numbers if first <= int(name) < first + nodes}
    weights, used = np.zeros(nodes), dict[str, str]()
    # The longer name wins, where a line could mean two.
    for name in sorted(found, key=len, reverse=True):
        for line, weight in readings[name]:
            if used.setdefault(line, name) == name:
                if weight < 0:
                    raise InputError(f"--personalize has the negative weight {weight:g} for {printable(name)!r}")
                weights[found[name]] += weight
    if unknown := list(dict.fromkeys(line for own in readings.values() for line, _ in own if line not in used)):
        own = f"its own are like {labels[0]!r}" if labels else f"they are numbered from {first} to {nodes - 1 + first}"
        raise request.error(
            f"lacks {len(unknown):,} of the nodes in --personalize, such as {printable(unknown[0][:60])!r}; {own}"
            + ". The file takes no header" * (first == 1 and unknown == [next(iter(readings.values()))[0][0]])
        )
    return weights
