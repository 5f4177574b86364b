import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import oocpi
from tests.walks import distance, distribution, stochastic


def chain(states, seed=0):
    return stochastic(np.random.default_rng(seed).random((states, states)) ** 6)


def queue(states):
    """A rate matrix."""
    rates = sp.diags_array([np.full(states - 1, 900.0), np.full(states - 1, 1000.0)], offsets=[1, -1]).toarray()
    return rates - np.diag(rates.sum(axis=1))


def periodic(period):
    return np.kron(np.roll(np.eye(period), -1, axis=1), chain(4))


def enlarged(matrix):
    """Too large to be eliminated: each state becomes many alike, which share its probability."""
    copies = 600 // len(matrix) + 1
    shuffles = sum(np.eye(copies)[np.random.default_rng(seed).permutation(copies)] for seed in range(3))
    mixing, moves = (shuffles + np.roll(np.eye(copies), 1, axis=1)) / 4, matrix - np.diag(np.diag(matrix))
    return sp.csr_array(sp.kron(moves, mixing) + sp.diags_array(np.repeat(np.diag(matrix), copies)))


@pytest.fixture(params=["elimination", "async"])
def solved(request):
    """Gives the result, and the probabilities of the given matrix's states."""

    def solve(matrix):
        result = oocpi.stationary(enlarged(matrix) if request.param == "async" else matrix, max_passes=1500)
        assert result.method == request.param
        return result, result.scores.reshape(len(matrix), -1).sum(axis=1)

    return solve


CHAINS = {"dense": chain(40), "rates": queue(60), "period 2": periodic(2), "period 7": periodic(7)}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("axis", ["rows", "columns"])
def test_the_sums_say_how_a_chain_is_written(solved, name, axis):
    result, scores = solved(CHAINS[name] if axis == "rows" else CHAINS[name].T)
    assert result.converged, result.reason
    assert distance(scores, distribution(CHAINS[name])) < 3e-7
    assert f"{axis} are {'rates' if name == 'rates' else 'transition'}" in result.source


def test_a_chain_that_seldom_moves_is_read_along_the_axis_that_fits_best():
    matrix = np.array([[0.999999, 1e-6], [3e-6, 0.999997]])
    for given in (matrix, matrix.T):
        np.testing.assert_allclose(oocpi.stationary(given).scores, [0.75, 0.25])


def test_transient_states_get_nothing(solved):
    matrix = scipy.linalg.block_diag(chain(5), chain(6, 1))
    matrix[5:] *= 0.9
    matrix[5:, 0] += 0.1
    assert distance(solved(matrix)[1], np.append(distribution(chain(5)), np.zeros(6))) < 3e-7


@pytest.mark.parametrize("states", [2, 700])
def test_an_absorbing_state_gets_everything(states):
    matrix = queue(states)
    matrix[-1] = 0
    np.testing.assert_array_equal(oocpi.stationary(matrix).scores, np.arange(states) == states - 1)
    matrix[0] = 0
    with pytest.raises(oocpi.InputError, match=f"from both 1 and {states}"):
        oocpi.stationary(matrix)


@pytest.mark.parametrize("coupling", [1e-4, 1e-7, 1e-10, 1e-13, 1e-18])
def test_a_nearly_reducible_chain_is_right_or_does_not_converge(solved, coupling):
    matrix = scipy.linalg.block_diag(chain(10), chain(10, 1))
    matrix[0, 15], matrix[12, 3] = coupling, 9 * coupling
    result, scores = solved(stochastic(matrix))
    assert result.converged or (coupling < 1e-4 and result.method == "async"), result.reason
    assert not result.converged or distance(scores, distribution(stochastic(matrix))) < 1e-4


@pytest.mark.parametrize(
    ("up", "down"),
    [([1, 0, -2, -3, 3], [-2, -1, -2, 3, -3]), ([-8, 4, -8, 4], [-4, 2, -9, -8]), ([-3, 2, -3], [-8, -2, 0])],
)
def test_rates_of_very_different_sizes_are_right_or_do_not_converge(solved, up, down):
    rates = np.diag(10.0 ** np.array(up), 1) + np.diag(10.0 ** np.array(down), -1)
    result, scores = solved(rates - np.diag(rates.sum(axis=1)))
    assert result.converged or result.method == "async"
    assert not result.converged or distance(scores, distribution(rates)) < 1e-4


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (scipy.linalg.block_diag(chain(3), chain(4)), "several closed classes"),
        (
            np.array([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]),
            "several closed classes: no state is reached from both 1 and 3",
        ),
        (enlarged(scipy.linalg.block_diag(chain(3), chain(4))), "several closed classes"),
        (chain(4) * [[1], [1], [0.9], [1]], "row 3 sums to 0.9"),
        (np.array([[1.5, -0.5], [0.5, 0.5]]), "negative probability, -0.5, from 1 to 2"),
    ],
)
def test_what_is_no_single_chain_is_refused(matrix, cause):
    with pytest.raises(oocpi.InputError, match=cause):
        oocpi.stationary(matrix)


def test_from_a_file_to_a_file(cli, tmp_path):
    scipy.io.mmwrite(tmp_path / "q.mtx", sp.coo_array(queue(30)))
    outcome = cli("stationary", tmp_path / "q.mtx", "-o", tmp_path / "x.npz", "--json").expect(0, "rows are rates")
    assert distance(np.load(tmp_path / "x.npz")["scores"], distribution(queue(30))) < 3e-7
    assert outcome.json["top_labels"][:3] == ["1", "2", "3"]
    assert cli("plan", tmp_path / "q.mtx", "--job", "stationary", "--json").expect(0).json["method"] == "elimination"


@pytest.mark.parametrize("passes", [2, 5, 9])
def test_a_checkpoint_resumes(tmp_path, passes):
    rates = enlarged(queue(20))
    assert oocpi.stationary(rates, checkpoint=tmp_path / "run", max_passes=passes).status == "limit"
    resumed = oocpi.stationary(rates, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.scores, oocpi.stationary(rates).scores)
