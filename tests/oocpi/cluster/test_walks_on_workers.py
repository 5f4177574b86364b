"""PageRank and Markov chains whose links are with workers, on loopback."""

import numpy as np
import pytest
import scipy.sparse as sp

import oocpi
from tests.oocpi.cluster.test_cluster import at_step, some_worker, thawing
from tests.oocpi.cluster.test_transforms_on_workers import client as client
from tests.support import dense, make_store, run_process
from tests.walks import directed, distance, distribution, google_matrix, ranks, stochastic

pytestmark = pytest.mark.xdist_group("cluster")

WEB = directed(300, weighted=True)
RING = np.roll(np.eye(60), 1, axis=1)
CHAIN = stochastic(dense(directed(60, weighted=True)) + RING)


def general(matrix, folder, name="a.zarr"):
    return make_store(matrix, folder / name, general=True, block_rows=20)


def assert_ranked(matrix, result, **options):
    assert result.converged
    assert distance(result.scores, ranks(matrix, **options)) <= result.error_bounds[0] + 1e-13
    true = distance(result.scores @ google_matrix(matrix, **options), result.scores)
    assert result.residuals[0] == pytest.approx(true, abs=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["rows", "columns", "dense columns", "symmetric"])
def test_pagerank_of_each_kind_of_store(client, tmp_path, form):
    matrix = WEB + WEB.T if form == "symmetric" else WEB
    if form == "symmetric":
        store = make_store(matrix, tmp_path / "a.zarr", block_rows=20)
    else:
        given = {"rows": WEB, "columns": WEB.tocsc(), "dense columns": np.asfortranarray(dense(WEB))}[form]
        with oocpi.open(store := general(given, tmp_path)) as opened:
            assert opened.info()["layout"] == form.split()[-1]
    teleport = np.arange(300) % 7
    result = oocpi.pagerank(store, client=client, personalize=teleport)
    assert_ranked(matrix, result, teleport=teleport)
    assert result.to_dict()["workers"] == 2
    assert result.plan.blocks > 2
    assert result.updates > result.passes


@pytest.mark.slow
@pytest.mark.parametrize("form", ["rows", "columns", "rates", "periodic"])
def test_chains(client, tmp_path, form):
    chain = (
        stochastic(np.kron([[0, 1], [1, 0]], CHAIN[:20, :20] + RING[:20, :20] + 0.01)) if form == "periodic" else CHAIN
    )
    given = {"columns": chain.T, "rates": 50 * (chain - np.eye(len(chain)))}.get(form, chain)
    result = oocpi.stationary(general(sp.csr_array(given), tmp_path), client=client, tol=1e-7)
    assert result.converged
    assert distance(result.scores, distribution(chain)) < 2e-6


@pytest.mark.slow
@pytest.mark.parametrize("patience", [{"deadline": 0.05}, {"quorum": 0.5}], ids="".join)
def test_sweeps_go_on_without_a_frozen_worker(client, tmp_path, patience):
    with thawing(some_worker(client)) as freeze:
        result = oocpi.pagerank(general(WEB, tmp_path), client=client, callback=at_step(2, freeze), **patience)
    assert_ranked(WEB, result)
    assert result.cluster["dropped_tasks"] >= 1
    assert result.passes < result.steps
    # Had a dropped task left the residual wrong, the first whole product would have shown it.
    assert sum(step.exact for step in result.history) == 1


@pytest.mark.slow
def test_a_frozen_worker_changes_no_bit_without_a_deadline(client, tmp_path):
    store = general(WEB, tmp_path)
    undisturbed = oocpi.pagerank(store, client=client, backups=False)
    with thawing(some_worker(client)) as freeze:
        result = oocpi.pagerank(store, client=client, callback=at_step(2, freeze))
    assert result.cluster["late_tasks"] >= 3
    np.testing.assert_array_equal(result.scores, undisturbed.scores)


@pytest.mark.slow
def test_workers_keep_their_blocks_within_their_budget(client, tmp_path):
    matrix = directed(2000, degree=40, weighted=True)
    store = make_store(matrix, tmp_path / "a.zarr", general=True, block_rows=50)
    options = {"client": client, "backups": False, "tol": 1e-5}
    roomy, tight = oocpi.pagerank(store, **options), oocpi.pagerank(store, worker_memory="330K", **options)
    assert distance(tight.scores, roomy.scores) < 2e-4
    assert tight.bytes_read > 2 * roomy.bytes_read
    with pytest.raises(oocpi.ClusterError, match="--worker-memory 1M"):
        oocpi.pagerank(store, worker_memory="10K", **options)


@pytest.mark.slow
def test_bad_entries_are_refused_by_name(client, tmp_path):
    negative = WEB.tolil()
    negative[250, 7] = -2
    for number, form in enumerate((negative.tocsr(), negative.tocsc())):
        with pytest.raises(oocpi.InputError, match="negative weight, -2, from 251 to 8"):
            oocpi.pagerank(general(form, tmp_path, f"{number}.zarr"), client=client)
    with pytest.raises(oocpi.InputError, match="is not a Markov chain"):
        oocpi.stationary(general(WEB, tmp_path), client=client)
    with pytest.raises(oocpi.InputError, match="several closed classes"):
        oocpi.stationary(general(sp.block_diag([CHAIN, CHAIN], "csr"), tmp_path, "b.zarr"), client=client, tol=1e-4)


def test_what_cannot_apply_is_refused_with_its_remedy(client, tmp_path):
    store, address = general(WEB, tmp_path), client.scheduler.address
    with pytest.raises(oocpi.InputError, match="convert --general"):
        oocpi.plan(WEB, job="pagerank", scheduler=address)
    with pytest.raises(oocpi.InputError, match="--symmetrize max"):
        oocpi.plan(store, job="pagerank", scheduler=address, undirected=True)
    with pytest.raises(oocpi.InputError, match="--largest-component cannot apply"):
        oocpi.pagerank(store, client=client, largest_component=True)
    with pytest.raises(oocpi.InputError, match="add --scheduler"):
        oocpi.pagerank(store, deadline=1)
    assert oocpi.plan(store, job="pagerank", scheduler=address).resident_blocks == 0


@pytest.mark.slow
def test_the_command_line(client, tmp_path):
    arguments = ("pagerank", general(WEB, tmp_path), "--scheduler", client.scheduler.address, "--memory", "330M")
    outcome = run_process(*arguments, "--json")
    assert outcome.json["top_scores"][0] == pytest.approx(ranks(WEB).max(), abs=1e-7)
    assert {"workers", "late_tasks", "repeated_tasks", "dropped_tasks"} <= set(outcome.json)
    assert outcome.peak <= 330 * 2**20
    assert "2 workers; tasks late" in run_process(*arguments, "--tol", "1e-2").out
