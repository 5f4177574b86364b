"""Which line of a data table is its header, and which of its columns are features."""

import csv

import numpy as np
import pandas as pd
import pytest

import oocpi
from tests.loaders.general import read_general

VALUES = np.random.default_rng(0).uniform(0.1, 0.6, (12, 4)).round(4)
COUNTS = np.random.default_rng(1).integers(0, 5000, (30, 4))
NAMES = [f"s{row}" for row in range(len(VALUES))]
FRAME = pd.DataFrame(VALUES, columns=list("abcd"))
VARIANCES = np.linalg.eigvalsh(np.cov(VALUES.T))[::-1]
IDS = [int(number) for number in np.random.default_rng(2).permutation(900)[:12] + 100]


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        matrix, *labels = read_general(tmp_path / "a.csv", tmp_path, **options)
        return matrix.tolist(), *labels

    return read


@pytest.fixture
def saved(tmp_path):
    """A data frame as a file, or as it is."""

    def save(frame, form, **options):
        if form == "frame":
            return frame
        if form == "parquet":
            pytest.importorskip("pyarrow")
        getattr(frame, f"to_{form}")(tmp_path / f"a.{form}", **options)
        return tmp_path / f"a.{form}"

    return save


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("400,410,420,430", VALUES),
        ("400,410,420,430", VALUES[:2]),
        ("400,410,420,430", np.sort(VALUES)),
        ("400,410,420,430", COUNTS),
        ("400.5,410.5,420.5,430.5", COUNTS / 7),
        ("400.5,401.7,403.4,404.2", VALUES),
        ("4000,3998,3996,3994", VALUES),
        ("0.2,0.3,0.4,0.5", VALUES),
        ("400.5,401.7,403.4,404.2", COUNTS),
        ("0,0.25,0.5,2", VALUES),
        ("0,1,2,3", VALUES),
        ("0,1,2,3", COUNTS),
        ("1,2,5,10", 20 * VALUES),
        ("1952,1957,1970,2007", COUNTS),
        ("20240105,20240201,20240317,20240401", COUNTS**3),
        ("05.01.2024,01.02.2024,17.03.2024,01.04.2024", VALUES),
        ("7157,1956,672,4609", VALUES),
    ],
)
def test_a_header_of_numbers_is_asked_about(read, header, rows):
    text = f"{header}\n{lines(rows)}"
    with pytest.raises(oocpi.InputError, match="pass --header"):
        read(text)
    assert read(text, header=True) == (rows.tolist(), None, header.split(","))


@pytest.mark.parametrize("corner", ["country", "Land"])
def test_years_beside_names(read, corner):
    text = lines([[corner, 1952, 1957], *zip(NAMES, *COUNTS.T[:2] + 3000, strict=False)])
    for options in ({}, {"format": "table"}):
        with pytest.raises(oocpi.InputError, match=" --header"):
            read(text, **options)
    assert read(text, format="table", header=True) == ((COUNTS[:12, :2] + 3000).tolist(), NAMES, ["1952", "1957"])


@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("2024-01-01,2024-01-02,2024-01-03,2024-01-04", []),
        ('"400","410","420","430"', []),
        ("400,410,420,fat", []),
        (",400,410,420,430", ["p"]),
        ("400,410,420,430", ["p"]),
    ],
)
def test_a_header_with_numbers_that_the_file_settles(read, header, start):
    matrix, _, columns = read(header + "\n" + lines([*start, *row] for row in VALUES))
    assert (matrix, columns) == (VALUES.tolist(), header.replace('"', "").strip(",").split(","))


@pytest.mark.parametrize(
    "rows",
    [
        VALUES,
        np.sort(VALUES),
        COUNTS,
        np.arange(48).reshape(12, 4) * 10,
        VALUES * [1, 100, 1e4, 1e6],
        np.vstack([[310.5, 120.25, 433.5, 250.5], VALUES]),
        [[0, 0, 0, 0], *VALUES.tolist()],
        [[1, 2, 5, 10], *(np.exp(-np.arange(1, 40) / 50)[:, None] * [1, 2, 5, 10]).tolist()],
        np.sort(COUNTS.reshape(-1, 5) % 70 + 1950),
    ],
)
def test_a_table_without_a_header_needs_no_flag(read, rows):
    assert read(lines(rows)) == (np.asarray(rows).tolist(), None, None)


def test_a_second_header_of_numbers_is_asked_about(read):
    text = FRAME.set_axis(pd.MultiIndex.from_product([["wet", "dry"], [400, 410]]), axis=1).to_csv(index=False)
    with pytest.raises(oocpi.InputError, match="--skip 1 --header"):
        read(text)
    assert read(text, skip=1, header=True)[0] == VALUES.tolist()


INDEXES = {
    "named integers": (pd.Index(IDS, name="plot"), list(map(str, IDS))),
    "integers": (pd.Index(IDS), list(map(str, IDS))),
    "range": (pd.RangeIndex(5, 17, name="plot"), list(map(str, range(5, 17)))),
    "codes": (pd.Index([f"00{number}" for number in IDS], name="area"), [f"00{number}" for number in IDS]),
    "unnamed codes": (pd.Index([f"00{number}" for number in IDS]), [f"00{number}" for number in IDS]),
    "fractions": (pd.Index(np.array(IDS) + 0.5, name="depth"), [f"{number}.5" for number in IDS]),
    "dask": (pd.Index(IDS, name="__null_dask_index__"), list(map(str, IDS))),
    "levels": (pd.MultiIndex.from_arrays([IDS, [7] * 12], names=["plot", "visit"]), [f"{n}:7" for n in IDS]),
    "unnamed levels": (pd.MultiIndex.from_arrays([NAMES, IDS]), [f"{a}:{b}" for a, b in zip(NAMES, IDS, strict=True)]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_in_parquet_names_the_rows(saved, tmp_path, kind):
    index, labels = INDEXES[kind]
    found = read_general(saved(FRAME.set_axis(index), "parquet"), tmp_path)
    np.testing.assert_equal(found, (VALUES, labels, list("abcd")))
    np.testing.assert_array_equal(read_general(FRAME.set_axis(index), tmp_path)[0], VALUES)


@pytest.mark.parametrize("kind", ["integers", "unnamed levels"])
def test_an_index_without_a_name_survives_being_read_as_columns(saved, tmp_path, kind):
    index, labels = INDEXES[kind]
    path = saved(FRAME.set_axis(index), "csv")
    expected = VALUES, labels, list("abcd")
    np.testing.assert_equal(read_general(path, tmp_path), expected)
    again = pd.read_csv(path)
    np.testing.assert_equal(read_general(again, tmp_path), expected)
    for form in ("csv", "parquet"):
        np.testing.assert_equal(read_general(saved(again, form, index=False), tmp_path), expected)
    np.testing.assert_array_equal(read_general(saved(again, "csv"), tmp_path)[0], VALUES)


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
@pytest.mark.parametrize(("name", "place"), [("id", 2), ("label", 0), ("Target", 4), ("class", 1), ("patient_id", 4)])
def test_a_column_of_labels_is_warned_of_and_can_be_dropped(saved, form, name, place):
    frame = FRAME.copy()
    frame.insert(place, name, IDS)
    source, events = saved(frame, form, index=False), []
    oocpi.pca(source, k=2, listener=events.append)
    (warning,) = [event.text for event in events if getattr(event, "is_warning", False)]
    assert f"--drop {name}" in warning
    for drop in (name, [place + 1]):
        result = oocpi.pca(source, k=2, drop=drop)
        np.testing.assert_allclose(result.explained_variance, VARIANCES[:2])
        assert f"'{name}' is left out" in result.source


def test_projecting_with_a_model_that_dropped_a_column(cli, saved, tmp_path):
    path, model, scores = saved(FRAME.assign(label=IDS), "csv"), tmp_path / "model.npz", tmp_path / "scores.npy"
    cli("pca", path, "-k", 2, "--drop", "label", "-o", model).expect(0)
    for flags in ([], ["--drop", "label"]):
        outcome = cli("project", model, path, "-o", scores, *flags)
        assert "warning" not in outcome.expect(0).err
        np.testing.assert_allclose(np.load(scores), (VALUES - VALUES.mean(axis=0)) @ np.load(model)["components"].T)


def test_numbers_to_drop_do_not_count_the_index_of_parquet(saved, tmp_path):
    path = saved(FRAME.set_axis(pd.Index(IDS, name="plot")), "parquet")
    np.testing.assert_array_equal(read_general(path, tmp_path, drop="1,d")[0], VALUES[:, 1:3])


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
@pytest.mark.parametrize(("drop", "message"), [("e", "no column 'e'"), ("9", "no column '9'"), ("a,b,c,d", "no col")])
def test_what_cannot_be_dropped(saved, tmp_path, form, drop, message):
    with pytest.raises(oocpi.InputError, match=message):
        read_general(saved(FRAME, form, index=False), tmp_path, drop=drop)


def test_drop_is_never_ignored(read):
    with pytest.raises(oocpi.InputError, match="--drop does not apply"):
        oocpi.pca(VALUES, k=1, drop=[1])
    with pytest.raises(oocpi.InputError, match="--drop does not apply"):
        oocpi.solve(FRAME.cov(), k=1, drop="a")
    with pytest.raises(oocpi.InputError, match="--drop does not apply"):
        read("source,target,weight\n1,2,3\n2,3,4\n", drop="weight")
    with pytest.raises(oocpi.InputError, match="line 3"):
        read("1 5 3 4\n2 7 1 9\n5 6 7\n8 1 1 2\n3 9 1 2\n", drop="4")


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("before", "after", "labels"),
    [
        ({}, {"who": NAMES}, NAMES),
        ({}, {"kind": ["x", "y"] * 6}, None),
        ({}, {"kind": ["x", "y"] * 6, "who": NAMES}, NAMES),
        ({"who": NAMES}, {"remarks": ["redo, twice"] + [""] * 11}, NAMES),
        ({"who": NAMES}, {"remarks": [""] + ["ok"] * 10 + ["12"]}, NAMES),
        ({"who": NAMES}, {"remarks": [""] * 12}, NAMES),
        ({"who": NAMES, "site": ["north", "NA", "NA"] * 4}, {}, NAMES),
    ],
)
def test_columns_of_text_name_the_rows_or_are_left_out(read, header, before, after, labels):
    frame = pd.concat([pd.DataFrame(before), FRAME, pd.DataFrame(after)], axis=1)
    assert read(frame.to_csv(index=False, header=header)) == (VALUES.tolist(), labels, list("abcd") if header else None)


def test_what_was_left_out_is_said(cli, saved):
    outcome = cli("pca", saved(FRAME.assign(kind=["x", "y"] * 6), "csv", index=False), "-k", 1)
    assert "4 features (columns; 'kind' is left out as text)" in outcome.err
    assert "note: 'kind' is text" in outcome.err


@pytest.mark.parametrize("mark", ["", "NA", "nan", "?", ".", "#N/A", "NULL"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 3), (5, 0), (11, 2)])
@pytest.mark.parametrize("header", [[list("abcd")], []])
def test_a_missing_value_is_named(read, mark, row, column, header):
    cells = VALUES.astype(object)
    cells[row, column] = mark
    # An empty first field may also be the corner of a header.
    options = {"header": False} if not (header or mark or row or column) else {}
    with pytest.raises(oocpi.InputError, match=rf"line {row + 1 + len(header)}: .*missing value.*field {column + 1}"):
        read(lines([*header, *cells]), **options)


@pytest.mark.parametrize(
    ("column", "message"),
    [([1, 2, "<0.5", *range(9)], "line 4.*'<0.5'.*--drop e"), ([f"${n}.50" for n in IDS], "currency.*--drop e")],
)
def test_a_column_of_spoilt_numbers_is_refused(read, column, message):
    with pytest.raises(oocpi.InputError, match=message):
        read(FRAME.assign(e=column).to_csv(index=False))


def test_a_parquet_row_of_missing_values_is_refused(saved, tmp_path):
    with pytest.raises(oocpi.InputError, match="missing"):
        read_general(saved(FRAME.reindex(range(13)), "parquet", index=False), tmp_path)


def test_a_folder_of_parquet_files_is_refused_by_name(saved, tmp_path):
    with pytest.raises(oocpi.InputError, match="folder of Parquet files"):
        read_general(saved(FRAME, "parquet").parent, tmp_path)


def test_columns_named_like_nodes_that_hold_fractions(read):
    assert read(lines([["u", "v", "w", "p"], *VALUES]))[0] == VALUES.tolist()


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_quoted_names_may_have_line_breaks(read, quoting, ending):
    # So many that some lie across the ends of the chunks in which a file is read.
    names = [f'plot "{row}",\n\nnorth\n# side' for row in range(3000)]
    frame = pd.DataFrame(np.resize(VALUES, (3000, 4)), names, ["mass\n(g)", "b", "c", "d"])
    text = frame.to_csv(quoting=quoting, lineterminator=ending)
    assert read(text) == (frame.to_numpy().tolist(), names, list(frame.columns))
    with pytest.raises(oocpi.InputError, match=f"line {len(text.splitlines()) + 1}:"):
        read(text + "last,1,2,x,4\n")
