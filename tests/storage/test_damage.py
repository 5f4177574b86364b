"""Damage to a store is caught before it can affect an answer, and is named."""

import json
import os
import shutil

import h5py
import numpy as np
import pytest
import xxhash
import zarr

import oocpi
from tests.support import graph, make_store, smallest_budget, spiked

MATRICES = {"dense": spiked(260), "sparse": graph(2000, weighted=True)}


@pytest.fixture(
    scope="module", params=[(kind, suffix) for kind in MATRICES for suffix in (".zarr", ".h5")], ids="".join
)
def sound(request, tmp_path_factory):
    kind, suffix = request.param
    return make_store(MATRICES[kind], tmp_path_factory.mktemp("damage") / f"{kind}{suffix}", block_rows=130)


@pytest.fixture
def store(sound, tmp_path):
    return (shutil.copytree if sound.is_dir() else shutil.copy)(sound, tmp_path / sound.name)


def edit(store, change):
    if store.is_dir():
        return change(zarr.open_group(store, mode="r+"))
    with h5py.File(store, "r+") as root:
        return change(root)


def flip(store, name, place):
    def change(root):
        value = np.array([root[name][place]])
        value.view(np.uint8)[0] ^= 1
        root[name][place] = value[0]

    edit(store, change)


def assert_caught(store, words):
    with pytest.raises(oocpi.StoreError, match=f"{store.name} is damaged: {words}.*convert the source again"):
        oocpi.solve(store)
    assert oocpi.verify(store)


def test_flipped_bits_are_named_with_their_blocks_and_verify_lists_all(cli, store):
    if store.stem == "dense":
        for name, place in (("matrix", (0, 0)), ("matrix", (259, 1)), ("sketch", 5)):
            flip(store, name, place)
        expected = ["block 0 (rows 1 to 130)", "block 1 (rows 131 to 260)", "quantised copy of block 0 (rows 1 to 130)"]
    else:
        flip(store, "entries", 3)
        flip(store, "entries", -1)
        expected = ["block 0 (rows 1 to 130)", "block 15 (rows 1951 to 2000)"]
    assert_caught(store, "(quantised copy of )?block")
    assert [problem.partition(":")[0] for problem in oocpi.verify(store)] == expected
    outcome = cli("verify", store)
    assert (outcome.code, outcome.err.count("damaged: ")) == (1, len(expected))


def test_swapped_chunks(store):
    def swap(root):
        array = root["matrix" if store.stem == "dense" else "entries"]
        size = array.chunks[0]
        array[:size], array[size : 2 * size] = array[size : 2 * size], array[:size]

    edit(store, swap)
    assert_caught(store, "block")


@pytest.mark.parametrize("table", ["bounds", "tiles"])
def test_a_damaged_table_never_reaches_a_kernel(store, table):
    flip(store, table, 1 if table == "bounds" else (0, 2))
    assert_caught(store, f"the table '{table}'")


def test_an_edited_manifest(store):
    def change(root):
        root.attrs["oocpi"] = np.array(root.attrs["oocpi"]).astype(str).item().replace('"rows": 2', '"rows": 3')

    edit(store, change)
    assert_caught(store, "the manifest")


def test_a_newer_format_asks_for_an_upgrade(store):
    def change(root):
        content = json.loads(root.attrs["oocpi"])["content"] | {"version": 99}
        checksum = xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())
        root.attrs["oocpi"] = json.dumps({"checksum": checksum, "content": content})

    edit(store, change)
    with pytest.raises(oocpi.StoreError, match="store format 99.*upgrade oocpi"):
        oocpi.solve(store)


@pytest.mark.parametrize("harm", ["missing", "truncated", "emptied"])
def test_any_file_that_is_missing_or_cut_short(store, harm):
    files = [path for path in store.rglob("*") if path.is_file()] if store.is_dir() else [store]
    for path in files:
        content = path.read_bytes()
        path.unlink() if harm == "missing" else path.write_bytes(content[: 5 * (harm == "truncated")])
        if path.parent.name == "layers" and path.name != "zarr.json":
            # A matrix that fits the budget is solved without them.
            assert oocpi.verify(store)[0].startswith("levels of block")
        else:
            with pytest.raises(oocpi.OocpiError, match="is damaged|does not exist|not a store|is empty|no line that"):
                oocpi.solve(store)
        path.write_bytes(content)


def test_a_file_cut_short_during_a_solve(store):
    file = store / "entries/c.0" if store.name == "sparse.zarr" else store / "matrix/c.0.0" if store.is_dir() else store
    with pytest.raises(oocpi.StoreError, match="damaged: block"):
        oocpi.solve(
            store,
            method="power",
            memory=smallest_budget(store, method="power"),
            callback=lambda _: os.truncate(file, 100),
        )


def test_a_store_that_is_replaced_during_a_solve_is_noticed(store):
    def replace(step):
        make_store(2 * MATRICES[store.stem], store, force=True, block_rows=130)

    with pytest.raises(oocpi.StoreError, match="replaced while"):
        oocpi.solve(store, method="power", memory=smallest_budget(store, method="power"), callback=replace)


@pytest.mark.parametrize("suffix", [".zarr", ".h5"])
@pytest.mark.parametrize("name", ["matrix", "sketch", "layers", "bounds"])
def test_a_missing_array_is_named(tmp_path, name, suffix):
    path = tmp_path / f"a{suffix}"
    oocpi.generate(path, rows=300)
    if path.is_dir():
        shutil.rmtree(path / name)
    else:
        with h5py.File(path, "r+") as file:
            del file[name]
    with pytest.raises(oocpi.StoreError, match=f"damaged: .*the array '{name}' is missing; convert"):
        oocpi.solve(path)
