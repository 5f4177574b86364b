import signal

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import oocpi
from tests.support import graph, make_store

ROWS = 5000


@pytest.fixture(scope="module")
def network():
    matrix = graph(ROWS, degree=80, weighted=True)
    return matrix, eigsh(matrix, 1, which="LA", tol=0)[0][0]


def test_a_graphs_leading_value_needs_no_lanczos_run(network, tmp_path):
    result = oocpi.solve(make_store(network[0], tmp_path / "a.h5"))
    searched = next(step.passes for step in result.history if step.pairs_done)
    # Verification by Lanczos would take a dozen passes.
    assert result.passes <= searched + 3
    assert (result.converged, result.eigenvalues[0]) == (True, pytest.approx(network[1], rel=1e-8))


@pytest.mark.parametrize(("tol", "lead"), [(1e-2, 3e-2), (1e-4, 2e-4), (1e-8, 3e-8)])
def test_one_edge_that_narrowly_beats_the_whole_graph(network, tmp_path, tol, lead):
    best = network[1] * (1 + lead)
    matrix = sp.block_diag([network[0], np.array([[0, best], [best, 0]])], "csr")
    result = oocpi.solve(make_store(matrix, tmp_path / "a.h5"), tol=tol)
    assert (result.converged, result.eigenvalues[0]) == (True, pytest.approx(best, rel=tol))


def test_a_run_resumes_with_its_positive_start(network, tmp_path):
    def interrupt(step):
        if step.number == 3:
            signal.raise_signal(signal.SIGINT)

    store = make_store(network[0], tmp_path / "a.h5")
    with pytest.raises(oocpi.Interrupted):
        oocpi.solve(store, checkpoint=tmp_path / "run", callback=interrupt)
    resumed, whole = oocpi.solve(store, checkpoint=tmp_path / "run"), oocpi.solve(store)
    assert resumed.passes == whole.passes
    np.testing.assert_array_equal(resumed.eigenvectors, whole.eigenvectors)
