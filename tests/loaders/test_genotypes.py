"""Chromosomes, founders and names of a .bed set, against the formula and against plink2."""

import shutil
import subprocess

import numpy as np
import pytest

import oocpi
from tests.data_files import write_bed

TWO_FOUNDERS = ["0 0"] * 2 + ["person0 person1"] * 118
HALF_FOUNDERS = ["0 0"] * 60 + ["person0 0"] * 30 + ["0 absent"] * 30


def calls(variants=100):
    return np.random.default_rng(0).binomial(2, 0.4, (120, variants)).astype(float)


def eigenvalues(dosages, founders=120):
    called = np.isfinite(dosages[:founders]).sum(axis=0)
    p = np.where(called, np.nansum(dosages[:founders], axis=0) / np.maximum(2 * called, 1), 0.5)
    deviation = np.sqrt(2 * p * (1 - p))
    z = np.nan_to_num((dosages - 2 * p) / np.where(deviation > 0, deviation, np.inf))
    return np.linalg.eigvalsh(z @ z.T / dosages.shape[1])[:-3:-1]


def numbered(last, *others, each=4):
    return [str(number) for number in range(1, last + 1) for _ in range(each)] + list(others)


def edit(path, change):
    lines = [change(number, line.split()) for number, line in enumerate(path.read_text().splitlines())]
    path.write_text("".join(" ".join(fields) + "\n" for fields in lines))


@pytest.fixture(params=["bed", "store"])
def pca(request, tmp_path):
    """The result and its warnings, from the file itself or by way of a store."""

    def run(bed, features=None, **reading):
        events = []
        if request.param == "store":
            oocpi.convert(bed, tmp_path / "store.h5", general=True, force=True, **reading)
            bed, reading = tmp_path / "store.h5", {}
        result = oocpi.pca(bed, k=2, features=features, listener=events.append, **reading)
        return result, " ".join(event.text for event in events if getattr(event, "is_warning", False))

    return run


# The chromosome of each variant, --chr-set, the codes that are left out, and whether the codes leave doubt.
SPECIES = {
    "sheep": (numbered(30), 26, "27 28 30", False),
    "sheep's autosomes": (numbered(26), 26, "", False),
    "zebrafish": (numbered(25, "MT"), 25, "MT", False),
    "dog": (numbered(42), 38, "39 40 42", False),
    "cow": (numbered(30), 29, "30", False),
    "mouse": (numbered(21), 19, "20 21", False),
    "human": (numbered(22), None, "", False),
    "human with X": (numbered(23), None, "23", False),
    "human by number": (numbered(23, "24", "25", "26"), None, "23 24 26", False),
    "human, said so": (numbered(26), 22, "23 24 26", False),
    "Oxford's": (numbered(22, "0X", "0Y", "0M"), None, "0X 0Y 0M", False),
    "names": (["0", "chr1", "02", "PAR1", "chrX", "PAR2", "y", "XY", "chrM", "Un_1"], None, "chrX y chrM", False),
    "one chromosome": (["20"] * 30, None, "", False),
    "sheep, unsaid": (numbered(26), None, "23 24 26", True),
    "zebrafish, unsaid": (numbered(25), None, "23 24", True),
    "mouse, unsaid": (numbered(20), None, "", True),
    "cow, unsaid": (numbered(30), None, "", True),
    "cow with X by name": (numbered(29, "X"), None, "X", False),
    "mouse with X by name": (numbered(19, "X"), None, "X", False),
    "sheep with X by name": (numbered(26, "X"), None, "X", True),
}


@pytest.mark.parametrize("species", SPECIES)
def test_chromosomes(species, pca, tmp_path):
    chromosomes, chr_set, left_out, is_ambiguous = SPECIES[species]
    dosages = calls(len(chromosomes))
    result, warnings = pca(write_bed(tmp_path / "a", dosages, chromosomes), chr_set=chr_set)
    np.testing.assert_allclose(
        result.eigenvalues, eigenvalues(dosages[:, ~np.isin(chromosomes, left_out.split())]), rtol=1e-5, atol=1e-8
    )
    assert "--chr-set" in warnings if is_ambiguous else not warnings


def awkward_set(folder):
    """Sheep with negative positions, variants that no founder or nobody has called, and a .bim of five columns."""
    dosages = calls(120)
    dosages[:60, 10:20], dosages[:, 20], dosages[:, 21] = np.nan, np.nan, 0
    bed = write_bed(folder / "a", dosages, numbered(30), HALF_FOUNDERS)
    edit(bed.with_suffix(".bim"), lambda n, fields: [*fields[:2], str(n - 3), *fields[4:]])
    return bed, dosages[:, np.r_[3:104, 112:116]]


def test_positions_and_uncalled_founders(pca, tmp_path):
    bed, used = awkward_set(tmp_path)
    result, warnings = pca(bed, chr_set=26)
    np.testing.assert_allclose(result.eigenvalues, eigenvalues(used, founders=60), rtol=1e-5, atol=1e-8)
    assert not warnings
    assert result.source.endswith(
        "120 samples (individuals; allele frequencies from 60 founders) × 105 features (variants on chromosomes 1–26, "
        "XY (29); 15 on X (27), Y (28), MT (30) or with a negative position are left out)"
    )
    np.testing.assert_allclose(oocpi.project(result, bed).scores, result.scores, rtol=1e-5, atol=1e-8)
    chosen, _ = pca(bed, features=[f"rs{number}" for number in range(50)], chr_set=26)
    np.testing.assert_allclose(chosen.eigenvalues, eigenvalues(used[:, :47], founders=60), rtol=1e-5, atol=1e-8)
    assert "; 3 on X" in chosen.source


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize("flags", [[], ["--nonfounders"]], ids=str)
def test_plink2_agrees(flags, cli, tmp_path):
    bed, _ = awkward_set(tmp_path)
    flags = ["--chr-set", "26", *flags]
    command = ["plink2", "--bfile", "a", "--pca", "2", "meanimpute", "--memory", "640", "--threads", "1", *flags]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    cli("pca", bed, "-k", 2, "-o", tmp_path / "own.eigenvec", *flags).expect(0)
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "own.eigenval"), np.loadtxt(tmp_path / "plink2.eigenval"), rtol=1e-5, atol=1e-8
    )


@pytest.mark.parametrize(("parents", "founders"), [(TWO_FOUNDERS, 2), (["a b"] * 120, 120)], ids=["two", "none"])
def test_too_few_founders(parents, founders, pca, tmp_path):
    bed = write_bed(tmp_path / "a", calls(), parents=parents)
    result, warnings = pca(bed)
    np.testing.assert_allclose(result.eigenvalues, eigenvalues(calls(), founders), rtol=1e-5, atol=1e-8)
    assert "--nonfounders" in warnings
    result, warnings = pca(bed, nonfounders=True)
    np.testing.assert_allclose(result.eigenvalues, eigenvalues(calls()), rtol=1e-5, atol=1e-8)
    assert not warnings


def test_convert_warns_and_project_does_not(cli, tmp_path):
    bed = write_bed(tmp_path / "a", calls(104), numbered(26), TWO_FOUNDERS)
    told = cli("convert", bed, tmp_path / "a.h5", "--general").err
    assert "--chr-set" in told
    assert "--nonfounders" in told
    oocpi.pca(bed, k=2, chr_set=26, nonfounders=True).save(tmp_path / "model.npz")
    for source in (bed, tmp_path / "a.h5"):
        assert "warning" not in cli("project", tmp_path / "model.npz", source, "-o", tmp_path / "scores.npy").err
        np.testing.assert_allclose(
            np.load(tmp_path / "scores.npy"), np.load(tmp_path / "model.npz")["scores"], rtol=1e-5, atol=1e-8
        )


@pytest.mark.parametrize("flags", [["--chr-set", 26], ["--nonfounders"]], ids=str)
def test_a_checkpoint_knows_the_flags(flags, cli, tmp_path):
    bed = write_bed(tmp_path / "a", calls(104), numbered(26), HALF_FOUNDERS)
    command = ["pca", bed, "-k", 2, "--method", "davidson", "--checkpoint", tmp_path / "run"]
    cli(*command, "--max-passes", 3).expect(3)
    assert "the checkpoint" in cli(*command, *flags).err
    cli(*command).expect(0)


def test_refusals(cli, tmp_path):
    bed = write_bed(tmp_path / "a", calls(120), numbered(30))
    assert "has chromosome 30" in cli("pca", bed, "--chr-set", 25).err
    assert "95 at most" in cli("pca", bed, "--chr-set", 96).err
    edit(bed.with_suffix(".bim"), lambda number, fields: fields[: 5 if number == 7 else 6])
    assert "has 5 fields, not 6" in cli("pca", bed).err
    outcome = cli("pca", write_bed(tmp_path / "b", calls(), ["24"] * 100))
    assert outcome.code
    assert "--chr-set" in outcome.err


def test_repeated_iids_are_joined_with_their_fids(pca, tmp_path):
    bed = write_bed(tmp_path / "a", calls())
    edit(bed.with_suffix(".fam"), lambda number, fields: [f"f{number // 2}", str(number % 2), *fields[2:]])
    model, _ = pca(bed)
    assert list(model.labels) == [f"f{number // 2}:{number % 2}" for number in range(120)]
    for result in (model, oocpi.project(model, bed)):
        result.save(tmp_path / "a.eigenvec")
        rows = ((tmp_path / name).read_text().splitlines()[-120:] for name in ("a.eigenvec", "a.fam"))
        ours, theirs = ([row.split()[:2] for row in lines] for lines in rows)
        assert ours == theirs


def test_variants_that_vary_only_outside_the_founders(pca, tmp_path):
    dosages = calls()
    dosages[:60, :3], dosages[:60, 3:5], dosages[:, 5] = 0, 2, 0
    result, warnings = pca(write_bed(tmp_path / "a", dosages, parents=HALF_FOUNDERS))
    np.testing.assert_allclose(result.eigenvalues, eigenvalues(dosages, founders=60), rtol=1e-5, atol=1e-8)
    assert warnings.startswith("5 of the variants")
    assert "--nonfounders" in warnings


@pytest.mark.parametrize("suffix", ["grm.bin", "rel.bin", "mdist.bin"])
def test_pca_of_a_relationship_matrix_points_to_solve(suffix, cli, tmp_path):
    matrix, path = np.cov(calls()[:7]).astype("<f4"), tmp_path / f"x.{suffix}"
    (matrix[np.tril_indices(7)] if suffix == "grm.bin" else matrix).tofile(path)
    path.with_suffix(".id").write_text("".join(f"f s{number}\n" for number in range(7)))
    advice = "oocpi solve --transform pcoa" if suffix == "mdist.bin" else "oocpi solve --which LA"
    assert advice in " ".join(cli("pca", path, "-k", 2, "-o", tmp_path / "x.eigenvec").err.split())
    assert "oocpi solve" not in cli("solve", path).err
    oocpi.convert(path, tmp_path / "x.h5")
    assert "oocpi solve" in cli("pca", tmp_path / "x.h5", "-k", 2).err
