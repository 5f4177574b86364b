"""Directed graphs and Markov chains, and their scores by dense solves."""

import numpy as np
import scipy.sparse as sp

from tests.support import dense


def directed(nodes, degree=4, seed=0, weighted=False):
    """Most links are short, as within a site. Some nodes have loops, and a tenth have no links."""
    rng = np.random.default_rng(seed)
    sources = rng.choice(np.flatnonzero(np.arange(nodes) % 10 != 3), nodes * degree)
    near = np.minimum(sources // 20 * 20 + rng.integers(0, 20, len(sources)), nodes - 1)
    targets = np.where(rng.random(len(sources)) < 0.1, rng.integers(0, nodes, len(sources)), near)
    matrix = sp.csr_array((np.ones(len(sources)), (sources, targets)), (nodes, nodes))
    matrix.data = rng.uniform(0.1, 5, matrix.nnz) if weighted else np.ones(matrix.nnz)
    return matrix


def google_matrix(weights, damping=0.85, teleport=None):
    weights = dense(weights).astype(float)
    jump = np.ones(len(weights)) if teleport is None else np.asarray(teleport, float)
    jump = jump / jump.sum()
    follow = np.array([row / row.sum() if row.any() else jump for row in weights])
    return damping * follow + (1 - damping) * jump


def distribution(chain):
    """By Grassmann, Taksar and Heyman's elimination, which never subtracts. The rows are probabilities or rates."""
    rates = dense(chain).astype(float)
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    scores = np.ones(len(rates))
    for state in range(1, len(rates)):
        scores[state] = scores[:state] @ rates[:state, state]
    return scores / scores.sum()


def ranks(weights, damping=0.85, teleport=None):
    steps = google_matrix(weights, damping, teleport)
    return np.linalg.solve(np.eye(len(steps)) - steps.T + 1, np.ones(len(steps)))


def stochastic(weights):
    weights = dense(weights)
    return weights / weights.sum(axis=1, keepdims=True)


def distance(first, second):
    return np.abs(first - second).sum()
