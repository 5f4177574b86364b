"""The kernels on packed genotypes, against the same products with the calls unpacked."""

import subprocess
import sys

import numpy as np
import pytest

import oocpi
from oocpi.kernels import packed
from oocpi.kernels.packed import GenotypeKernel, PackedVectors, count_dosages, sample_mask
from oocpi.kernels.packed_permutes import PermuteKernels
from oocpi.kernels.packed_quartets import QuartetKernels
from oocpi.matrix.panels import DOSAGES, PackedPanel
from oocpi.sources import gram as panels
from tests.data_files import write_bed
from tests.decompositions import assert_decomposed, dosages, standardised_dosages
from tests.support import ROOT, environment


@pytest.mark.parametrize("kernels", [PermuteKernels, QuartetKernels])
@pytest.mark.parametrize("count", [1, 8, 19])
@pytest.mark.parametrize(("variants", "samples"), [(1, 1), (17, 31), (5, 33), (2100, 70), (35, 16_403)])
def test_products(monkeypatch, variants, samples, count, kernels):
    """Every byte occurs, and so do missing calls in the padding. The larger sizes cross the edges of tiles."""
    monkeypatch.setattr(packed, "fastest_kernels", kernels)
    rng = np.random.default_rng(0)
    panel = PackedPanel(rng.integers(0, 256, (variants, -(-samples // 4)), np.uint8), samples)
    calls, mean = DOSAGES[panel.unpacked(0, variants)], rng.uniform(0, 2, variants)
    centred, lines = np.nan_to_num(calls - mean[:, None]), GenotypeKernel(panel, mean)
    x, t = rng.normal(size=(count, samples)), rng.normal(size=(variants, count))
    np.testing.assert_allclose(lines.forward(PackedVectors.arranged(x), count), centred @ x.T, atol=1e-11)
    sums, out = PackedVectors.zeros(count, samples), np.empty_like(x)
    lines.backward(t, sums)
    PackedVectors.restore(sums, out)
    np.testing.assert_allclose(out, t.T @ centred, atol=1e-11)
    chosen = rng.random(samples) < 0.7
    wanted = [(calls[:, chosen] == copies).sum(axis=1) for copies in range(3)]
    np.testing.assert_array_equal(count_dosages(panel, sample_mask(chosen)).T, wanted)


def test_a_search_takes_as_many_vectors_as_the_kernel_does(monkeypatch, tmp_path):
    calls, passes = dosages(4100, 200), {}
    source = write_bed(tmp_path / "a", calls)
    for kernels in (PermuteKernels, QuartetKernels):
        monkeypatch.setattr(packed, "fastest_kernels", kernels)
        monkeypatch.setattr(panels, "fastest_kernels", kernels)
        result = oocpi.pca(source, k=10, method="davidson", block_rows=200)
        assert_decomposed(standardised_dosages(calls), result)
        passes[kernels] = result.passes
    assert passes[QuartetKernels] < 0.7 * passes[PermuteKernels]


@pytest.mark.slow
def test_products_on_a_processor_without_permutes():
    command = [sys.executable, "-m", "pytest", f"{__file__}::test_products[35-16403-1-QuartetKernels]"]
    settings = environment(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    done = subprocess.run(command, env=settings, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
