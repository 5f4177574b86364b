"""Which variable of a netCDF file or of xarray's Zarr is read, and that their libraries' objects read the same."""

import h5py
import numpy as np
import pytest
import scipy.io

import oocpi
from tests.loaders.general import read_general

xarray = pytest.importorskip("xarray")
netCDF4 = pytest.importorskip("netCDF4")
pytestmark = pytest.mark.filterwarnings("ignore:::zarr", "ignore:::xarray")

RNG = np.random.default_rng(0)
FIELD, SERIES, GRID = RNG.normal(size=(12, 4, 5)), RNG.normal(size=(12, 5)), RNG.normal(size=(4, 5))
WRITERS = {
    "netcdf": lambda data, path, **options: data.to_netcdf(path, engine="netcdf4", **options),
    "zarr2": lambda data, path, **options: data.to_zarr(path, zarr_format=2, consolidated=False, **options),
    "zarr3": lambda data, path, **options: data.to_zarr(path, zarr_format=3, consolidated=False, **options),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def written(variables, coords=None, **options):
        WRITERS[request.param](xarray.Dataset(variables, coords), tmp_path / "a", **options)
        return tmp_path / "a"

    return written


def assert_pca_of(result, matrix):
    expected = np.linalg.svd(matrix - matrix.mean(0), compute_uv=False)
    np.testing.assert_allclose(result.singular_values, expected[: len(result.singular_values)], rtol=1e-9)


@pytest.mark.parametrize(
    "beside", [{}, {"time_bnds": (("time", "nv"), SERIES[:, :2])}, {"depth": (("lat", "lon"), GRID)}]
)
def test_a_field_is_refused_by_name_whatever_is_beside_it(cli, write, beside):
    path = write({"sst": (("time", "lat", "lon"), FIELD), **beside})
    for flags in ([], ["--dataset", "sst"]):
        outcome = cli("pca", path, "-k", 1, *flags)
        outcome.expect(1)
        assert "sst (12×4×5; time × lat × lon), an array of 3 dimensions" in outcome.err
    for name, (_, values) in beside.items():
        assert_pca_of(oocpi.pca(path, k=1, dataset=name), values)


def test_variables_that_describe_the_data_are_passed_over(write, tmp_path):
    def like(**attributes):
        return ("time", "station"), 2 * SERIES, attributes

    links = {"cell_measures": "area: a", "ancillary_variables": "b c"}
    variables = {
        "temp": (("time", "station"), SERIES, links),
        **{name: like() for name in "abc"},
        "d": like(flag_values=[0, 1]),
        "e": like(standard_name="land_binary_mask"),
        "f": like(units="degrees_north"),
        "g": (("time", "nv"), SERIES[:, :2]),
        "corners": (("time", "station", "four"), np.ones((12, 5, 4))),
        "station_bnds": (("station", "nv"), SERIES[:5, :2]),
        "landmask": (("y", "x"), GRID),
    }
    coords = {
        "time": ("time", np.arange(12), {"climatology": "g"}),
        "h": like(bounds="corners"),
        "i": (("y", "x"), GRID),
    }
    np.testing.assert_equal(read_general(write(variables, coords), tmp_path)[0], SERIES)


def test_bounds_are_not_read_for_want_of_another_matrix(write):
    time = ("time", np.arange(12), {"bounds": "edges"})
    path = write({"tas": ("time", SERIES[:, 0]), "edges": (("time", "nv"), SERIES[:, :2])}, {"time": time})
    with pytest.raises(oocpi.InputError, match=r"no matrix of data, only edges .*cell bounds.*--dataset"):
        oocpi.pca(path, k=1)


def test_a_square_mask_is_not_solved(write):
    path = write({"sst": (("time", "y", "x"), FIELD[:, :, :4]), "land": (("y", "x"), np.ones((4, 4)))})
    with pytest.raises(oocpi.InputError, match="sst.*3 dimensions"):
        oocpi.solve(path)


def test_an_area_that_changes_with_time_is_data(write):
    path = write(dict.fromkeys(("area", "extent"), (("time", "region"), SERIES)))
    with pytest.raises(oocpi.InputError, match="several matrices"):
        oocpi.pca(path, k=1)


def test_dimensions_are_named_and_time_in_the_columns_gets_a_warning(cli, write):
    path = write({"temp": (("station", "t"), SERIES.T)}, {"t": ("t", np.arange(12), {"units": "days since 2000-1-1"})})
    stored, turned = (cli("pca", path, "-k", 2, *flags).err for flags in ([], ["--transpose"]))
    assert "variable temp, 5 samples (station) × 12 features (t)" in stored
    assert "warning:" in stored
    assert "--transpose" in stored
    assert "variable temp, 12 samples (t) × 5 features (station)" in turned
    assert "warning:" not in turned


def test_stations_are_matched_by_name(write):
    data = xarray.DataArray(SERIES, {"station": list("abcde")}, ("time", "station"))
    model = oocpi.pca(write({"temp": data}), k=2)
    scores = oocpi.project(model, data[:, ::-1]).scores
    np.testing.assert_allclose(scores, (SERIES - SERIES.mean(0)) @ model.components.T, atol=1e-12)


@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_a_fill_value_of_zero_marks_missing_values(write, dtype):
    values = np.arange(1.0, 61).reshape(12, 5)
    values[3, 2] = np.nan
    path = write({"v": (("time", "x"), values)}, encoding={"v": {"_FillValue": 0, "dtype": dtype}})
    with pytest.raises(oocpi.InputError, match=r"has a missing value: entry \(3, 2\)") as refusal:
        oocpi.pca(path, k=1)
    assert "damaged" not in str(refusal.value)


def test_zero_is_data_without_a_fill_value(write, tmp_path):
    counts = np.arange(60).reshape(12, 5)
    np.testing.assert_equal(read_general(write({"v": (("time", "x"), counts)}), tmp_path)[0], counts)


@pytest.fixture(params=["path", "netCDF4", "h5netcdf", "h5py", "xarray", "xarray undecoded", "xarray with dask"])
def variable(request, tmp_path):
    """Writes stored numbers with their attributes, and gives the variable as one of the libraries opens it."""

    def opened(stored, **attributes):
        path = tmp_path / "a.nc"
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("time", 12), file.createDimension("x", 5)
            v = file.createVariable("v", stored.dtype, ("time", "x"), fill_value=attributes.pop("_FillValue", None))
            v[:] = stored
            v.setncatts(attributes)
        if request.param == "path":
            return path
        file = {
            "netCDF4": lambda: netCDF4.Dataset(path),
            "h5netcdf": lambda: pytest.importorskip("h5netcdf").File(path),
            "h5py": lambda: h5py.File(path),
            "xarray": lambda: xarray.open_dataset(path),
            "xarray undecoded": lambda: xarray.open_dataset(path, decode_cf=False),
            "xarray with dask": lambda: pytest.importorskip("dask") and xarray.open_dataset(path, chunks={"time": 5}),
        }[request.param]()
        request.addfinalizer(file.close)
        return file["v"]

    return opened


PACKED = RNG.integers(-500, 500, (12, 5), np.int16)
PACKING = {"scale_factor": 0.001, "add_offset": 1000.0}


def test_every_library_gives_the_unpacked_values(variable):
    result = oocpi.pca(variable(PACKED, valid_range=np.int16([PACKED.min(), PACKED.max()]), **PACKING), k=2)
    assert_pca_of(result, PACKED * 0.001 + 1000)
    assert "12 samples (time) × 5 features (x)" in result.source


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("i2", -999, {"_FillValue": -999, **PACKING}),
        ("f4", 1e20, {"missing_value": np.float32(1e20)}),
        ("i2", 501, {"valid_range": np.int16([-500, 500]), **PACKING}),
        ("f8", -501, {"valid_min": -500.0}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
    ],
)
def test_every_library_has_missing_values_refused(variable, dtype, mark, attributes):
    stored = PACKED.astype(dtype)
    stored[3, 2] = mark
    with pytest.raises(oocpi.InputError, match=r"(missing value|not finite): entry \(3, 2\)") as refusal:
        oocpi.pca(variable(stored, **attributes), k=1)
    assert "damaged" not in str(refusal.value)


def test_a_netcdf4_variable_is_left_as_it_was_given(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None), file.createDimension("x", 5)
        variable = file.createVariable("v", "f8", ("time", "x"))
        variable[:] = SERIES
        variable.set_auto_scale(False)
        assert_pca_of(oocpi.pca(variable, k=2), SERIES)
        assert (variable.mask, variable.scale) == (True, False)


def test_a_variable_of_several_files_keeps_its_digits(tmp_path):
    for name, part in (("a", PACKED[:7]), ("b", PACKED[7:])):
        with netCDF4.Dataset(tmp_path / name, "w", format="NETCDF4_CLASSIC") as file:
            file.createDimension("time", None), file.createDimension("x", 5)
            file.createVariable("v", "i2", ("time", "x"))[:] = part
            file["v"].setncatts(PACKING)
    with netCDF4.MFDataset([tmp_path / "a", tmp_path / "b"]) as files:
        assert_pca_of(oocpi.pca(files.variables["v"], k=2), PACKED * 0.001 + 1000)


def test_a_valid_range_does_not_apply_to_anomalies(write):
    path = write({"v": (("time", "x"), SERIES + 280, {"valid_range": [250.0, 320.0]})})
    with xarray.open_dataset(path, **{"engine": "zarr", "consolidated": False} if path.is_dir() else {}) as file:
        anomalies = (file["v"] - 280).assign_attrs(file["v"].attrs)
        assert_pca_of(oocpi.pca(anomalies, k=2), SERIES)


def test_masks_inside_lists_and_lazy_arrays_are_seen():
    masked = np.ma.masked_equal(np.arange(60.0).reshape(12, 5), 17)
    with pytest.raises(oocpi.InputError, match="masked"):
        oocpi.pca(list(masked), k=1)
    with pytest.raises(oocpi.InputError, match=r"entry \(3, 2\) is masked"):
        oocpi.pca(pytest.importorskip("dask.array").from_array(masked, chunks=4), k=1)


@pytest.mark.parametrize("version", [1, 2])
def test_netcdf_3_is_refused_by_name(tmp_path, version):
    with scipy.io.netcdf_file(tmp_path / "a.nc", "w", version=version) as file:
        file.createDimension("x", 5)
        file.createVariable("v", "f8", ("x", "x"))[:] = np.eye(5)
    with pytest.raises(oocpi.InputError, match="is a netCDF 3 file.*nccopy"):
        oocpi.pca(tmp_path / "a.nc")
