"""Models of each format. The files are never written again: a new format gets a folder of its own."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import oocpi
from tests.data_files import write_bed, write_h5ad

HERE = Path(__file__).parent
FORMATS = pytest.mark.parametrize("folder", ["model_format_1", "model_format_2"])
SUFFIXES = pytest.mark.parametrize("suffix", [".npz", ".h5"])
# The models were fitted with k=2 on the first 9 rows. This is arithmetic, so no random generator can change it.
TABLE = np.sin(np.arange(1.0, 73).reshape(12, 6) ** 2) * np.arange(1, 7) + np.arange(6)
DOSAGES = np.floor(1.5 + 1.49 * np.sin(np.arange(1.0, 169).reshape(12, 14) ** 2))
CHOSEN = [0, 2, 3, 5]


def expected(table, mean, scale):
    standard = (table - mean) / scale
    components = np.linalg.svd(standard[:9])[2][:2]
    components *= np.sign(components[[0, 1], np.abs(components).argmax(axis=1)])[:, None]
    return standard[9:] @ components.T


@FORMATS
@SUFFIXES
def test_a_plain_model(folder, suffix):
    scores = oocpi.project(HERE / folder / f"plain{suffix}", TABLE[9:]).scores
    np.testing.assert_allclose(scores, expected(TABLE, TABLE[:9].mean(axis=0), 1), atol=1e-9)


@FORMATS
@SUFFIXES
def test_a_model_of_scaled_and_chosen_features(folder, suffix, tmp_path):
    chosen = TABLE[:, CHOSEN]
    truth = expected(chosen, chosen[:9].mean(axis=0), chosen[:9].std(axis=0, ddof=1))
    turned = tmp_path / "turned.csv"
    np.savetxt(turned, TABLE[9:, ::-1], delimiter=",", header=",".join(f"gene{5 - j}" for j in range(6)), comments="")
    for source in (TABLE[9:], chosen[9:], write_h5ad(tmp_path / "new.h5ad", TABLE[9:]), turned):
        np.testing.assert_allclose(oocpi.project(HERE / folder / f"scaled{suffix}", source).scores, truth, atol=1e-9)


@FORMATS
@SUFFIXES
def test_a_model_of_genotypes(folder, suffix, tmp_path):
    mean = DOSAGES[:9].mean(axis=0)
    truth = expected(DOSAGES, mean, np.sqrt(mean * (1 - mean / 2)))
    # In the opposite order, and with the alleles of every third variant swapped.
    swapped = np.arange(14) % 3 == 0
    new = write_bed(
        tmp_path / "new",
        np.where(swapped, 2 - DOSAGES[9:, ::-1], DOSAGES[9:, ::-1]),
        alleles=["G\tA" if mark else "A\tG" for mark in swapped],
        names=[f"rs{13 - j}" for j in range(14)],
    )
    for source in (write_bed(tmp_path / "same", DOSAGES[9:]), new):
        np.testing.assert_allclose(oocpi.project(HERE / folder / f"genotypes{suffix}", source).scores, truth, atol=1e-9)


def with_layer(path, main, counts):
    with h5py.File(write_h5ad(path, main), "a") as file:
        file["layers/counts"] = counts
    return path


@pytest.mark.parametrize("suffix", [".npz", ".h5", None])
def test_a_model_remembers_its_dataset(suffix, tmp_path):
    model = oocpi.pca(with_layer(tmp_path / "old.h5ad", TABLE[:9] ** 2, TABLE[:9]), k=2, dataset="layers/counts")
    if suffix:
        model.save(tmp_path / f"model{suffix}")
        model = tmp_path / f"model{suffix}"
    truth = expected(TABLE, TABLE[:9].mean(axis=0), 1)
    np.save(tmp_path / "new.npy", TABLE[9:])
    plain = write_h5ad(tmp_path / "plain.h5ad", TABLE[9:])
    for source, options in (
        (with_layer(tmp_path / "new.h5ad", TABLE[9:] ** 2, TABLE[9:]), {}),
        (with_layer(tmp_path / "other.h5ad", TABLE[9:], TABLE[9:] ** 2), {"dataset": "X"}),
        (plain, {"dataset": "X"}),
        (tmp_path / "new.npy", {}),
    ):
        np.testing.assert_allclose(oocpi.project(model, source, **options).scores, truth, atol=1e-9)
    with pytest.raises(oocpi.InputError, match=r"has no layers/counts.*--dataset X"):
        oocpi.project(model, plain)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_dataset_in_other_files(suffix, tmp_path):
    def write(name, **arrays):
        path = tmp_path / f"{name}{suffix}"
        np.savez(path, **arrays) if suffix == ".npz" else scipy.io.savemat(path, arrays)
        return path

    model = oocpi.pca(write("old", wind=TABLE[:9] ** 2, rain=TABLE[:9]), k=2, dataset="rain")
    truth = expected(TABLE, TABLE[:9].mean(axis=0), 1)
    for source, warnings in ((write("both", wind=TABLE[9:] ** 2, rain=TABLE[9:]), 0), (write("one", new=TABLE[9:]), 1)):
        events = []
        np.testing.assert_allclose(oocpi.project(model, source, listener=events.append).scores, truth, atol=1e-9)
        assert sum(isinstance(event, oocpi.Note) and event.is_warning for event in events) == warnings


def test_a_model_saved_again_by_numpy_and_one_of_a_later_format(tmp_path):
    arrays = dict(np.load(HERE / "model_format_2" / "plain.npz"))
    np.savez_compressed(tmp_path / "again.npz", **arrays | {"components": np.asfortranarray(arrays["components"])})
    scores = oocpi.project(tmp_path / "again.npz", TABLE[9:]).scores
    np.testing.assert_allclose(scores, expected(TABLE, TABLE[:9].mean(axis=0), 1), atol=1e-9)
    np.savez(tmp_path / "later.npz", **arrays | {"model_format": 99})
    with pytest.raises(oocpi.InputError, match=r"format 99.*upgrade"):
        oocpi.project(tmp_path / "later.npz", TABLE[9:])
