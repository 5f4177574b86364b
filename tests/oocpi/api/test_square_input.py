"""How the jobs on unsymmetric square matrices tell tables from edges, and match rows with columns."""

import numpy as np
import pandas as pd
import pytest

import oocpi

CHAIN = np.array([[0.9, 0.075, 0.025], [0.15, 0.8, 0.05], [0.25, 0.25, 0.5]])
STATIONARY = [0.625, 0.3125, 0.0625]


def saved(frame, tmp_path):
    frame.to_csv(tmp_path / "chain.csv")
    return tmp_path / "chain.csv"


@pytest.mark.parametrize("columns", ["cab", "abd"])
def test_names_that_do_not_line_up_are_refused(columns, tmp_path):
    frame = pd.DataFrame(CHAIN, list("abc"), list(columns))
    for source in (frame, saved(frame, tmp_path)):
        with pytest.raises(oocpi.InputError, match="same names in the same order"):
            oocpi.stationary(source)
        with pytest.raises(oocpi.InputError, match="same names in the same order"):
            oocpi.pagerank(source, symmetrize="max")


def test_shuffled_numbers_of_a_frame_are_refused():
    with pytest.raises(oocpi.InputError, match="same names in the same order"):
        oocpi.stationary(pd.DataFrame(CHAIN, columns=[2, 0, 1]))


@pytest.mark.parametrize("columns", [["V1", "V2", "V3"], ["X1", "X2", "X3"], ["1.0", "2.0", "3.0"]])
def test_harmless_differences_are_read_by_position(columns, tmp_path):
    source = saved(pd.DataFrame(CHAIN, [1, 2, 3], columns), tmp_path)
    np.testing.assert_allclose(oocpi.stationary(source).scores, STATIONARY, atol=1e-6)


def test_small_text_matrices_are_no_edge_lists(tmp_path):
    np.savetxt(tmp_path / "chain.txt", CHAIN)
    np.testing.assert_allclose(oocpi.stationary(tmp_path / "chain.txt").scores, STATIONARY, atol=1e-6)
    source = saved(pd.DataFrame([[0.9, 0.1], [0.5, 0.5]], list("ab"), list("ab")), tmp_path)
    np.testing.assert_allclose(oocpi.stationary(source).scores, [5 / 6, 1 / 6], atol=1e-6)


@pytest.mark.parametrize("size", [3, 4])
def test_a_small_adjacency_matrix_needs_its_format(size, tmp_path):
    np.savetxt(tmp_path / "ring.txt", np.roll(np.eye(size), 1, axis=1), fmt="%d")
    with pytest.raises(oocpi.InputError, match="--format table or --format edges"):
        oocpi.pagerank(tmp_path / "ring.txt")


@pytest.mark.parametrize(
    "text",
    ["1 2 0.5\n2 3 2\n3 1 1\n", "source,target,weight,time\n1,2,1,1700000000\n2,3,1,1700000001\n3,1,1,1700000002\n"],
)
def test_short_edge_lists_need_no_flag(text, tmp_path):
    (tmp_path / "ring.txt").write_text(text)
    np.testing.assert_allclose(oocpi.pagerank(tmp_path / "ring.txt").scores, [1 / 3] * 3, atol=1e-6)


def test_edges_in_memory_are_refused():
    with pytest.raises(oocpi.InputError, match="columns of an edge list"):
        oocpi.pagerank(pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 0], "weight": [1, 1, 1]}))
    for option in ({"format": "edges"}, {"nodes": ("a", "b")}):
        with pytest.raises(oocpi.InputError, match="cannot apply"):
            oocpi.pagerank(pd.DataFrame(CHAIN, columns=list("abc")), **option)


def test_a_complex_matrix_gets_no_hermitian_advice():
    with pytest.raises(oocpi.InputError, match="oocpi reads real matrices"):
        oocpi.pagerank(CHAIN * 1j)


def test_a_symmetric_frame_with_shuffled_columns_is_refused():
    with pytest.raises(oocpi.InputError, match="different orders"):
        oocpi.eigsh(pd.DataFrame(CHAIN + CHAIN.T, list("abc"), list("cab")), k=1)
