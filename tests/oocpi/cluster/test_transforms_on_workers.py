"""Transforms around products that workers take, on loopback."""

import numpy as np
import pytest

import oocpi
from tests.oocpi.sources.test_transforms import ENDS, KERNEL, input_for, transformed, untidy_graph
from tests.support import assert_solved, make_store, mesh

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow_unless(name="laplacian")
@pytest.mark.parametrize("name", ENDS)
def test_every_transform(client, tmp_path, name):
    store = make_store(input_for(name), tmp_path / "a.zarr", block_rows=50)
    assert_solved(
        transformed(input_for(name), name), oocpi.solve(store, transform=name, k=3, client=client), ENDS[name]
    )


@pytest.mark.slow
def test_components_that_the_controller_cannot_count(client, tmp_path):
    result = oocpi.solve(
        make_store(untidy_graph(), tmp_path / "a.zarr"), transform="normalize", k=5, client=client, tol=1e-4
    )
    np.testing.assert_allclose(
        result.eigenvalues, np.linalg.eigvalsh(transformed(untidy_graph(), "normalize"))[:-6:-1], 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [KERNEL, KERNEL**2 - np.eye(300), mesh(8)], ids=["kernel", "no diagonal", "graph"])
def test_similarities_are_refused(client, tmp_path, matrix):
    with pytest.raises(oocpi.InputError, match="similarities"):
        oocpi.solve(make_store(matrix, tmp_path / "a.zarr"), transform="pcoa", client=client)
