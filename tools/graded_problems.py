"""Seeded problems that are graded, badly scaled or nearly singular, for `solve`, `svd`, `pca` and `project`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from problems import Random, kernel
from scipy.spatial.distance import cdist


def _huge(rng: Random, most: float = 300) -> float:
    return float(10 ** rng.uniform(6, rng.choice([12, 20, min(40, most), most])))


def _some(count: int, rng: Random) -> np.ndarray:
    """One, a few or many places."""
    return rng.permutation(count)[: rng.choice([1, 1, 2, 3, max(1, count // 2), max(1, count - 2)])]


def _grades(count: int, rng: Random, most: float) -> np.ndarray:
    """Factors that are huge or tiny in some places, or that vary continuously."""
    factors, top = np.ones(count), _huge(rng, most) ** rng.choice([0.5, 1, 1, -1])
    if rng.random() < 0.35:
        return rng.permutation(np.geomspace(1, top, count))
    places = _some(count, rng)
    factors[places] = top ** (rng.uniform(0.3, 1, len(places)) if rng.random() < 0.4 else 1)
    return factors


def _chain(rows: int) -> np.ndarray:
    return 2 * np.eye(rows) - np.eye(rows, k=1) - np.eye(rows, k=-1)


def _mesh(rows: int, rng: Random) -> np.ndarray:
    """A string, a membrane or a beam. A string may be long, since it is tridiagonal already."""
    side = max(2, int(rows**0.5))
    membrane = sp.kronsum(_chain(side), _chain(side + rng.integers(2))).toarray()
    return (_chain(rows * rng.choice([1, 4])), membrane, _chain(rows) @ _chain(rows))[rng.integers(3)]


def penalty(rows: int, rng: Random) -> np.ndarray:
    matrix = _mesh(rows, rng)
    places = np.array([0, -1]) if rng.random() < 0.4 else _some(len(matrix), rng)
    signs = (1, 1, 1, -1, rng.choice([-1, 1], len(places)))[rng.integers(5)]
    matrix[places, places] += signs * _huge(rng) ** (rng.uniform(0.3, 1, len(places)) if rng.random() < 0.3 else 1)
    return matrix * rng.choice([1, 1, 1, -1])


def constraint(rows: int, rng: Random) -> np.ndarray:
    """Penalty terms that tie rows to each other."""
    matrix, weight = _mesh(min(rows, 16), rng), _huge(rng, 40) / 1e3
    for _ in range(rng.integers(1, 4)):
        tie = np.zeros(len(matrix))
        tie[rng.permutation(len(matrix))[:2]] = 1, rng.choice([-1, -1, 0.3])
        matrix += weight * np.outer(tie, tie)
    return matrix


def graded(rows: int, rng: Random) -> np.ndarray:
    """D A D, for an A that is definite, indefinite, banded or singular."""
    data, factors = rng.normal(size=(rows, 3 * rows)), _grades(rows, rng, 100)
    cores = (data @ data.T, data @ data.T, data[:, :rows], _chain(rows), data[:, : rows // 2] @ data[:, : rows // 2].T)
    return cores[rng.integers(len(cores))] * np.outer(factors, factors)


def graded_diagonal(rows: int, rng: Random) -> np.ndarray:
    rows *= rng.choice([1, 8])
    signs = (1, 1, -1, rng.choice([-1, 1], rows), rng.random(rows) < 0.9)[rng.integers(5)]
    return np.diag(_grades(rows, rng, 200) * rng.uniform(1, 2, rows) * signs)


def heavy_edges(rows: int, rng: Random) -> np.ndarray:
    """The adjacency matrix of a connected graph, in which a few edges, or those of a hub, are heavy or light."""
    upper = np.triu(rng.random((rows, rows)) < 3 / rows, 2) + np.eye(rows, k=1)
    upper *= rng.uniform(0.5, 2, upper.shape) ** rng.integers(2)
    weight = (_huge(rng, 30) / 1e5) ** rng.choice([1, 1, -1])
    if rng.random() < 0.4:
        upper[0, 1:] = weight
    else:
        places = _some(rows - 1, rng)
        upper[places, places + 1] = weight
    return upper + upper.T


def laplacian(rows: int, rng: Random) -> np.ndarray:
    adjacency = heavy_edges(rows, rng)
    return np.diag(adjacency.sum(axis=1)) - adjacency


def smooth_kernel(rows: int, rng: Random) -> np.ndarray:
    points = rng.random((rows, 1))
    wide = np.exp(-cdist(points, points, "sqeuclidean")) + rng.choice([0, 1e-6, 1e-10, 1e-13]) * np.eye(rows)
    return (scipy.linalg.hilbert(rows), wide, kernel(rows, rng))[rng.integers(3)]


def _orthonormal(rows: int, count: int, rng: Random) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(rows, count)))[0]


def nearly_singular(rows: int, rng: Random) -> np.ndarray:
    values, vectors = rng.uniform(0.1, 1, rows), _orthonormal(rows, rows, rng)
    places = _some(rows, rng)
    values[places] *= rng.choice([0, 1, 1]) * 10 ** -rng.uniform(6, 18, rng.choice([1, len(places)]))
    return (vectors * values) @ vectors.T


def _plain(shape: tuple[int, int], rng: Random) -> np.ndarray:
    return rng.normal(size=shape) * (rng.random(shape) < rng.choice([1, 1, 0.4]))


def graded_columns(shape: tuple[int, int], rng: Random) -> np.ndarray:
    return _plain(shape, rng) * _grades(shape[1], rng, 60)


def graded_rows(shape: tuple[int, int], rng: Random) -> np.ndarray:
    return graded_columns(shape[::-1], rng).T.copy()


def huge_means(shape: tuple[int, int], rng: Random) -> np.ndarray:
    """Offsets, or timestamps in seconds to nanoseconds."""
    data = _plain(shape, rng)
    if rng.random() < 0.5:
        data[:, _some(shape[1], rng)] += 10 ** rng.uniform(3, 14)
    else:
        seconds = 1.7e9 + np.sort(rng.random(shape[0])) * 10 ** rng.uniform(2, 8)
        data[:, rng.integers(shape[1])] = seconds * 1000.0 ** rng.integers(4)
    return data


def redundant_columns(shape: tuple[int, int], rng: Random) -> np.ndarray:
    """Constant, duplicate and one-hot columns, in the units of an ordinary table."""
    data, levels = _plain(shape, rng) * 10 ** rng.uniform(-1, 4, shape[1]), min(shape[1], rng.integers(2, 6))
    if rng.random() < 0.6:
        data[:, :levels] = np.eye(levels)[rng.integers(levels, size=shape[0])]
    for column in _some(shape[1], rng):
        data[:, column] = rng.choice([0, 0.1, 1, 2024]) if rng.random() < 0.5 else data[:, rng.integers(shape[1])]
    return data


def rank_deficient(shape: tuple[int, int], rng: Random) -> np.ndarray:
    rank = rng.integers(1, 5)
    data = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    return (np.round(3 * data[:, :1]) * np.round(3 * data[:1]) if rng.random() < 0.2 else data) + rng.choice(
        [0, 0, 100]
    )


def decaying(shape: tuple[int, int], rng: Random) -> np.ndarray:
    """Planted values that fall steadily, or in clusters, perhaps to below rounding."""
    count = min(shape)
    powers = np.linspace(0, rng.uniform(3, 30), count)
    if rng.random() < 0.5:
        powers = rng.choice([0, *rng.uniform(0, 16, 2)], count) + rng.choice([0, 1e-9, 1e-3]) * rng.random(count)
    return (_orthonormal(shape[0], count, rng) * 10**-powers) @ _orthonormal(shape[1], count, rng).T


def extreme_columns(shape: tuple[int, int], rng: Random) -> np.ndarray:
    """For pca with `scale`."""
    data, places = _plain(shape, rng) + rng.choice([0, 0, 1e6]), _some(shape[1], rng)
    data[:, places] *= 10 ** rng.uniform(-200, 200, len(places))
    return data


SYMMETRIC = (penalty, penalty, constraint, graded, graded, graded_diagonal, heavy_edges, laplacian)
SYMMETRIC += (smooth_kernel, nearly_singular)
GENERAL = (graded_columns, graded_columns, graded_rows, huge_means, redundant_columns, rank_deficient, decaying)
GENERAL += (decaying, extreme_columns)
KINDS: tuple[Callable[..., np.ndarray], ...] = (*SYMMETRIC, *GENERAL)


@dataclass(frozen=True)
class GradedProblem:
    """`matrix` has a row for each sample, even where the job is given its transpose. A pca projects `new_samples`."""

    seed: int
    kind: str
    job: str
    matrix: np.ndarray
    new_samples: np.ndarray
    form: str
    steps: str
    is_tight: bool
    options: dict[str, Any]

    def __str__(self) -> str:
        shown = {name: "warm" if name == "start" else value for name, value in self.options.items()}
        marks = f"{self.form} {self.matrix.dtype}, {self.steps} steps" + ", smallest budget" * self.is_tight
        return f"{self.seed}: {self.job} of {self.kind} {self.matrix.shape}, {marks} {shown}"


def _symmetric(kind: Callable[..., np.ndarray], rng: Random) -> tuple[np.ndarray, dict[str, Any]]:
    matrix = kind(int(rng.choice([rng.integers(4, 16), rng.integers(16, 41)])), rng)
    k = min(len(matrix), int(rng.choice([1, rng.integers(2, 5), rng.integers(2, 10)])))
    options: dict[str, Any] = {"k": k, "which": str(rng.choice(["LM", "LA", "SA", "SA"]))}
    if kind is heavy_edges and rng.random() < 0.8:
        options["transform"] = str(rng.choice(["laplacian", "laplacian", "normalize", "normalized-laplacian"]))
    elif kind is smooth_kernel and rng.random() < 0.4:
        options["transform"] = "center"
    elif rng.random() < 0.2:
        # LAPACK's vectors, which on these matrices may be right or quite wrong.
        vectors = np.linalg.eigh(matrix / np.abs(matrix).max(initial=1e-300))[1]
        options["start"] = vectors[:, :k] if options["which"] == "SA" else vectors[:, -k:]
    return matrix / 2 + matrix.T / 2, options


def draw_graded(seed: int) -> GradedProblem:
    rng = np.random.default_rng([seed, 21])
    kind = KINDS[seed % len(KINDS)]
    if kind in SYMMETRIC:
        job, (matrix, options), new_samples = "solve", _symmetric(kind, rng), np.empty(0)
    else:
        job = "pca" if kind is extreme_columns or rng.random() < 0.6 else "svd"
        short = int(rng.choice([rng.integers(2, 9), rng.integers(9, 31)]))
        samples, features = (short, short + int(rng.integers(50)))[:: rng.choice([1, -1, -1])]
        matrix, new_samples = np.split(kind((samples + 3, features), rng), [samples])
        options = {"k": min(short, int(rng.choice([rng.integers(1, 5), rng.integers(2, 11), 12])))}
        options |= {"transpose": True} if rng.random() < 0.25 else {}
        options |= {"method": "davidson"} if rng.random() < 0.5 else {}
        options |= {"scale": True} if kind is extreme_columns or (job == "pca" and rng.random() < 0.2) else {}
        if rng.random() < 0.15:
            options["start"] = np.linalg.svd(matrix / np.abs(matrix).max(initial=1e-300))[2][: options["k"]].T
    options |= {"tol": float(rng.choice([1e-2, 1e-4, 1e-6, 1e-8, 1e-8, 1e-8, 1e-12, 0])), "seed": int(rng.integers(3))}
    sizes = np.abs(matrix[matrix != 0])
    if rng.random() < 0.1 and ((sizes > 1e-30) & (sizes < 1e30)).all():
        matrix = matrix.astype(np.float32)
    forms = ["dense", "dense", "sparse", "sparse", "store"] + ["operator"] * (
        job != "pca" and "transform" not in options
    )
    steps = str(rng.choice(["planned"] * 7 + ["narrow", "narrow", "on disk"]))
    form, is_tight = str(rng.choice(forms)), steps != "on disk" and rng.random() < 0.3
    return GradedProblem(seed, kind.__name__, job, matrix, new_samples, form, steps, is_tight, options)
