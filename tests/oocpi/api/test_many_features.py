"""Lists and models with more features than the budget can sort in memory."""

import numpy as np
import pytest

import oocpi
from tests.data_files import write_bed, write_h5ad

COUNT, MEMORY = 100_000, "24M"


@pytest.fixture(scope="module")
def genotypes(tmp_path_factory):
    """(the file, its dosages), with no monomorphic variant"""
    dosages = np.random.default_rng(0).integers(0, 3, (8, COUNT)).astype(float)
    dosages[0] = 1
    return write_bed(tmp_path_factory.mktemp("genotypes") / "old", dosages), dosages


@pytest.mark.slow
@pytest.mark.parametrize("form", ["names", "numbers", "file of names", "file of numbers"])
def test_a_long_list(form, tmp_path):
    rng = np.random.default_rng(1)
    table, chosen = rng.normal(size=(4, COUNT)), rng.permutation(COUNT)[:50_000].tolist()
    features = [f"gene{j}" for j in chosen] if "names" in form else [j + ("file" in form) for j in chosen]
    if "file" in form:
        (tmp_path / "list").write_text("".join(f"{feature}\n" for feature in features))
        features = tmp_path / "list"
    result = oocpi.svd(write_h5ad(tmp_path / "a.h5ad", table), k=2, features=features, memory=MEMORY)
    assert result.features_reordered
    assert list(result.column_labels) == [f"gene{j}" for j in sorted(chosen)]
    np.testing.assert_allclose(result.singular_values, np.linalg.svd(table[:, chosen], compute_uv=False)[:2])


def test_faults_far_down_a_list(genotypes):
    with pytest.raises(oocpi.InputError, match=r"lacks 2 of .* such as 'first'"):
        oocpi.pca(genotypes[0], features=[*(f"rs{j}" for j in range(COUNT)), "first", "second"], memory=MEMORY)
    with pytest.raises(oocpi.InputError, match="a number twice"):
        oocpi.pca(genotypes[0], features=[*range(COUNT), 0], memory=MEMORY)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_a_model_meets_shuffled_variants_with_swapped_alleles(genotypes, suffix, tmp_path):
    (path, dosages), rng, used = genotypes, np.random.default_rng(2), COUNT - 1000
    model = oocpi.pca(path, k=2, features=range(used))
    model.save(tmp_path / f"model{suffix}")
    order, swapped = rng.permutation(COUNT), rng.random(COUNT) < 0.3
    names, alleles = [f"rs{j}" for j in order], ["G\tA" if mark else "A\tG" for mark in swapped]
    calls = np.where(swapped, 2 - dosages[:, order], dosages[:, order])
    new = write_bed(tmp_path / "new", calls, alleles=alleles, names=names)
    mean = dosages[:, :used].mean(axis=0)
    truth = (dosages[:, :used] - mean) / np.sqrt(mean * (1 - mean / 2)) @ model.components.T
    np.testing.assert_allclose(oocpi.project(tmp_path / f"model{suffix}", new, memory=MEMORY).scores, truth, atol=1e-8)
    alleles[int(np.argmax(order == 60_000))] = "C\tT"
    with pytest.raises(oocpi.InputError, match="C/T at variant 'rs60000', where the model has A/G"):
        oocpi.project(model, write_bed(tmp_path / "new", calls, alleles=alleles, names=names), memory=MEMORY)
