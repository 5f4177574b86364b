"""Checkpoints of the jobs on directed graphs, in format 3. The files in format_3/ must never be written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from tests.walks import distance, distribution, ranks

NODES = 520
# Without random numbers, so that it is the same matrix in every version of NumPy.
_SOURCES = np.repeat(np.arange(NODES), 4)
_TARGETS = (_SOURCES * np.tile([1, 1, 1, 7], NODES) + np.tile([1, 2, -3, 0], NODES)) % NODES
GRAPH = sp.csr_array((1.0 + _SOURCES * _TARGETS % 5, (_SOURCES, _TARGETS)), (NODES, NODES))
RATES = GRAPH - sp.diags_array(GRAPH.sum(axis=1))
RUNS = {
    "pagerank": lambda **options: oocpi.pagerank(GRAPH, **options),
    "stationary": lambda **options: oocpi.stationary(RATES, **options),
    "general": lambda **options: oocpi.solve(GRAPH, general=True, **options),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(tmp_path, name):
    saved = shutil.copy(Path(__file__).parent / "format_3" / f"{name}.checkpoint", tmp_path)
    result = RUNS[name](checkpoint=saved)
    assert result.converged, result.reason
    # A run that began afresh would count from nothing.
    assert result.history[0].passes > 2
    if name == "general":
        assert result.eigenvalues[0] == pytest.approx(np.linalg.eigvals(GRAPH.toarray()).real.max(), rel=1e-7)
    else:
        assert distance(result.scores, ranks(GRAPH) if name == "pagerank" else distribution(RATES)) < 3e-7
