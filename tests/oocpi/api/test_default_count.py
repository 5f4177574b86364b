"""The default number of components gives way to a small matrix. A number that was asked for does not."""

import numpy as np
import pytest

import oocpi

TABLE = np.random.default_rng(0).normal(size=(30, 4))


def test_a_table_of_four_columns_gives_four_components(cli, tmp_path):
    np.save(path := tmp_path / "table.npy", TABLE)
    variances = np.linalg.eigvalsh(np.cov(TABLE.T))[::-1]
    np.testing.assert_allclose(cli("pca", path, "--json").json["explained_variance"], variances)
    np.testing.assert_allclose(oocpi.svd(TABLE.T).singular_values, np.linalg.svd(TABLE)[1])
    assert cli("plan", path, "--job", "pca").code == 0


def test_such_a_run_resumes(tmp_path):
    events = []
    first, second = (oocpi.pca(TABLE, checkpoint=tmp_path / "run", listener=events.append) for _ in range(2))
    assert second.singular_values.tolist() == first.singular_values.tolist()
    assert any("resuming" in event.text for event in events if isinstance(event, oocpi.Note))


def test_ten_components_that_were_asked_for_are_refused():
    with pytest.raises(oocpi.InputError, match="give -k 4 or less"):
        oocpi.pca(TABLE, k=10)
