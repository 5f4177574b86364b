"""Columns that are no plain measurements, and features that `project` must not pair by position."""

import h5py
import numpy as np
import pytest

import oocpi
from oocpi.core.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(30, 5)).round(4)
CALLS = np.random.default_rng(1).integers(0, 3, (12, 6))
TIMES = 1_700_000_000_000_000_001 + np.arange(30) * 7


def warned(job, *arguments, **options):
    events = []
    result = job(*arguments, listener=events.append, **options)
    return result, "\n".join(event.text for event in events if getattr(event, "is_warning", False))


def write(path, rows, separator=","):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return path


def check(result, matrix):
    np.testing.assert_allclose(result.explained_variance, np.linalg.eigvalsh(np.cov(matrix.T))[:-3:-1])


def frame():
    return pytest.importorskip("pandas").DataFrame(VALUES, columns=list("abcde"))


def traw(path, counted="G", other="A", calls=CALLS):
    head = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT", *(f"f_p{n}" for n in range(12))]
    return write(path, [head, *([1, f"rs{n}", 0, n, counted, other, *c] for n, c in enumerate(calls.T))], "\t")


def test_exports_are_matched_by_their_counted_alleles(tmp_path):
    model = oocpi.pca(traw(tmp_path / "a.traw"), k=2)
    head = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE", *(f"rs{n}_G" for n in range(6))]
    raw = write(tmp_path / "a.raw", [head, *(["f", f"p{n}", 0, 0, 1, -9, *c] for n, c in enumerate(CALLS))], "\t")
    np.testing.assert_allclose(oocpi.project(model, raw).scores, (CALLS - CALLS.mean(0)) @ model.components.T)
    with pytest.raises(InputError, match="plink2 --make-bed"):
        oocpi.project(model, traw(tmp_path / "b.traw", "A", "G", 2 - CALLS))


def test_an_export_is_not_mixed_with_a_bed(tmp_path):
    codes = np.array([3, 2, 0])[CALLS.T].reshape(6, 3, 4) @ [1, 4, 16, 64]
    (bed := tmp_path / "a.bed").write_bytes(b"\x6c\x1b\x01" + codes.astype(np.uint8).tobytes())
    write(tmp_path / "a.bim", ([1, f"rs{n}", 0, n + 1, "A", "G"] for n in range(6)), "\t")
    write(tmp_path / "a.fam", (["f", f"p{n}", 0, 0, 1, -9] for n in range(12)), "\t")
    export = traw(tmp_path / "a.traw", calls=2 - CALLS)
    for fitted, new in ((bed, export), (export, bed)):
        with pytest.raises(InputError, match="plink2 --make-bed"):
            oocpi.project(oocpi.pca(fitted, k=2), new)


@pytest.mark.slow
@pytest.mark.parametrize(("distinct", "drop"), [(True, "text"), (False, None)])
def test_long_texts_in_parquet_are_never_held_together(tmp_path, distinct, drop):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    matrix = np.tile(VALUES, (20, 1))
    texts = [f"w{n * distinct}" + "x" * 60_000 for n in range(600)]
    parquet.write_table(pa.table([*matrix.T, texts], [*"abcde", "text"]), tmp_path / "a.parquet")
    before, held = pa.total_allocated_bytes(), []
    result = oocpi.pca(
        tmp_path / "a.parquet", k=2, drop=drop, listener=lambda _: held.append(pa.total_allocated_bytes())
    )
    check(result, matrix)
    assert max(held) - before < 12 * 2**20


@pytest.mark.parametrize("kind", ["npy", "h5", "csv", "parquet", "frame"])
def test_rounded_integers_are_warned_of_once(tmp_path, kind):
    path, matrix = tmp_path / f"a.{kind}", np.column_stack([(VALUES * 100).astype(int), TIMES])
    if kind == "npy":
        np.save(path, matrix)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("a", data=matrix, chunks=(8, 3))
    elif kind == "frame":
        path = frame().assign(t=TIMES)
    else:
        getattr(frame().assign(t=TIMES), f"to_{kind}")(path)
    said = warned(oocpi.pca, path, k=1)[1]
    assert said.count("subtract an offset") == 1
    assert (", 5)" if kind in ("npy", "h5") else "'t'") in said


@pytest.mark.parametrize("in_file", [False, True])
def test_a_numeric_coordinate_orders_the_features(tmp_path, in_file):
    xarray = pytest.importorskip("xarray")

    def given(array, name):
        if in_file:
            array.to_dataset(name="v").to_zarr(tmp_path / name, consolidated=False)
        return tmp_path / name if in_file else array

    array = xarray.DataArray(VALUES, {"station": [5, 4, 30, 2, 1]}, ("time", "station"))
    model = oocpi.pca(source := given(array, "a.zarr"), k=2)
    scores = oocpi.project(model, given(array[:, ::-1], "b.zarr")).scores
    np.testing.assert_allclose(scores, (VALUES - VALUES.mean(0)) @ model.components.T)
    check(oocpi.pca(source, k=2, features=write(tmp_path / "list", [[1], [2], [4]])), VALUES[:, [0, 1, 3]])
    assert "model's order" in warned(oocpi.project, model, given(array.rename(station="site"), "c.zarr"))[1]
    with pytest.raises(InputError, match=r"dataset\['v'\]"):
        oocpi.pca(array.to_dataset(name="v"), k=2)


def test_categories_durations_and_lists_in_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    table = frame().assign(g=CALLS.ravel()[:30], t=np.arange(5, 35).astype("m8[s]"), v=VALUES.tolist())
    table.astype({"g": "category"}).to_parquet(path := tmp_path / "a.parquet")
    said = warned(oocpi.pca, path, k=2)[1]
    assert "--drop g,t" in said
    assert "lists or records in 'v'" in said
    check(oocpi.pca(path, k=2, drop="g,7,v"), VALUES)


def test_dates_and_gene_lengths_are_warned_of(tmp_path):
    path = write(tmp_path / "a.csv", [["d", *"abcef"], *([20000101 + n, *row] for n, row in enumerate(VALUES))])
    assert "--drop d" in warned(oocpi.pca, path, k=2)[1]
    head = ["Geneid", "Chr", "Start", "End", "Strand", "Length", *(f"s{n}.bam" for n in range(6))]
    path = write(
        tmp_path / "a.txt", [head, *([f"g{n}", "chr1", 9, 90, "+", 81, *c] for n, c in enumerate(CALLS))], "\t"
    )
    assert "'Start', 'End', 'Length' are read as samples" in warned(oocpi.pca, path, k=2, transpose=True)[1]


def test_a_store_remembers_its_variable(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["X"], file["layers/counts"], file["matrix"] = VALUES, VALUES**2, VALUES
    oocpi.convert(path, store := tmp_path / "x.zarr", general=True, dataset="X")
    result, said = warned(oocpi.project, oocpi.pca(path, k=2, dataset="layers/counts"), store)
    assert "convert again with --dataset layers/counts" in said
    assert "store of variable X" in result.source
    model = oocpi.pca(path, k=2, dataset="matrix")
    with h5py.File(path, "w") as file:
        file["X"] = VALUES
    assert not warned(oocpi.project, model, path)[1]


@pytest.mark.parametrize("level", ["abcde", "12345"])
def test_two_levels_of_names_above_a_named_index(tmp_path, level):
    head = [["", *"mmmnn"], ["", *level], ["s", *[""] * 5]]
    result = oocpi.pca(write(tmp_path / "a.csv", [*head, *([n, *row] for n, row in enumerate(VALUES))]), k=2)
    check(result, VALUES)
    assert list(result.column_labels) == [f"{a}:{b}" for a, b in zip("mmmnn", level, strict=True)]


@pytest.mark.parametrize("numbers", [0, 2])
def test_true_and_false_are_one_and_zero(tmp_path, numbers):
    truths = VALUES > 0
    rows = [[*"ghklm", *"ab"[:numbers]], *([*t, *row[:numbers]] for t, row in zip(truths, VALUES, strict=True))]
    check(oocpi.pca(write(tmp_path / "a.csv", rows), k=2), np.column_stack([truths, VALUES[:, :numbers]]))


def test_an_anndata_is_pointed_to_its_matrix():
    with pytest.raises(InputError, match=r"its \.X"):
        oocpi.pca(pytest.importorskip("anndata").AnnData(VALUES), k=2)


def test_a_10x_folder_names_its_list_of_features(tmp_path):
    entries = [[row + 1, column + 1, value] for (row, column), value in np.ndenumerate(CALLS)]
    write(tmp_path / "G_matrix.mtx", [["%%MatrixMarket matrix coordinate integer general"], [12, 6, 72], *entries], " ")
    write(tmp_path / "G_features.tsv", ([f"g{n}"] for n in range(12)))
    write(tmp_path / "G_barcodes.tsv", ([f"c{n}"] for n in range(6)))
    assert "(G_features.tsv)" in oocpi.pca(tmp_path, k=2).source
