import numpy as np
import pytest
import scipy.sparse as sp

from oocpi.kernels.forming import GramSum, _tile_ranks
from oocpi.matrix.panels import SparsePanel


@pytest.mark.parametrize(("commonest", "is_tiled"), [(0.02, False), (1, True)])
def test_either_kernel_gives_the_upper_triangle(commonest, is_tiled):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(1300, 150)) * (rng.random((1300, 150)) < commonest * rng.random(150) ** 2)
    squares, sums = rng.random(1300), [GramSum(150) for _ in range(3)]
    for thread, lines in ((0, slice(0, 700)), (1, slice(700, 1000)), (0, slice(1000, None))):
        panel = SparsePanel.of(sp.csr_array(matrix[lines]))
        assert (_tile_ranks(panel) is not None) == is_tiled
        sums[thread].add_sparse(panel, squares[lines])
    total = sums[2].added_to(sums[1].added_to(sums[0].added_to(None)))
    np.testing.assert_allclose(np.triu(total), np.triu(matrix.T * squares @ matrix), atol=1e-11)
