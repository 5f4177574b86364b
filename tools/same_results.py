"""Check that a change leaves results alone: the same bits, passes and bytes as another checkout, for fixed plans.

    python tools/same_results.py --against ../before
    python tools/same_results.py --checkout ../before --save before.json    # to run the other checkout only once
    python tools/same_results.py --against before.json

The problems are seeded, and use only the public interface. Bits depend on the processor and on the libraries, so
compare on one machine with one Python. The exit status is 1 if a result differs under an unchanged plan.
"""

import argparse
import collections
import hashlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import oocpi

ROOT = Path(__file__).resolve().parent.parent
AMPLE = 256 * 2**20
ARRAYS = (
    "eigenvalues eigenvectors residuals error_bounds coordinates singular_values left_vectors right_vectors "
    "scores components mean scale explained_variance explained_variance_ratio"
)
COUNTS = "status method steps passes sketch_passes bytes_read"
# What the planner chose. Its account of the memory may change and leave all of these as they were.
CHOICES = "method blocks blocks_per_step threads basis buffers resident_blocks sketch layers basis_on_disk"

# A name, the job ("solve", "svd" or "pca"), the source and the options. A `memory` below 100 is a multiple of the
# smallest budget, and `project` is a source to project on the result.
Problem = tuple[str, str, Any, dict[str, Any]]
Digests = dict[str, dict[str, Any]]


def spiked(rows: int, seed: int, gap: float = 0.3) -> np.ndarray:
    """Symmetric noise with a spectrum of about [−1, 1], and six values beyond it at either end."""
    rng = np.random.default_rng(seed)
    noise, spikes = rng.normal(size=(rows, rows)), rng.normal(size=(rows, 6)) / rows**0.5
    half = noise / (8 * rows) ** 0.5 + (spikes * (1 + gap * np.arange(6)) * (-1) ** np.arange(6)) @ spikes.T / 2
    return half + half.T


def graph(rows: int, seed: int, degree: int = 8, weighted: bool = False) -> sp.csr_array:
    """Connected, with uneven degrees."""
    rng, edges = np.random.default_rng(seed), rows * degree // 2
    first = np.append(np.arange(1, rows), (rows * rng.random(edges) ** 2).astype(int))
    second = np.append(np.arange(rows - 1), rng.integers(0, rows, edges))
    half = sp.coo_array((np.ones(len(first)), (first, second)), (rows, rows))
    lower = sp.tril(half + half.T, -1).tocsr()
    lower.data = rng.uniform(0.5, 2, lower.nnz) if weighted else np.ones(lower.nnz)
    return (lower + lower.T).tocsr()


def data(rows: int, columns: int, seed: int) -> np.ndarray:
    """Eight factors and noise, in columns of unequal mean and scale."""
    rng = np.random.default_rng(seed)
    signal = (rng.normal(size=(rows, 8)) * 0.8 ** np.arange(8)) @ rng.normal(size=(8, columns))
    return (signal + 0.3 * rng.normal(size=(rows, columns))) * rng.uniform(0.5, 2, columns) + rng.normal(size=columns)


def counts(rows: int, columns: int, seed: int) -> sp.csr_array:
    dense = data(rows, columns, seed)
    return sp.csr_array(np.floor(np.maximum(dense - np.quantile(dense, 0.85), 0) * 2))


def genotypes(stem: Path, samples: int, variants: int, seed: int) -> Path:
    """A PLINK .bed of five populations, with one call in fifty missing. `samples` is a multiple of four."""
    rng = np.random.default_rng(seed)
    frequencies = np.clip(rng.uniform(0.2, 0.8, (variants, 1)) + rng.normal(0, 0.12, (variants, 5)), 0.02, 0.98)
    codes = np.array([3, 2, 0], np.uint8)[rng.binomial(2, frequencies[:, np.arange(samples) % 5])]
    codes[rng.random(codes.shape) < 0.02] = 1
    packed = (codes.reshape(variants, -1, 4) << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2, dtype=np.uint8)
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    stem.with_suffix(".fam").write_text("".join(f"f{i} p{i} 0 0 0 -9\n" for i in range(samples)))
    stem.with_suffix(".bim").write_text("".join(f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(variants)))
    return stem.with_suffix(".bed")


def stored(source: Any, path: Path, **options: Any) -> Path:
    oocpi.convert(source, path, memory=AMPLE, threads=1, listener=lambda event: None, **options).close()
    return path


def saved(matrix: Any, path: Path) -> Path:
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["matrix"] = matrix
    else:
        sp.save_npz(path, matrix) if sp.issparse(matrix) else np.save(path, matrix)
    return path


def crossed(job: str, sources: dict[str, Any], *variants: dict[str, Any]) -> Iterator[Problem]:
    """Each source with each set of options. One that is not a store is cut into blocks of a fixed height."""
    for (name, source), options in itertools.product(sources.items(), variants):
        is_cut = not any(word in name for word in ("store", "operator"))
        height = 1000 if name.startswith("long") else 64
        shown = (f"{key}={value if np.isscalar(value) else 'given'}" for key, value in options.items())
        yield " ".join([f"{job}: {name},", *shown]), job, source, ({"block_rows": height} if is_cut else {}) | options


def eigenproblems(folder: Path) -> Iterator[Problem]:
    dense, plain, weighted = spiked(320, 1), graph(1200, 2), graph(900, 3, weighted=True)
    small = {
        "dense": dense,
        "float32": dense.astype(np.float32),
        "npy": saved(dense, folder / "dense.npy"),
        "hdf5": saved(dense, folder / "dense.h5"),
        "dense store": stored(dense, folder / "dense.zarr", block_rows=40),
        "store of columns": stored(dense, folder / "columns.h5", block_rows=40, layout="columns"),
        "graph": plain,
        "npz": saved(weighted, folder / "weighted.npz"),
        "graph store": stored(weighted, folder / "weighted.zarr", block_rows=100),
    }
    searches = [{}, {"k": 4, "which": "LA", "threads": 2}, {"k": 3, "which": "SA", "tol": 1e-11}]
    searches += [{"k": 5, "max_passes": 400}, {"k": 6, "memory": 1}, {"k": 2, "max_passes": 4}]
    yield from crossed("solve", small | {"operator": aslinearoperator(weighted)}, *searches)
    yield from crossed("solve", {"dense": dense}, {"k": 2, "start": np.linalg.eigh(dense)[1][:, [0, -1]].round(3)})

    methods = ("async", "zero-fill", "switch", "average", "monte-carlo")
    partial = [{"method": method, "fraction": 0.4, "steps": 25} for method in methods]
    partial += [{"method": "power", "tol": 1e-4}, {"method": "switch", "fraction": 0.5, "k": 2, "tol": 1e-4}]
    partial += [{"method": "async", "fraction": 0.3, "steps": 20, flag: True} for flag in ("shuffle", "literal")]
    chosen = {name: small[name] for name in ("dense", "store of columns", "graph store")}
    yield from crossed("solve", chosen, *partial)

    points = np.random.default_rng(4).normal(size=(300, 6)) * 0.7 ** np.arange(6)
    distances = cdist(points, points)
    kernel = np.exp(-(distances**2) / 4)
    graphs = {"graph": graph(400, 5), "graph store": small["graph store"], "kernel": kernel}
    graphs["components"] = sp.block_diag([graph(200, 6), graph(150, 7)]).tocsr()
    for names, sources in (
        (("laplacian", "normalized-laplacian", "normalize"), graphs),
        (("center",), {"kernel": kernel, "kernel store": stored(kernel, folder / "kernel.zarr", block_rows=50)}),
        (("pcoa",), {"distances": distances, "npy": saved(distances, folder / "distances.npy")}),
    ):
        variants = [{"k": 3}, {"k": 4, "max_passes": 400}, {"method": "async", "fraction": 0.5, "steps": 15}]
        yield from crossed("solve", sources, *({"transform": name} | more for name in names for more in variants))

    # From 4,096 rows the search is Lanczos, unless a low limit on passes asks for Davidson.
    long, line = graph(4500, 14, weighted=True), sp.diags_array([np.ones(16)] * 2, offsets=[-1, 1])
    sources = {
        "long graph": graph(5000, 15),
        "long graph store": stored(long, folder / "long.zarr", block_rows=900),
        "long operator": aslinearoperator(long),
        "long mesh": sp.kronsum(sp.kronsum(line, line), line).tocsr(),
        "long repeated": sp.block_diag([graph(1500, 16)] * 3).tocsr(),
        "long strong diagonal": long + sp.diags_array(np.linspace(0, 3000, 4500)),
    }
    yield from crossed("solve", sources, *searches[:2], *searches[3:], {"k": 3, "which": "SA", "tol": 1e-6})
    variants = [{"transform": name, "k": 3, "tol": 1e-5} for name in ("normalize", "normalized-laplacian", "center")]
    yield from crossed("solve", {name: sources[name] for name in ("long graph", "long graph store")}, *variants)

    # Larger than the budget, so that the quantised copy and its levels are streamed.
    large = spiked(1600, 8, gap=0.1)
    sources = {"large npy": saved(large, folder / "large.npy")}
    sources["large store"] = stored(large, folder / "large.zarr", block_rows=100)
    sources["large float32 store"] = stored(large.astype(np.float32), folder / "large.h5", block_rows=100)
    yield from crossed("solve", sources, *({"k": k, "memory": memory} for k in (1, 4) for memory in (1, 1.3, 2)))
    # The smallest budget has no space for the basis, which goes to disk.
    sources = {"longest store": stored(graph(60_000, 9, degree=2), folder / "long.h5", block_rows=10_000)}
    yield from crossed("solve", sources, {"k": 3, "tol": 1e-6}, {"k": 12, "memory": 1, "max_passes": 15})

    grades, line = np.logspace(0, 5, 120), sp.diags_array([np.ones(19)] * 2, offsets=[-1, 1])
    awkward = {
        "graded": spiked(120, 10) * np.outer(grades, grades),
        "strong diagonal": graph(500, 11) + sp.diags_array(np.linspace(0, 3000, 500)),
        "mesh": sp.kronsum(line, line).tocsr(),
        "repeated": sp.block_diag([graph(60, 12)] * 4).tocsr(),
        "rank two": (half := np.outer(points[:, 0], points[:, 1])) + half.T,
        "tiny": spiked(7, 13),
    }
    yield from crossed("solve", awkward, {"k": 5}, {"k": 4, "which": "SA", "max_passes": 300})


def decompositions(folder: Path) -> Iterator[Problem]:
    tall, cells = data(500, 90, 20), counts(600, 260, 21)
    for job, scale in (("svd", {}), ("pca", {"scale": True})):
        tag = folder / job
        tag.mkdir()
        for sources, (rows, columns) in (
            ({"tall": tall, "float32": tall.astype(np.float32), "npy": saved(tall, tag / "tall.npy")}, tall.shape),
            ({"dense store": stored(tall, tag / "tall.zarr", general=True, block_rows=64)}, tall.shape),
            ({"flat": data(70, 400, 22)}, (70, 400)),
            ({"csr": cells, "csc": cells.tocsc()}, cells.shape),
            ({"sparse store": stored(cells, tag / "cells.h5", general=True, block_rows=64)}, cells.shape),
            ({"bed": genotypes(tag / "a", 200, 900, 23)}, (200, 900)),
        ):
            # With few columns the Gram matrix is formed, unless a method is named.
            search, mask = {"method": "davidson"}, np.arange(columns) % 3 > 0
            variants = [{"k": 4}, {"k": 4, "threads": 2} | search, {"k": 3, "memory": 1} | scale]
            variants += [{"k": 3, "features": mask} | scale, {"k": 2, "features": mask} | search | scale]
            variants += [{"method": "async", "fraction": 0.5, "steps": 12, "k": 1}]
            if "bed" not in sources:
                variants += [{"k": 3, "transpose": True} | scale]
                variants += [{"k": 2, "transpose": True, "features": np.arange(rows) % 4 > 0} | search]
            yield from crossed(job, sources, *variants)
        graded = {"graded": tall * np.logspace(0, -7, 90), "offset": tall + 1e7, "low rank": tall[:, :3] @ tall[:3]}
        yield from crossed(job, graded, {"k": 40}, {"k": 6, "method": "davidson"})
    yield from crossed("svd", {"operator": aslinearoperator(cells)}, {"k": 4})
    long = sp.random(6000, 5000, density=0.002, random_state=np.random.default_rng(24)).tocsr()
    sources = {"long csr": long, "long store": stored(long, folder / "long data.h5", general=True, block_rows=1000)}
    variants = [{}, {"transpose": True, "threads": 2}, {"features": np.arange(5000) % 9 > 0}, {"memory": 1}]
    for job in ("svd", "pca"):
        yield from crossed(job, sources, *({"k": 3, "tol": 1e-5} | more for more in variants))
    yield from crossed("pca", {"large bed": genotypes(folder / "large", 2400, 3000, 25)}, {"k": 4, "block_rows": 500})

    for name, source, others, scale in (
        ("tall", tall, data(130, 90, 26), {"scale": True}),
        ("csr", cells, counts(150, 260, 27).tocsc(), {"scale": True}),
        ("bed", folder / "pca" / "a.bed", genotypes(folder / "others", 60, 900, 28), {}),
    ):
        mask = np.arange(900 if name == "bed" else source.shape[1]) % 3 > 0
        variants = [{"k": 3, "project": others} | more for more in ({}, {"features": mask} | scale)]
        yield from crossed("pca", {name: source}, *variants)


def smallest_budget(job: str, source: Any, options: dict[str, Any]) -> int:
    budget = 1
    while True:
        try:
            oocpi.plan(source, job=job, **options | {"memory": budget})
            return budget
        except oocpi.BudgetError as error:
            budget = error.needed


def digest(job: str, source: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Hashes of a result's arrays, its counts and its plan; or the kind of error."""
    fixed = {"memory": AMPLE, "threads": 1, "listener": lambda event: None}
    options = fixed | options
    others = options.pop("project", None)
    try:
        if options["memory"] < 100:
            options["memory"] = int(options["memory"] * smallest_budget(job, source, options))
        result = getattr(oocpi, job)(source, **options)
        if others is not None:
            result = oocpi.project(result, others, block_rows=64, **fixed)
    except oocpi.OocpiError as error:
        return {"result": {"error": type(error).__name__}, "plan": {}, "memory": 0}
    found = {name: getattr(result, name) for name in COUNTS.split() if hasattr(result, name)}
    for name in ARRAYS.split():
        if (array := getattr(result, name, None)) is not None:
            found[name] = hashlib.sha256(repr(np.shape(array)).encode() + np.asarray(array).tobytes()).hexdigest()[:16]
    plan = {name: getattr(result.plan, name) for name in CHOICES.split()}
    return {"result": found, "plan": plan, "memory": result.plan.total}


def run_problems(checkout: Path, is_wanted: Callable[[int, str], bool]) -> Digests:
    digests = {}
    # A process's first job keeps part of its budget free for the libraries.
    oocpi.solve(np.diag([1.0, 2.0]), memory=AMPLE)
    with tempfile.TemporaryDirectory() as folder:
        problems = itertools.chain(eigenproblems(Path(folder)), decompositions(Path(folder)))
        for seed, (name, job, source, options) in enumerate(problems):
            if is_wanted(seed, name):
                digests[f"{seed} {name}"] = digest(job, source, options | {"seed": seed, "scratch": folder})
    files = [Path(module.__file__) for name, module in sys.modules.items() if name.split(".")[0] == "oocpi"]
    if strays := [file for file in files if not file.resolve().is_relative_to(checkout)]:
        sys.exit(f"{strays[0]} was imported, which is not in {checkout}")
    return digests


def digests_of(checkout: Path, given: argparse.Namespace) -> Digests:
    """Run the problems in a process that imports oocpi from `checkout`."""
    command = [sys.executable, __file__, "--child", "--checkout", checkout, "--match", given.match]
    settings = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([*command, f"--every={given.every}"], env=settings, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def changes(before: dict[str, Any], after: dict[str, Any]) -> str:
    names = [name for name in before | after if before.get(name) != after.get(name)]
    return ", ".join(
        name if name in ARRAYS.split() else f"{name} {before.get(name)} → {after.get(name)}" for name in names
    )


def compare(before: Digests, after: Digests) -> bool:
    """Print each problem that differs, then the totals. Returns whether all with an unchanged plan agree."""
    totals = collections.Counter()
    for name, new in after.items():
        if name not in before:
            sys.exit(f"the saved digests lack '{name}'; save them again")
        old = before[name]
        result, plan = changes(old["result"], new["result"]), changes(old["plan"], new["plan"])
        # A refusal has no plan, and must not pass for a change of one.
        is_replanned = bool(plan and old["plan"] and new["plan"])
        totals["with another plan" if is_replanned else "differ" if result else "same"] += 1
        totals["refused by both"] += not old["plan"] and not new["plan"]
        totals["with other planned memory"] += old["memory"] != new["memory"]
        if is_replanned:
            print(f"ANOTHER PLAN {name}: {plan}; result: {result or 'the same'}")
        elif result:
            print(f"DIFFERS {name}: {result}")
    print(f"{len(after)} problems: {totals['same']} same, {totals['differ']} differ, ", end="")
    print(f"{totals['with another plan']} with another plan")
    print(f"of them all, {totals['refused by both']} refused by both, ", end="")
    print(f"{totals['with other planned memory']} with other planned memory")
    return not totals["differ"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--checkout", type=Path, default=ROOT, help="the checkout to run (default: this one)")
    parser.add_argument("--against", type=Path, help="another checkout, or the file that --save wrote for it")
    parser.add_argument("--save", type=Path, help="write the digests of --checkout to this file")
    parser.add_argument("--match", default="", help="only problems whose name contains this")
    parser.add_argument("--every", type=int, default=1, help="only every so many of the problems")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    checkout = given.checkout.resolve()
    if given.child:
        print(json.dumps(run_problems(checkout, lambda seed, name: seed % given.every == 0 and given.match in name)))
        return
    if not (given.against or given.save):
        parser.error("give --against, --save or both")
    digests = digests_of(checkout, given)
    if given.save:
        given.save.write_text(json.dumps(digests, indent=1))
    if given.against:
        other = given.against.resolve()
        before = digests_of(other, given) if other.is_dir() else json.loads(other.read_text())
        sys.exit(0 if compare(before, digests) else 1)


if __name__ == "__main__":
    main()
