"""Run each command in the budget that its first refusal names, on inputs that are extreme in one dimension each.

The exit status is 1 if a command is refused again, fails, or has a peak above that budget. `project` runs in the
budget of the `pca` that made its model. Peaks are measured from outside the process. Linux only.
"""

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
from measuring import OOCPI, measure, mebibytes, oocpi_at, parser, print_table, scratch

# A case writes its inputs in the present folder, and gives its commands. `size` picks the full or the quick size.
Size = Callable[[int, int], int]
CASES: dict[str, Callable[[Size], Iterator[str]]] = {}
rng = np.random.default_rng(0)


def case(function: Callable[[Size], Iterator[str]]) -> Callable[[Size], Iterator[str]]:
    CASES[function.__name__] = function
    return function


def write_lines(name: str, lines: Iterable[object]) -> None:
    with open(name, "w") as file:
        file.writelines(f"{line}\n" for line in lines)


def table(rows: int, columns: int) -> np.ndarray:
    """Noise with one strong component, so that a search is short."""
    down, across = (rng.standard_normal(shape, np.float32) for shape in ((rows, 1), (columns,)))
    return rng.standard_normal((rows, columns), np.float32) + 3 * down * across


def write_bed(stem: str, samples: int, variants: np.ndarray, alleles: str = "A G") -> None:
    codes = rng.choice(np.array([0x00, 0xAA, 0xFF, 0xE2], np.uint8), (len(variants), samples // 4))
    Path(f"{stem}.bed").write_bytes(b"\x6c\x1b\x01" + codes.tobytes())
    write_lines(f"{stem}.fam", (f"family{i} person{i} 0 0 0 -9" for i in range(samples)))
    write_lines(f"{stem}.bim", (f"1 rs{j} 0 {j + 1} {alleles}" for j in variants.tolist()))


def write_h5ad(name: str, values: np.ndarray, cells: list[str], genes: list[str]) -> None:
    with h5py.File(name, "w") as file:
        file["X"] = values
        for frame, names in (("obs", cells), ("var", genes)):
            file.create_group(frame).attrs["_index"] = "_index"
            file[frame]["_index"] = np.array(names, h5py.string_dtype())


def names(stem: str, count: int) -> list[str]:
    return [f"{stem}{number}" for number in range(count)]


def hub_graph(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Node 0 is joined to every other."""
    return np.arange(1, nodes), np.zeros(nodes - 1, int)


@case
def listed_numbers(size: Size) -> Iterator[str]:
    count = size(8_000_000, 3_000_000)
    np.save("a.npy", table(3, count))
    write_lines("list.txt", range(1, count + 1))
    yield "pca a.npy -k 2 --features list.txt"


@case
def listed_variants(size: Size) -> Iterator[str]:
    count = size(1_500_000, 1_000_000)
    write_bed("a", 40, np.arange(count))
    write_lines("list.txt", names("rs", count))
    yield "pca a.bed -k 2 --features list.txt -o a.eigenvec"


@case
def large_model(size: Size) -> Iterator[str]:
    np.save("a.npy", table(3, size(20_000_000, 3_000_000)))
    for model in ("model.npz", "model.h5"):
        yield f"pca a.npy -k 2 -o {model}"
        yield f"project {model} a.npy -o scores.csv"


@case
def genotype_model(size: Size) -> Iterator[str]:
    count = size(1_500_000, 400_000)
    write_bed("a", 40, np.arange(count))
    write_bed("shuffled", 40, rng.permutation(count), "G A")
    for model, source in (("model.npz", "a.bed"), ("model.h5", "shuffled.bed")):
        yield f"pca a.bed -k 2 -o {model}"
        yield f"project {model} {source} -o scores.eigenvec"
    yield "convert a.bed a.zarr --general"
    yield "pca a.zarr -k 2"


@case
def named_model(size: Size) -> Iterator[str]:
    genes = names("gene", size(3_000_000, 200_000))
    write_h5ad("a.h5ad", table(3, len(genes)), names("cell", 3), genes)
    write_h5ad("turned.h5ad", table(3, len(genes)), names("cell", 3), genes[::-1])
    yield "pca a.h5ad -k 2 --scale -o model.h5"
    yield "project model.h5 turned.h5ad -o scores.npz"


@case
def many_components(size: Size) -> Iterator[str]:
    count = size(1500, 600)
    np.save("a.npy", table(2 * count, count))
    yield f"svd a.npy -k {count} -o a.npz"
    np.save("graded.npy", table(2 * count, count) * np.logspace(0, -9, count))
    yield f"pca graded.npy -k {count - 100} -o model.h5"
    yield "project model.h5 a.npy -o scores.csv"


@case
def many_pairs(size: Size) -> Iterator[str]:
    count = size(1500, 300)
    square = rng.standard_normal((count, count))
    np.save("a.npy", square + square.T)
    yield f"solve a.npy -k {count} -o a.csv"
    yield f"solve a.npy -k {2 * count // 3} -o a.npz"


@case
def many_samples(size: Size) -> Iterator[str]:
    count = size(2_000_000, 100_000)
    write_h5ad("a.h5ad", table(count, 3), names("cell", count), names("gene", 3))
    for output in ("a.csv", "a.npz", "a.h5"):
        yield f"pca a.h5ad -k 2 -o {output}"
    yield "project a.h5 a.h5ad -o a.eigenvec"


@case
def many_people(size: Size) -> Iterator[str]:
    write_bed("a", size(1_000_000, 50_000), np.arange(8))
    yield "pca a.bed -k 2 -o a.eigenvec"


@case
def long_labels(size: Size) -> Iterator[str]:
    count, stem = 4000, "x" * size(10_000, 4000)
    write_h5ad("a.h5ad", table(3, count), names("cell", 3), names(stem, count))
    for model in ("model.npz", "model.h5"):
        yield f"pca a.h5ad -k 2 -o {model}"
        yield f"project {model} a.h5ad"
    yield "svd a.h5ad -k 2 --transpose -o a.csv"
    write_lines("a.edges", (f"{stem}{first} {stem}{second}" for first, second in zip(*hub_graph(count), strict=True)))
    yield "solve a.edges --which LA -o a.npz"


@case
def wide_table(size: Size) -> Iterator[str]:
    count = size(500_000, 100_000)
    np.savetxt("a.csv", table(4, count), "%.3f", ",", header=",".join(names("gene", count)), comments="")
    yield "pca a.csv -k 2 -o model.npz"
    yield "project model.npz a.csv"


@case
def tall_table(size: Size) -> Iterator[str]:
    rows = table(size(2_000_000, 100_000), 3).tolist()
    write_lines("a.csv", ["name,a,b,c", *(f"sample{i},{a:.3f},{b:.3f},{c:.3f}" for i, (a, b, c) in enumerate(rows))])
    yield "pca a.csv -k 2 -o scores.csv"
    yield "convert a.csv a.h5 --general"


@case
def full_row(size: Size) -> Iterator[str]:
    count = size(3_000_000, 300_000)
    scipy.io.mmwrite(
        "a.mtx", sp.coo_array((np.ones(count - 1), hub_graph(count)), (count, count)), symmetry="symmetric"
    )
    yield "solve a.mtx --which LA -o a.npz"
    yield "convert a.mtx a.zarr"
    yield "plan a.zarr"
    yield "solve a.zarr --transform normalize -k 1"


@case
def named_nodes(size: Size) -> Iterator[str]:
    count = size(2_000_000, 200_000)
    write_lines("a.edges", (f"node{number} node{int(number**0.3) - 1}" for number in range(1, count)))
    yield "solve a.edges --which LA --tol 1e-3 -o a.csv"
    yield "convert a.edges a.h5"


@case
def sparse_data(size: Size) -> Iterator[str]:
    count = size(5_000_000, 300_000)
    matrix = sp.random_array((20, count), density=0.02, rng=rng) + sp.eye_array(20, 1) @ sp.csr_array(table(1, count))
    sp.save_npz("a.npz", matrix.tocsr(), compressed=False)
    yield "pca a.npz -k 2 -o model.npz"
    yield "project model.npz a.npz"
    yield "svd a.npz -k 1 --transpose -o a.h5"


@case
def plots_and_starts(size: Size) -> Iterator[str]:
    count = size(3_000_000, 100_000)
    np.save("a.npy", table(count, 4))
    yield "pca a.npy -k 3 --plot a.png -o model.npz"
    yield "project model.npz a.npy --plot b.png"
    yield "pca a.npy -k 3 --start model.npz --checkpoint a.checkpoint"
    yield "svd a.npy -k 1 --method power"


@case
def long_vectors(size: Size) -> Iterator[str]:
    np.save("a.npy", table(size(200_000, 10_000), 200))
    yield "pca a.npy -k 200 -o a.csv"
    yield "pca a.npy -k 150 --transpose -o model.h5"
    yield "project model.h5 a.npy --transpose"


@case
def containers(size: Size) -> Iterator[str]:
    values = table(size(100_000, 5000), 200)
    np.savez_compressed("a.npz", values)
    scipy.io.savemat("a.mat", {"values": values})
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("values", data=values, chunks=values.shape, compression="lzf")
    np.savetxt("a.csv.gz", values[::10], "%.3f", ",")
    for name in ("a.npz", "a.mat", "a.h5", "a.csv.gz"):
        yield f"pca {name} -k 2"


@case
def generated(size: Size) -> Iterator[str]:
    count = size(3_000_000, 200_000)
    yield f"generate a.zarr --kind graph --rows {count} --edges {2 * count}"
    yield f"generate a.npy --rows {size(4000, 500)}"
    yield "convert a.npy dense.h5"
    yield "solve dense.h5 -o pairs.h5"


def run_case(name: str, size: Size, program: tuple[str, ...], first: str) -> Iterator[list[object]]:
    budget = first
    for command in CASES[name](size):
        words = [*program, *shlex.split(command)]
        if not command.startswith("project"):
            trial = measure(*words, "--memory", first, codes=(0, 1))
            named = re.search(r"--memory (\d+M)", trial.complaint) if trial.code else None
            budget = named[1] if named else first
        is_done = not command.startswith("project") and budget == first
        cost = trial if is_done else measure(*words, "--memory", budget, codes=(0, 1, 3))
        status = "over" if cost.peak > int(budget[:-1]) * 2**20 else "ok"
        if cost.code:
            status = cost.complaint.strip().splitlines()[-1]
        yield [name, command, budget, mebibytes(cost.peak), f"{cost.seconds:.0f}", status]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    options.add_argument("--first", type=int, default=1, help="the budget to be refused, in MiB")
    options.add_argument("--cold", action="store_true", help="compile the kernels in every run, as a first run does")
    options.add_argument("--checkout", type=Path, help="measure the oocpi of another checkout")
    given = options.parse_args()
    if unknown := set(given.cases) - set(CASES):
        options.error(f"there is no case {min(unknown)}")
    program, parent = oocpi_at(given.checkout) if given.checkout else OOCPI, given.scratch.resolve()
    if given.cold:
        program = ("sh", "-c", 'NUMBA_CACHE_DIR=$(mktemp -d -p "$PWD") exec "$@"', "sh", *program)
    outcomes = []

    def rows() -> Iterator[list[object]]:
        for name in given.cases or CASES:
            with scratch(parent) as folder:
                os.chdir(folder)
                for row in run_case(name, lambda *sizes: sizes[given.quick], program, f"{given.first}M"):
                    outcomes.append(row[-1])
                    yield row
                os.chdir(parent)

    print_table(["case", "command", "--memory", "peak MiB", "seconds", "outcome"], rows())
    print(f"\n{outcomes.count('ok')} of {len(outcomes)} commands kept to the budget")
    sys.exit(outcomes.count("ok") < len(outcomes))


if __name__ == "__main__":
    main()
