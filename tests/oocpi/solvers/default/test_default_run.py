"""A run of the default solver, given its configuration and its operators, with no planner or source behind them."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pytest

from oocpi.matrix.bounds import SpectralBounds
from oocpi.operators.protocols import Rounding
from oocpi.planning.protocols import Configuration, SavedConfiguration
from oocpi.solvers.default.configuration import DefaultConfiguration
from oocpi.solvers.default.solver import DefaultSolver
from oocpi.solvers.partial.options import RULES
from oocpi.solvers.problem import Problem
from oocpi.solvers.table import SOLVERS
from tests.support import spiked

ROWS = 300
MATRIX, OTHER = spiked(ROWS, [1, -0.8, 0.7]), spiked(ROWS, [-3], seed=9)
DAVIDSON = DefaultConfiguration(basis=20, davidson_width=3)
LANCZOS = DefaultConfiguration(lanczos_basis=24, lanczos_width=1)
QUANTISED = DefaultConfiguration(basis=16, davidson_width=1, quantised_basis=26, fuses_verification=True)
LIES = {
    "nothing": np.zeros_like,
    "noise": lambda x: np.random.default_rng(x.view(np.uint64)[0, :4]).normal(size=x.shape),
    "another matrix": lambda x: x @ OTHER,
}


class Dense:
    """An operator that notes the width of each product."""

    bounds = np.array([0, ROWS])
    spectral_bounds = SpectralBounds(False, 0.01, -np.inf, np.inf)

    def __init__(self, matrix=MATRIX):
        self.matrix, self.widths = matrix, []

    def product(self, x, out):
        self.widths.append(len(x))
        out[:] = x @ self.matrix


@dataclasses.dataclass
class Copy:
    """A quantised copy that multiplies by `coarse`, and with any of its levels by `fine`."""

    coarse: Callable
    fine: Callable | None = None
    noise: float = 1e-3

    def product(self, x, out):
        out[:] = self.coarse(x)

    def rounding(self):
        return Rounding(self.noise / 5, self.noise)

    def refined(self, levels):
        return Copy(self.fine, noise=self.noise / 250**levels) if levels else self


def rounded(x):
    return x @ (np.round(MATRIX * 5e3) / 5e3)


def assert_solves(configuration, operator, quantised=None, k=1):
    run = DefaultSolver(Problem(k=k)).begin(configuration, operator, quantised)
    while run.status is None:
        assert run.steps < 1000
        run.advance()
    pairs, values = run.conclude(0), np.linalg.eigvalsh(operator.matrix)
    assert run.status.name == "converged"
    np.testing.assert_allclose(pairs.values, sorted(values, key=abs, reverse=True)[:k], rtol=1e-8)
    np.testing.assert_allclose(pairs.vectors @ operator.matrix, pairs.values[:, None] * pairs.vectors, atol=1e-8)


@pytest.mark.parametrize("fuses", [False, True], ids=["verified after", "fused"])
@pytest.mark.parametrize("search", [DAVIDSON, LANCZOS], ids=["davidson", "lanczos"])
def test_products_are_as_wide_as_the_configuration_says(search, fuses):
    configuration = dataclasses.replace(search, fuses_verification=fuses, verification_width=2)
    assert_solves(configuration, operator := Dense(), k=3)
    assert max(operator.widths) == configuration.width


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_useless_quantised_copy_costs_only_time(lie, sign):
    assert_solves(QUANTISED, operator := Dense(sign * MATRIX), Copy(LIES[lie]))
    assert 5 < len(operator.widths) < 80


def test_true_levels_leave_one_exact_pass():
    assert_solves(dataclasses.replace(QUANTISED, levels=3), operator := Dense(), Copy(rounded, lambda x: x @ MATRIX))
    assert len(operator.widths) == 1


@pytest.mark.parametrize("lie", [*LIES.values(), rounded], ids=[*LIES, "no finer"])
def test_useless_levels_cost_only_time(lie):
    assert_solves(dataclasses.replace(QUANTISED, levels=3), operator := Dense(), Copy(rounded, lie))
    assert 2 < len(operator.widths) < 80


@pytest.mark.parametrize("fault", [np.inf, np.nan, 0.0])
def test_a_failed_sweep_costs_only_time(fault):
    sweeps = []

    class Failing(Dense):
        def sweep(self, directions, weights, out, row_weights):
            sweeps.append(len(directions))
            directions[:], out[:] = fault, fault

    assert_solves(DefaultConfiguration(basis=20, davidson_width=1), Failing())
    assert sweeps == [1]


def test_a_solver_reads_only_its_own_settings_from_a_checkpoint():
    saved = SavedConfiguration(saved={"threads": 2, "basis": 9, "blocks_per_step": 4})
    assert DefaultConfiguration.of(saved) == DefaultConfiguration(threads=2, basis=9)
    assert Configuration.of(saved) == Configuration(threads=2)


def test_the_table_of_solvers_names_every_update_rule():
    assert [name for name, package in SOLVERS.items() if package == "partial"] == list(RULES)
