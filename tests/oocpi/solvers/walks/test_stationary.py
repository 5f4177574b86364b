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


CHAINS = {"dense": chain(40), "rates": queue(60), "period 2": periodic(2), "period 7": periodic(7)}


@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.parametrize("axis", ["rows", "columns"])
def test_the_sums_say_how_a_chain_is_written(name, axis):
    result = oocpi.stationary(sp.csr_array(CHAINS[name] if axis == "rows" else CHAINS[name].T))
    assert result.converged, result.reason
    assert distance(result.scores, distribution(CHAINS[name])) < 3e-7
    assert f"{axis} are {'rates' if name == 'rates' else 'transition'}" in result.source


def test_transient_states_get_nothing():
    matrix = scipy.linalg.block_diag(chain(5), chain(6, 1))
    matrix[5:] *= 0.9
    matrix[5:, 0] += 0.1
    assert distance(oocpi.stationary(matrix).scores, np.append(distribution(chain(5)), np.zeros(6))) < 3e-7
    np.testing.assert_allclose(oocpi.stationary(np.array([[0.5, 0.5], [0, 1]])).scores, [0, 1], atol=1e-7)


@pytest.mark.parametrize("coupling", [1e-4, 1e-7, 1e-10, 1e-13, 1e-18])
def test_a_nearly_reducible_chain_is_right_or_does_not_converge(coupling):
    matrix = scipy.linalg.block_diag(chain(10), chain(10, 1))
    matrix[0, 15], matrix[12, 3] = coupling, 9 * coupling
    result = oocpi.stationary(stochastic(matrix))
    assert result.converged or coupling < 1e-7, result.reason
    assert not result.converged or distance(result.scores, distribution(stochastic(matrix))) < 1e-4


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (scipy.linalg.block_diag(chain(3), chain(4)), "several closed classes"),
        (
            np.array([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]),
            "several closed classes: no state is reached from both 1 and 3",
        ),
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
    assert cli("plan", tmp_path / "q.mtx", "--job", "stationary", "--json").expect(0).json["method"] == "async"


@pytest.mark.parametrize("passes", [2, 5, 9])
def test_a_checkpoint_resumes(tmp_path, passes):
    assert oocpi.stationary(queue(60), checkpoint=tmp_path / "run", max_passes=passes).status == "limit"
    resumed = oocpi.stationary(queue(60), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.scores, oocpi.stationary(queue(60)).scores)
