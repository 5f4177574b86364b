"""Views against the same steps in NumPy, as panels and through the operators."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import oocpi
from oocpi.core.budget import Budget
from oocpi.loaders.sources import Expectation, InputOptions, Request
from oocpi.matrix.matrix import COLUMNS, ROWS
from oocpi.matrix.panels import DensePanel, PackedPanel
from oocpi.matrix.views import Concat, Map, Select, Transpose
from oocpi.operators.cache import BlockCache
from oocpi.operators.gram.products import PanelProducts
from oocpi.operators.gram.standardisation import Standardisation, Standardiser
from oocpi.operators.protocols import Counters
from oocpi.operators.threads import WorkerThreads
from oocpi.operators.transforms.distances import SQUARE
from oocpi.sources.reading import read_hermitian, read_panels
from oocpi.sources.stores import open_streamed
from oocpi.storage.files import allocate
from tests.support import graph, make_store, spiked

RNG = np.random.default_rng(0)
DATA = RNG.poisson(0.7, (40, 9)).astype(float)
SOME_ROWS, SOME_COLUMNS = (np.arange(40) % 3 > 0) & (np.arange(40) > 8), np.arange(9) % 2 == 0
FORMS = pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.coo_array])


@pytest.fixture
def read(tmp_path):
    with contextlib.ExitStack() as cleanup:

        def read(source, is_hermitian=False, name="the matrix", **options):
            request = Request(name, InputOptions(**options), Budget(2**28), 1, print, cleanup, lambda: tmp_path)
            request.expected = Expectation(is_hermitian)
            return read_hermitian(source, request, False) if is_hermitian else read_panels(source, request, False, 4)

        yield read


def blocks_of(matrix):
    buffer = allocate(int(matrix.blocks.footprints(True).max()))
    for index in np.flatnonzero(np.diff(matrix.bounds)).tolist():
        yield matrix.panel(matrix.blocks.read(index, True, buffer))


def entries(matrix):
    whole = np.full((matrix.major_size, matrix.minor_size), np.nan)
    for block in blocks_of(matrix):
        panel = block.panel
        whole[block.start : block.stop] = panel.values if isinstance(panel, DensePanel) else panel.to_scipy().toarray()
    return whole.T if matrix.major_axis else whole


def threads_for(matrix):
    return contextlib.closing(WorkerThreads(1, 1, int(matrix.blocks.footprints(True).max()), lambda done, total: None))


@FORMS
def test_views_compose_in_any_order(read, form):
    views = Select(ROWS, SOME_ROWS), Map(np.log1p), Transpose(), Select(ROWS, SOME_COLUMNS)
    viewed = read(form(DATA), block_rows=4).viewed(*pickle.loads(pickle.dumps(views)))
    np.testing.assert_allclose(entries(viewed), np.log1p(DATA[SOME_ROWS][:, SOME_COLUMNS]).T)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_joined_views_multiply_as_one_matrix(read, form):
    first, second = (read(form(part), block_rows=7) for part in (DATA, DATA[::-1] + 1))
    joined = first.viewed(Select(ROWS, SOME_ROWS), Concat([second.viewed(Map(np.sqrt))]), Select(COLUMNS, SOME_COLUMNS))
    wanted = np.vstack([DATA[SOME_ROWS], np.sqrt(DATA[::-1] + 1)])[:, SOME_COLUMNS]
    np.testing.assert_allclose(entries(joined), wanted)
    with threads_for(joined) as threads:
        standardiser = Standardiser(joined, Standardisation(False))
        gram = PanelProducts(BlockCache(joined.blocks), threads, standardiser, Counters()).formed()
    np.testing.assert_allclose(np.triu(gram), np.triu(wanted.T @ wanted))


def test_labels_follow_their_rows_and_columns(read):
    frames = [pd.DataFrame(DATA, [f"{batch}{n}" for n in range(40)], list("abcdefghi")) for batch in "xy"]
    first, second = (read(frame) for frame in frames)
    viewed = first.viewed(Concat([second]), Select(COLUMNS, SOME_COLUMNS), Transpose())
    assert list(viewed.labels) == list("acegi")
    assert list(viewed.column_labels) == [*frames[0].index, *frames[1].index]


def test_a_bad_entry_is_named_where_its_own_file_has_it(read):
    bad = DATA.copy()
    bad[10, 4] = np.inf
    second = read(bad, name="second.npy").viewed(Select(ROWS, SOME_ROWS))
    viewed = read(DATA).viewed(Concat([second]), Transpose(), Select(ROWS, SOME_COLUMNS))
    with pytest.raises(oocpi.InputError, match=r"second.npy is not finite: entry \(10, 4\)"):
        list(map(viewed.largest_entry, blocks_of(viewed)))


def test_samples_of_packed_genotypes_are_selected():
    panel = PackedPanel(RNG.integers(0, 256, (5, 10), np.uint8), 38)
    chosen = np.flatnonzero(SOME_ROWS[:38])
    np.testing.assert_array_equal(panel.minor_subset(chosen).unpacked(0, 5), panel.unpacked(0, 5)[:, chosen])


def test_views_that_do_not_fit_are_refused(read):
    with pytest.raises(oocpi.InputError, match="would become dense"):
        read(sp.csr_array(DATA)).viewed(Map(np.exp))
    with pytest.raises(oocpi.InputError, match="8, not 9"):
        read(DATA).viewed(Concat([read(DATA[:, 1:].copy())]))


def test_a_view_drops_the_proofs_that_it_cannot_derive(read, tmp_path):
    stored = read(make_store(spiked(300), tmp_path / "a.h5"), is_hermitian=True)
    assert stored.quantised is not None
    mapped, squared = stored.viewed(Map(np.sin)), stored.viewed(SQUARE)
    assert (mapped.spectral_bounds, mapped.quantised, mapped.levels) == (None, None, ())
    assert squared.quantised is stored.quantised
    values = np.linalg.eigvalsh(spiked(300) ** 2)
    assert squared.spectral_bounds.lowest <= values[0] < values[-1] <= squared.spectral_bounds.highest
    rows = read(tmp_path / "a.h5")
    assert rows.viewed(Transpose()).is_hermitian
    assert not rows.viewed(Select(ROWS, np.arange(300) > 0)).is_hermitian


@pytest.mark.parametrize("source", [spiked(70), graph(70, weighted=True)], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("views", "function"), [((SQUARE,), np.square), ((Map(np.sin), SQUARE), lambda a: np.sin(a) ** 2)]
)
def test_a_hermitian_matrix_is_mapped_as_it_is_multiplied(read, tmp_path, source, views, function):
    matrix = read(make_store(source, tmp_path / "a.h5", block_rows=16), is_hermitian=True).viewed(*views)
    vectors, products = RNG.normal(size=(2, 70)), np.empty((2, 70))
    with threads_for(matrix) as threads:
        opened = open_streamed(matrix, BlockCache(matrix.blocks), None, threads, Counters())
        opened.operator.product(vectors, products)
    np.testing.assert_allclose(products, vectors @ function(source.toarray() if sp.issparse(source) else source))
