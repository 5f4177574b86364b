"""Public matrices, whose answers were computed from a separate reading of each file."""

import csv
import os
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import oocpi
from tests.support import STORES, make_store

MIT = 175.834528463
# What a refusal must say, by the cause in the table or, where that is general, by the file's name.
CAUSES = {
    "one triangle under a general banner": "only one triangle.*--symmetrize lower",
    "not square, or index 0": "not square",
    "size too large, or not square": "too large",
    "value overflows": "line 4.*overflows",
    "several matrices": "several matrices.*--dataset",
}
MALFORMED = {
    "vector|bad_value_[234]": "a vector",
    "bad_banner": "line 1: expected a banner",
    "bad_(field|format|object|symmetry)": "line 1: the banner's",
    "bad_value": "line 3: expected a number",
    "dimensions": "line 3: expected a size line",
    "indices": r"line \d: the (row|column) index .* out of range",
    "too_long": "line 7: there are more entries",
    "truncated_line_": "line 5: field . is missing",
    "truncated": "cut short",
}


def cases():
    if "OOCPI_TEST_DATA" not in os.environ:
        return [pytest.param(None, id="no data")]
    with open(Path(os.environ["OOCPI_TEST_DATA"], "cases.tsv")) as file:
        return [pytest.param(row, id=f"{row['file']} {row['flags']}") for row in csv.DictReader(file, delimiter="\t")]


@pytest.mark.slow
@pytest.mark.parametrize("case", cases())
def test_listed_outcome(cli, public_data, case):
    path = public_data / case["file"]
    outcome = cli("solve", path, *case["flags"].split(), "--json")
    if case["eigenvalue"] != "refuse":
        assert (outcome.code, outcome.json["rows"]) == (0, int(case["rows"]))
        assert outcome.json["eigenvalues"] == pytest.approx([float(case["eigenvalue"])], rel=1e-10)
        return
    expected = CAUSES.get(case["cause"], case["cause"])
    if case["cause"].startswith("malformed"):
        expected = next(words for name, words in MALFORMED.items() if re.search(name, path.name))
    assert (outcome.code, outcome.out) == (1, "")
    assert re.search(expected, outcome.err.replace(str(path), ""))


@pytest.fixture(scope="module", params=STORES, ids="-".join)
def mit(request, public_data, tmp_path_factory):
    suffix, layout = request.param
    return make_store(public_data / "real/socfb-MIT.mtx", tmp_path_factory.mktemp("mit") / f"a{suffix}", layout=layout)


@pytest.fixture(scope="module")
def mit_vector(public_data):
    rows, columns = np.loadtxt(public_data / "real/socfb-MIT.mtx", int, comments="%", usecols=(0, 1))[1:].T - 1
    half = sp.csr_array((np.ones(len(rows)), (rows, columns)), (6402, 6402))
    return eigsh(half + half.T, 1, which="LA")[1][:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["davidson", "power", "async", "switch", "average"])
def test_every_method_on_a_social_network(mit, method):
    result = oocpi.solve(mit, method=method, **{} if method in ("davidson", "power") else {"fraction": 0.2})
    assert result.eigenvalues[0] == pytest.approx(MIT, rel=5e-3 if method == "average" else 1e-11)
    assert result.status == ("stalled" if method == "average" else "converged")
    if method == "davidson":
        # Verification takes three of these, unless a limit fuses its products with the search's.
        assert result.passes <= 15
        limited = oocpi.solve(mit, max_passes=12)
        assert limited.converged, limited.reason
        assert limited.passes <= 12


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["average", "switch", "zero-fill"])
def test_sixty_steps_of_a_fifth(mit, mit_vector, method, seed):
    result = oocpi.solve(mit, method=method, fraction=0.2, steps=60, seed=seed)
    alignment = abs(mit_vector @ result.eigenvectors[:, 0])
    assert alignment < 0.6 if method == "zero-fill" else alignment >= 0.95
    assert (result.status, result.steps) == ("steps", 60)
    assert result.passes == pytest.approx(12 + 1, abs=0.3)
