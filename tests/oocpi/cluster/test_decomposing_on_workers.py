"""SVD and PCA whose searches take their products on workers, on loopback."""

import pytest

import oocpi
from tests.data_files import write_bed
from tests.decompositions import assert_decomposed, counts, dosages, standardised, standardised_dosages
from tests.oocpi.cluster.test_transforms_on_workers import client as client
from tests.support import dense, make_store

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.mark.parametrize("method", [{}, {"method": "davidson"}], ids=str)
@pytest.mark.parametrize("matrix", [counts(200, 30), dense(counts(30, 200))], ids=["tall sparse", "wide dense"])
def test_scaled_features(client, tmp_path, matrix, method):
    store = make_store(matrix, tmp_path / "a.zarr", general=True)
    result = oocpi.pca(store, k=3, scale=True, features=range(5, 28), client=client, **method)
    assert_decomposed(standardised(matrix[:, 5:28], True), result)
    assert result.to_dict()["workers"] == 2


@pytest.mark.slow
def test_a_partial_method_on_genotypes(client, tmp_path):
    calls = dosages(40, 200)
    calls[::2, 2:100] = 0
    store = make_store(write_bed(tmp_path / "a", calls), tmp_path / "a.zarr", general=True)
    result = oocpi.pca(store, k=1, method="async", fraction=0.7, quorum=0.5, tol=1e-3, client=client)
    assert_decomposed(standardised_dosages(calls), result, 1e-3)


def test_workers_need_a_store_and_enough_memory(client, tmp_path):
    with pytest.raises(oocpi.InputError, match="convert --general"):
        oocpi.svd(counts(20, 10), client=client)
    with pytest.raises(oocpi.ClusterError, match="--worker-memory"):
        oocpi.svd(make_store(counts(200, 30), tmp_path / "a.zarr", general=True), client=client, worker_memory="1K")
