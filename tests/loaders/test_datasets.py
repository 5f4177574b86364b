"""What HDF5, netCDF, Zarr, cooler and MATLAB allow beyond a plain array."""

import base64
import itertools
import json
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import oocpi
from tests.loaders.files import write_cooler
from tests.support import assert_solved, finish, loaded, run_process, spiked, start_process

MATRIX = spiked(12)


def assert_read(path, matrix=MATRIX, **options):
    """Both by conversion and, where the format allows it, in place."""
    np.testing.assert_allclose(loaded(path, path.parent, **options)[0], matrix, rtol=1e-14)
    assert_solved(matrix, oocpi.solve(path, **options))


def assert_refused(path, message, **options):
    for job in (oocpi.solve, lambda path, **options: loaded(path, path.parent, **options)):
        with pytest.raises(oocpi.InputError, match=message):
            job(path, **options)


def write_virtual(path, halves):
    layout = h5py.VirtualLayout(MATRIX.shape, float)
    for top, name in zip((0, 6), halves, strict=True):
        layout[top : top + 6] = h5py.VirtualSource(name, "half", (6, 12))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout)


def write_half(path, rows, name="half"):
    with h5py.File(path, "w") as file:
        file.create_dataset(name, data=rows, chunks=(2, 12))


@pytest.mark.parametrize("harm", ["no file", "no dataset", "too small", "not HDF5", "nested"])
def test_a_virtual_dataset_needs_all_its_sources(tmp_path, harm):
    write_half(tmp_path / "top.h5", MATRIX[:6])
    write_half(bottom := tmp_path / "bottom.h5", MATRIX[6:])
    # The second is found by its last part, as after a move to another machine.
    write_virtual(tmp_path / "a.h5", ["top.h5", str(tmp_path / "elsewhere/bottom.h5")])
    assert_read(tmp_path / "a.h5")
    bottom.unlink()
    if harm == "not HDF5":
        bottom.write_text("text")
    elif harm == "nested":
        layout = h5py.VirtualLayout((6, 12), float)
        layout[:] = h5py.VirtualSource("lost-bottom.h5", "half", (6, 12))
        with h5py.File(bottom, "w") as file:
            file.create_virtual_dataset("half", layout)
    elif harm != "no file":
        write_half(bottom, *(MATRIX[6:], "other") if harm == "no dataset" else (MATRIX[8:],))
    assert_refused(tmp_path / "a.h5", "virtual dataset.*bottom.h5 is missing")
    with h5py.File(tmp_path / "a.h5") as file, pytest.raises(oocpi.InputError, match="bottom.h5 is missing"):
        oocpi.solve(file["A"])


def test_the_values_of_a_sparse_matrix_may_not_be_a_virtual_dataset_without_its_source(tmp_path):
    write_cooler(tmp_path / "a.cool", MATRIX)
    with h5py.File(tmp_path / "a.cool", "r+") as file:
        layout = h5py.VirtualLayout(file.pop("pixels/count").shape, float)
        layout[:] = h5py.VirtualSource("counts.h5", "count", layout.shape)
        file.create_virtual_dataset("pixels/count", layout)
    assert_refused(tmp_path / "a.cool", "counts.h5 is missing")


def test_an_external_file_must_be_whole(tmp_path):
    MATRIX.tofile(raw := tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", MATRIX.shape, float, external=[(raw, 0, h5py.h5f.UNLIMITED)])
    assert_read(tmp_path / "a.h5")
    raw.write_bytes(raw.read_bytes()[:-8])
    assert_refused(tmp_path / "a.h5", "raw, which is missing or cut short")


def test_a_compact_dataset_among_a_named_type_an_empty_dataset_and_a_broken_link(tmp_path):
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_layout(h5py.h5d.COMPACT)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=MATRIX, dcpl=settings)
        file["type"], file["nothing"], file["link"] = np.dtype("f4"), h5py.Empty("f8"), h5py.SoftLink("/lost")
        assert file["A"].id.get_create_plist().get_layout() == h5py.h5d.COMPACT
    assert_read(tmp_path / "a.h5")


@pytest.mark.slow
def test_hdf5plugin_is_imported_for_its_filters_or_named(tmp_path, monkeypatch):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    # netCDF4 sets this to its own filters when it is imported.
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=np.kron(MATRIX, np.ones((4, 4))), **hdf5plugin.Zstd())
    assert run_process("solve", tmp_path / "a.h5", "--json").json["eigenvalues"] == pytest.approx([4])
    without = finish(start_process("solve", tmp_path / "a.h5", prelude="import sys; sys.modules['hdf5plugin'] = None"))
    without.expect(1, "filter 32015", "pip install hdf5plugin")


PACKED = np.round(200 * MATRIX).astype(np.int16)


def write_variable(path, kind, stored, attributes):
    if kind == "zarr":
        plain = {name: np.asarray(value).tolist() for name, value in attributes.items()}
        zarr.create_array(path, data=stored, attributes=plain)
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=stored).attrs.update(attributes)


@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (PACKED, {"scale_factor": [0.25], "add_offset": [3.0], "_FillValue": np.int16([-999])}, PACKED / 4 + 3),
        (PACKED, {"add_offset": 3, "valid_range": [-1.0, 1.0]}, PACKED + 3),
        (MATRIX, {"scale_factor": -2.0}, -2 * MATRIX),
        (PACKED.astype(np.int8), {"_Unsigned": "true"}, PACKED % 256),
    ],
)
def test_packed_values_are_unpacked(tmp_path, kind, stored, attributes, values):
    write_variable(tmp_path / "a", kind, stored, attributes)
    assert_read(tmp_path / "a", values)


@pytest.mark.parametrize(
    ("kind", "dtype", "mark", "attributes"),
    [
        ("hdf5", "i2", -999, {"_FillValue": np.int16([-999]), "scale_factor": 0.5}),
        ("hdf5", "f4", 1e20, {"missing_value": [-1e9, 1e20]}),
        ("hdf5", "i2", 999, {"valid_max": np.int16(500)}),
        ("zarr", "i2", -999, {"valid_range": [-500, 500]}),
        ("zarr", "f4", -999, {"_FillValue": base64.b64encode(struct.pack("<d", -999)).decode()}),
    ],
)
def test_missing_values_are_refused_with_their_place(tmp_path, kind, dtype, mark, attributes):
    stored = PACKED.astype(dtype)
    stored[3, 7] = stored[7, 3] = mark
    write_variable(tmp_path / "a", kind, stored, attributes)
    assert_refused(tmp_path / "a", r"missing value: entry \((3, 7|7, 3)\)")


def test_what_netcdf_never_wrote_is_missing(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file.create_dataset("A", (12, 12), "i2", fillvalue=-32767)[:11, :11] = PACKED[:11, :11]
    assert_refused(tmp_path / "a.nc", "missing value.*-32767")


def write_rectilinear(path, values, lengths, written_as):
    """By the extension's text: every chunk has its full declared shape, even past the array's end."""
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": "float64",
        "chunk_grid": {"name": "rectilinear", "configuration": {"kind": "inline", "chunk_shapes": written_as}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    path.mkdir()
    (path / "zarr.json").write_text(json.dumps(metadata))
    padded, edges = np.pad(values, (0, 9)), [list(itertools.pairwise(np.cumsum([0, *axis]))) for axis in lengths]
    for (i, rows), (j, columns) in itertools.product(*map(enumerate, edges)):
        if (chunk := padded[slice(*rows), slice(*columns)]).any():
            (path / f"c.{i}.{j}").write_bytes(chunk.astype("<f8").tobytes())


@pytest.mark.parametrize("in_group", [False, True])
def test_zarr_with_rectilinear_chunks(tmp_path, in_group):
    matrix, path = np.triu(np.tril(MATRIX, 3), -3), tmp_path / "a"
    if in_group:
        zarr.open_group(path)["ids"] = np.arange(12)
    write_rectilinear(path / "A" if in_group else path, matrix, [[1, 3, 3, 7], [5, 5, 5]], [[1, [3, 2], 7], 5])
    assert_read(path, matrix, block_rows=5)


def test_a_cooler_without_counts(tmp_path):
    write_cooler(path := tmp_path / "a.cool", MATRIX)
    with h5py.File(path, "r+") as file:
        file.move("pixels/count", "pixels/score")
    assert_read(path)
    with h5py.File(path, "r+") as file:
        file["pixels/twice"] = 2 * file["pixels/score"][:]
    assert_refused(path, "--weight: score, twice")
    assert_read(path, 2 * MATRIX, weight="twice")


def test_weight_does_not_apply_to_a_plain_array(tmp_path):
    write_variable(tmp_path / "a", "hdf5", MATRIX, {})
    assert_refused(tmp_path / "a", "--weight does not apply", weight="count")


def test_a_cooler_uri_names_the_group(tmp_path):
    write_cooler(tmp_path / "a.mcool", MATRIX, ["resolutions/4", "resolutions/8"])
    with h5py.File(tmp_path / "a.mcool", "r+") as file:
        file["resolutions/8/pixels/count"][:] *= 2
    write_cooler(tmp_path / "a.cool", MATRIX)
    for uri, factor in (("a.mcool::/resolutions/4", 1), ("a.mcool::resolutions/8", 2), ("a.cool::/", 1)):
        assert_solved(factor * MATRIX, oocpi.solve(f"{tmp_path}/{uri}"))


def matlab_element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_array(class_code, *parts):
    return matlab_element(14, matlab_element(6, struct.pack("<II", class_code, 0)) + b"".join(parts))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_file_that_also_holds_objects(tmp_path, compressed):
    """An object has three names where others have a shape, and its content is in a last, nameless variable."""

    def numbers(class_code, kind, content):
        shape = matlab_element(5, struct.pack("<ii", 1, 8))
        return matlab_array(class_code, shape, matlab_element(1, b""), matlab_element(kind, content))

    names = (matlab_element(1, name) for name in (b"title", b"MCOS", b"string"))
    extras = [matlab_array(17, *names, numbers(13, 6, bytes(32))), numbers(9, 2, bytes(8))]
    if compressed:
        extras = [struct.pack("<II", 15, len(packed)) + packed for packed in map(zlib.compress, extras)]
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": MATRIX, "note": "text"}, do_compression=compressed)
    plain = path.read_bytes()
    path.write_bytes(plain[:128] + extras[0] + plain[128:] + extras[1])
    assert_read(path)


def write_sparse(root, matrix, **options):
    group = root.create_group("A")
    group.attrs.update({"encoding-type": "csr_matrix", "shape": list(matrix.shape)})
    create = getattr(group, "create_array", None) or group.create_dataset
    for name in ("data", "indices", "indptr"):
        create(name, data=getattr(matrix, name), **options if name != "indptr" else {})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hdf5", "zarr"])
def test_large_chunks_of_a_sparse_source_are_counted_and_read_rightly(tmp_path, kind):
    matrix = sp.csr_array(spiked(700))
    if kind == "hdf5":
        with h5py.File(tmp_path / "a", "w") as file:
            write_sparse(file, matrix, chunks=(300_001,), compression="lzf")
    else:
        write_sparse(zarr.open_group(tmp_path / "a"), matrix, chunks=(300_001,))
    with pytest.raises(oocpi.BudgetError, match="chunks of 2.3 MiB") as refusal:
        loaded(tmp_path / "a", tmp_path, memory="8M")
    np.testing.assert_array_equal(loaded(tmp_path / "a", tmp_path, memory=refusal.value.needed)[0], matrix.toarray())
