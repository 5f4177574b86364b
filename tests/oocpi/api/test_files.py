"""SVD, PCA and projection from the files that each field keeps, to the files that its next tool reads."""

import csv
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import oocpi
from tests.data_files import write_bed, write_h5ad, write_tenx
from tests.decompositions import assert_decomposed, counts, dosages, standardised, standardised_dosages
from tests.support import dense, graph, make_store

COUNTS = counts(90, 25)
CELLS, GENES = ([f"{noun}{n}" for n in range(size)] for noun, size in (("cell", 90), ("gene", 25)))


def write_table(path, matrix, columns=GENES, rows=CELLS):
    lines = [",".join(["", *columns])]
    lines += [",".join([name, *map(str, row)]) for name, row in zip(rows, dense(matrix), strict=False)]
    path.write_text("\n".join(lines) + "\n")
    return path


def saved_by(save, name):
    return lambda folder: save(folder / name) or folder / name


def save_zarr(path):
    import zarr

    zarr.save(path, dense(COUNTS))


NAMED = {
    "table": lambda folder: write_table(folder / "a.csv", COUNTS),
    "h5ad": lambda folder: write_h5ad(folder / "a.h5ad", COUNTS),
    "h5ad by columns": lambda folder: write_h5ad(folder / "a.h5ad", COUNTS.tocsc()),
    "dense h5ad": lambda folder: write_h5ad(folder / "a.h5ad", dense(COUNTS)),
    "10x folder": lambda folder: write_tenx(folder / "counts", COUNTS)[0],
    "10x h5": lambda folder: write_tenx(folder / "counts", COUNTS)[1],
    "store": lambda folder: make_store(write_h5ad(folder / "a.h5ad", COUNTS), folder / "a.zarr", general=True),
}
UNNAMED = {
    "npy": saved_by(lambda path: np.save(path, dense(COUNTS)), "a.npy"),
    "npz": saved_by(lambda path: sp.save_npz(path, COUNTS), "a.npz"),
    "mtx": saved_by(lambda path: scipy.io.mmwrite(path, COUNTS), "a.mtx"),
    "zarr": saved_by(save_zarr, "a.zarr"),
    "bare h5ad": lambda folder: write_h5ad(folder / "a.h5ad", COUNTS, named=False),
}


@pytest.mark.parametrize("name", NAMED | UNNAMED)
def test_every_source(tmp_path, name):
    path = (NAMED | UNNAMED)[name](tmp_path)
    result = oocpi.pca(path, k=4)
    assert_decomposed(standardised(COUNTS), result)
    names = [labels and list(labels) for labels in (result.labels, result.column_labels)]
    assert names == ([CELLS, GENES] if name in NAMED else [None, None])
    np.testing.assert_allclose(oocpi.project(result, path).scores, result.scores, atol=1e-10)


@pytest.mark.parametrize("name", ["h5ad", "h5ad by columns", "dense h5ad", "bare h5ad", "10x h5", "npy", "zarr"])
def test_sources_that_are_read_in_place(tmp_path, name):
    assert oocpi.pca((NAMED | UNNAMED)[name](tmp_path), k=2, scratch=tmp_path / "no" / "such" / "folder").converged


def test_a_directed_edge_list_gives_hubs_and_authorities(tmp_path):
    (tmp_path / "links.csv").write_text("source,target\nhub,a\nhub,b\nhub,c\nb,a\n")
    result = oocpi.svd(tmp_path / "links.csv", k=1)
    assert result.labels[int(result.left_vectors.argmax())] == "hub"
    assert result.column_labels[int(result.right_vectors.argmax())] == "a"


@pytest.mark.parametrize("form", [dense, sp.csr_array])
def test_a_symmetric_store(tmp_path, form):
    matrix = graph(150, weighted=True)
    assert_decomposed(matrix, oocpi.svd(make_store(form(matrix), tmp_path / "a.zarr"), k=3))


def test_a_graph_that_says_it_is_undirected(tmp_path):
    (tmp_path / "a.txt").write_text("# Undirected graph: a.txt\n# Nodes: 3 Edges: 3\n0 1\n1 2\n0 2\n")
    np.testing.assert_allclose(oocpi.svd(tmp_path / "a.txt", k=3).singular_values, [2, 1, 1])


def test_genes_are_told_from_antibodies(tmp_path):
    folder, file = write_tenx(tmp_path / "counts", COUNTS)
    types = ["Gene Expression"] * 20 + ["Antibody Capture"] * 5
    (folder / "features.tsv").write_text("".join(f"{a}\tsymbol\t{b}\n" for a, b in zip(GENES, types, strict=True)))
    with h5py.File(file, "a") as opened:
        opened["matrix/features/feature_type"] = types
    for source in (folder, file):
        notes = []
        assert oocpi.pca(source, k=2, listener=notes.append).shape == (90, 25)
        assert "5 features that are no genes" in str(notes)
        assert_decomposed(standardised(COUNTS[:, :20]), oocpi.pca(source, k=2, features="Gene Expression"))


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_lists_of_names_as_editors_save_them(tmp_path, encoding, end):
    folder, _ = write_tenx(tmp_path / "counts", COUNTS)
    (folder / "features.tsv").write_bytes(end.join(GENES).encode(encoding))
    (tmp_path / "chosen").write_bytes(end.join(GENES[:5]).encode(encoding))
    assert list(oocpi.pca(folder, k=2, features=tmp_path / "chosen").column_labels) == GENES[:5]


def test_raw_counts_have_their_own_variable_genes(tmp_path):
    variable = np.arange(25) % 3 == 0
    path = write_h5ad(tmp_path / "a.h5ad", COUNTS, variable=~variable)
    with h5py.File(path, "a") as file:
        for name in ("X", "var"):
            file.copy(name, f"raw/{name}")
        file["raw/var/highly_variable"][:] = variable
    result = oocpi.pca(path, k=2, dataset="raw", features="highly_variable")
    assert_decomposed(standardised(COUNTS[:, variable]), result)


def test_features_from_var_and_from_a_file(tmp_path):
    variable, notes = np.arange(25) % 3 == 0, []
    path = write_h5ad(tmp_path / "a.h5ad", COUNTS, variable=variable)
    oocpi.pca(path, k=2, listener=notes.append)
    assert "--features highly_variable" in str(notes)
    (tmp_path / "names").write_text("\n".join(GENES[::3]))
    (tmp_path / "numbers").write_text("\n".join(map(str, range(1, 26, 3))))
    for features in ("highly_variable", tmp_path / "names", tmp_path / "numbers"):
        result = oocpi.pca(path, k=2, features=features)
        assert_decomposed(standardised(COUNTS[:, variable]), result)
        assert list(result.column_labels) == GENES[::3]
    with pytest.raises(oocpi.InputError, match="lacks 1 of the features.*'gene99'"):
        oocpi.pca(path, k=2, features=["gene1", "gene99"])


@pytest.mark.parametrize("method", [{}, {"method": "davidson"}, {"method": "async", "fraction": 0.5}], ids=str)
def test_genotypes_follow_plink(tmp_path, method):
    calls = dosages(61, 300)
    chromosomes, parents = ["1"] * 290 + ["X"] * 10, ["0 0"] * 50 + ["person0 person1"] * 11
    result = oocpi.pca(write_bed(tmp_path / "a", calls, chromosomes, parents), k=2, **method)
    wanted = standardised_dosages(calls[:, :290], founders=calls[:50, :290])
    assert_decomposed(wanted, result)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(wanted @ wanted.T / 290)[:-3:-1])
    np.testing.assert_allclose(result.explained_variance_ratio, result.singular_values**2 / (wanted**2).sum())


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_plinks_files_are_plinks(cli, tmp_path):
    bed = write_bed(tmp_path / "a", dosages(64, 300)[:, 2:])
    command = ["plink2", "--bfile", tmp_path / "a", "--pca", "2", "meanimpute", "--out", tmp_path / "peer"]
    subprocess.run(command, check=True, capture_output=True)
    assert cli("pca", bed, "-k", 2, "-o", tmp_path / "own.eigenvec").code == 0
    own, peer = (np.loadtxt(tmp_path / f"{name}.eigenvec", str, comments=None) for name in ("own", "peer"))
    assert (own[0].tolist(), own[:, :2].tolist()) == (peer[0].tolist(), peer[:, :2].tolist())
    np.testing.assert_allclose(*(abs(table[1:, 2:].astype(float)) for table in (own, peer)), atol=2e-6)
    np.testing.assert_allclose(*(np.loadtxt(tmp_path / f"{name}.eigenval") for name in ("own", "peer")), rtol=1e-5)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_a_saved_model_scores_new_samples(cli, tmp_path, suffix):
    old, new, chosen = dense(COUNTS[:60]), dense(COUNTS[60:]), slice(0, 25, 2)
    (tmp_path / "genes").write_text("\n".join(GENES[chosen]))
    model, flags = tmp_path / f"model{suffix}", ["-k", 3, "--scale", "--features", tmp_path / "genes"]
    outcome = cli("pca", write_h5ad(tmp_path / "old.h5ad", COUNTS[:60]), *flags, "-o", model, "--json")
    with (np.load if suffix == ".npz" else h5py.File)(model) as file:
        saved = {name: file[name][...] for name in file}
    assert saved["shape"].tolist() == outcome.json["shape"] == [60, 13]
    assert saved["explained_variance"].tolist() == outcome.json["explained_variance"]
    deviation = old[:, chosen].std(axis=0, ddof=1)
    np.testing.assert_allclose(saved["scale"], np.where(deviation > 0, deviation, 1))
    np.testing.assert_allclose(saved["scores"], standardised(old[:, chosen], True) @ saved["components"].T, atol=1e-10)
    wanted = (new[:, chosen] - old[:, chosen].mean(axis=0)) / saved["scale"] @ saved["components"].T
    shuffled = write_table(tmp_path / "new.csv", new[:, ::-1], GENES[::-1], CELLS[60:])
    assert cli("project", model, shuffled, "-o", tmp_path / "scores.csv").code == 0
    header, *rows = csv.reader((tmp_path / "scores.csv").read_text().splitlines())
    assert (header, [row[0] for row in rows]) == (["label", "PC1", "PC2", "PC3"], CELLS[60:])
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), wanted, atol=1e-10)
    for source in (new, new[:, chosen], sp.csc_array(new), np.asfortranarray(new)):
        np.testing.assert_allclose(oocpi.project(model, source).scores, wanted, atol=1e-10)
    np.testing.assert_allclose(oocpi.project(model, new[:1].T, transpose=True).scores, wanted[:1], atol=1e-10)


def test_new_genotypes_may_count_the_other_allele(tmp_path):
    calls = dosages(70, 120)
    oocpi.pca(write_bed(tmp_path / "old", calls[:50]), k=3).save(tmp_path / "model.npz")
    wanted = standardised_dosages(calls[50:], founders=calls[:50]) @ np.load(tmp_path / "model.npz")["components"].T
    new, alleles = calls[50:].copy(), ["A\tG"] * 120
    new[:, 5:9], alleles[5:9] = 2 - new[:, 5:9], ["G\tA", "G\tA", "G\tA", "G\t0"]
    projected = oocpi.project(tmp_path / "model.npz", write_bed(tmp_path / "new", new, alleles=alleles))
    np.testing.assert_allclose(projected.scores, wanted, atol=1e-10)
    alleles[20] = "T\tC"
    with pytest.raises(oocpi.InputError, match="T/C at variant 'rs20'.*same strand"):
        oocpi.project(tmp_path / "model.npz", write_bed(tmp_path / "new", new, alleles=alleles))


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_bim_and_a_fam_as_an_editor_saves_them(tmp_path, encoding, end):
    calls = dosages(20, 40)
    bed = write_bed(tmp_path / "a", calls)
    variants = [f"{1 if number else 'X'} rs{number} 0 {number + 1} A G" for number in range(40)]
    bed.with_suffix(".bim").write_bytes(end.join(variants).encode(encoding))
    bed.with_suffix(".fam").write_bytes(end.join(f"kin s{number} 0 0 0 -9" for number in range(20)).encode(encoding))
    result = oocpi.pca(bed, k=2)
    assert_decomposed(standardised_dosages(calls[:, 1:]), result)
    assert list(result.families) == ["kin"] * 20


def test_variants_without_ids_are_matched_by_position(tmp_path):
    calls, order = dosages(70, 120), np.random.default_rng(0).permutation(120)
    old, new = write_bed(tmp_path / "old", calls[:50]), write_bed(tmp_path / "new", calls[50:, order])
    for bed, places in ((old, range(120)), (new, order)):
        bed.with_suffix(".bim").write_text("".join(f"1 . 0 {1000 + place} A G\n" for place in places))
    model = oocpi.pca(old, k=3)
    wanted = standardised_dosages(calls[50:], founders=calls[:50]) @ model.components.T
    np.testing.assert_allclose(oocpi.project(model, new).scores, wanted, atol=1e-10)
    assert model.column_labels[1] == "1:1001"


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
@pytest.mark.parametrize("listed", [[7, 2, 5], ["gene7", "gene2", "gene5"]], ids=["numbers", "names"])
def test_the_order_of_nameless_features_is_not_guessed(tmp_path, listed, suffix):
    matrix, path = dense(COUNTS), tmp_path / f"model{suffix}"
    result = oocpi.pca(write_table(tmp_path / "a.csv", COUNTS), k=2, features=listed)
    result.save(path)
    wanted = standardised(matrix[:, [2, 5, 7]]) @ result.components.T
    named = write_table(tmp_path / "b.csv", matrix[:, [7, 2, 9, 5]], ["gene7", "gene2", "gene9", "gene5"])
    for model in (result, path):
        with pytest.raises(oocpi.InputError, match="order of the list.*sort the list"):
            oocpi.project(model, matrix[:, [7, 2, 5]])
        for source in (matrix, named):
            np.testing.assert_allclose(oocpi.project(model, source).scores, wanted, atol=1e-10)


def test_new_samples_that_do_not_match(tmp_path):
    model, matrix = oocpi.pca(write_table(tmp_path / "a.csv", COUNTS), k=2), dense(COUNTS)
    oocpi.svd(matrix, k=2).save(tmp_path / "svd.npz")
    cases = [
        (model, matrix[:, :24], "has 24 features, and the model has 25"),
        (model, matrix.T, "--transpose"),
        (model, write_table(tmp_path / "b.csv", matrix, ["other", *GENES[1:]]), "lacks 1 .* 'gene0'"),
        (model, np.where(np.arange(25) == 4, np.nan, matrix), r"entry \(0, 4\) is nan"),
        (tmp_path / "svd.npz", matrix, "not the model of a PCA.*components"),
        (tmp_path / "a.csv", matrix, "not the model of a PCA"),
    ]
    for given, source, message in cases:
        with pytest.raises(oocpi.InputError, match=message):
            oocpi.project(given, source)


@pytest.mark.parametrize("job", ["svd", "pca"])
@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz", ".h5"])
def test_every_output_serves_as_a_start(tmp_path, job, suffix):
    decompose, path = getattr(oocpi, job), write_table(tmp_path / "a.csv", COUNTS)
    decompose(path, k=3).save(tmp_path / f"first{suffix}")
    cold, warm = (decompose(path, k=3, method="davidson", start=start) for start in (None, tmp_path / f"first{suffix}"))
    assert_decomposed(standardised(dense(COUNTS)) if job == "pca" else dense(COUNTS), warm)
    assert warm.history[0].residual < 1e-8 < cold.history[0].residual


def test_the_outputs_of_svd(cli, tmp_path):
    path = write_table(tmp_path / "a.csv", COUNTS)
    assert "value 3" in cli("svd", path, "-k", 3, "-o", tmp_path / "out.npz").out
    saved = np.load(tmp_path / "out.npz")
    np.testing.assert_allclose(COUNTS @ saved["right_vectors"], saved["left_vectors"] * saved["singular_values"])
    assert (saved["labels"].tolist(), saved["column_labels"].tolist(), saved["converged"]) == (CELLS, GENES, True)
    again = cli("svd", path, "-k", 3, "--method", "davidson", "--start", tmp_path / "out.npz", "-o", tmp_path / "u.npy")
    assert again.code == 0
    np.testing.assert_allclose(np.load(tmp_path / "u.npy"), saved["left_vectors"], atol=1e-8)
    for output, message in (("out.eigenvec", "those of a PCA"), ("a.csv", "overwrite"), ("out.txt", "must end in")):
        outcome = cli("svd", path, "-o", tmp_path / output)
        assert outcome.code == 1, outcome.err
        assert outcome.out == ""
        assert message in outcome.err


@pytest.mark.parametrize(("job", "k"), [("pca", 3), ("svd", 1)])
def test_the_plot_has_the_scree_and_the_samples(tmp_path, job, k):
    pytest.importorskip("matplotlib")
    result = getattr(oocpi, job)(COUNTS, k=k)
    scree, plane = result.plot(tmp_path / "a.png").axes
    heights = 100 * result.explained_variance_ratio if job == "pca" else result.singular_values
    np.testing.assert_allclose(scree.lines[0].get_ydata(), heights)
    second = result.scores[:, 1] if job == "pca" else result.left_vectors[:, 0]
    np.testing.assert_allclose(plane.collections[0].get_offsets()[:, 1], second)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_plan_is_the_one_that_runs(cli, tmp_path):
    path = write_h5ad(tmp_path / "a.h5ad", COUNTS)
    assert oocpi.plan(path, job="pca", k=3, memory="1G") == oocpi.pca(path, k=3, memory="1G").plan
    assert cli("plan", path, "--job", "pca", "--scale", "--json").json["method"] == "gram"
    assert cli("plan", path, "--job", "svd", "--method", "davidson", "--json").json["rows"] == 90
    assert "--scale is not a flag of solve" in cli("plan", path, "--scale").err


def test_exit_codes_and_refusals(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(300, 200)))
    outcome = cli("pca", tmp_path / "a.npy", "--method", "davidson", "--max-passes", 3, "--json")
    assert (outcome.code, outcome.json["status"]) == (3, "limit")
    (tmp_path / "b.csv").write_text("height,weight,age,species\n1,2,3,cat\n4,5,7,dog\n2,2,1,cat\n")
    (tmp_path / "c.txt").write_text("1 2\n3 4\n5 7\n")
    bed = write_bed(tmp_path / "d", dosages(9, 20))
    assert "oocpi pca" in cli("solve", bed).err
    assert "drop --transpose" in cli("pca", bed, "--transpose").err
    assert "--format" in cli("svd", tmp_path / "c.txt", "-k", 1).err
    assert cli("svd", tmp_path / "c.txt", "-k", 1, "--format", "table", "--json").json["shape"] == [3, 2]
    bed.write_bytes(bed.read_bytes()[:-1])
    assert "cut short" in cli("pca", bed).err
    (tmp_path / "b.csv").write_text("height,species,weight,age\n1,cat,2,3\n4,dog,5,7\n2,cat,2,1\n")
    assert "species" in cli("pca", tmp_path / "b.csv", "-k", 1).err
