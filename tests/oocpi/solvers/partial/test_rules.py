"""Each rule, step by step, against a plain dense version that is fed the same draws."""

import numpy as np
import pytest
from numpy.linalg import norm

import oocpi
from tests.support import STORES, assert_solved, graph, make_store, spiked, true_residuals

ROWS, HEIGHT, DRAWN, STEPS = 60, 5, 4, 12
P = DRAWN * HEIGHT / ROWS
MATRIX, START = spiked(ROWS), np.random.default_rng(1).normal(size=ROWS)
CHANCES = [1, 1, 0, 1, 0, 0, 1]


class Recording:
    """Keeps each draw as the diagonal of D, and a copy of the step's generator as the rule will find it."""

    def __init__(self):
        self.masks, self.generators = [], []

    def fraction(self, blocks):
        return DRAWN / blocks

    def draw(self, blocks, number, rng):
        chosen = rng.permutation(blocks)[:DRAWN]
        self.masks.append(np.isin(np.arange(ROWS) // HEIGHT, chosen))
        self.generators.append(np.random.Generator(np.random.PCG64()))
        self.generators[-1].bit_generator.state = rng.bit_generator.state
        return chosen


def plain(method, literal, a, draws):
    y = START / norm(START)
    total, runs = np.zeros(ROWS), np.array([y] * 3)
    for k in range(STEPS):
        if method == "power":
            y = a @ y
        elif method == "monte-carlo":
            runs = np.array([d * (a @ x) / P for d, x in zip(draws.masks[3 * k :], runs, strict=False)])
            y = runs.mean(axis=0)
        elif method == "average":
            y = a @ (draws.masks[k] * y) / P
            y /= norm(y) * (-1 if not literal and y @ total < 0 else 1)
            total += y
        else:
            d, rng = draws.masks[k], draws.generators[k]
            fills = method == "zero-fill" or (method == "switch" and rng.random() < [*CHANCES, *[0] * STEPS][k])
            if literal:
                y = d * (a @ y) / P if fills else np.where(d, a @ y, y)
            elif fills:
                y = d * (a @ y) / norm(y) / np.sqrt(P)
                y += rng.normal(size=ROWS) * 1e-3 * norm(y) / np.sqrt(ROWS)
            else:
                y = np.where(d, a @ y / norm(y), y * (norm(d * (a @ y)) / np.sqrt(P) if k == 0 else 1))
        answer = total if method == "average" else y
        yield answer / norm(answer)


@pytest.mark.parametrize("literal", [False, True])
@pytest.mark.parametrize("method", ["power", "async", "zero-fill", "switch", "average", "monte-carlo"])
@pytest.mark.parametrize("store", [None, *STORES], ids=str)
def test_step_by_step(tmp_path, store, method, literal):
    matrix, draws, seen = MATRIX * (1 if literal else 7), Recording(), []
    options = {} if method == "power" else {"sampler": draws, "literal": literal}
    options |= {"switch": {"schedule": CHANCES}, "monte-carlo": {"replicas": 3}}.get(method, {})
    source = make_store(matrix, tmp_path / f"a{store[0]}", layout=store[1], block_rows=HEIGHT) if store else matrix
    options |= {} if store else {"block_rows": HEIGHT}
    result = oocpi.solve(
        source, method=method, start=START, steps=STEPS, callback=lambda step: seen.append(step.vector), **options
    )
    np.testing.assert_allclose(seen, list(plain(method, literal, matrix, draws)), atol=1e-12)
    assert abs(result.eigenvectors[:, 0] @ seen[-1]) == pytest.approx(1)
    assert result.residuals * abs(result.eigenvalues) == pytest.approx(true_residuals(matrix, result))


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["switch", "average"])
def test_single_rows_in_memory_take_the_same_steps_as_a_store(tmp_path, method, form):
    matrix = MATRIX if form == "dense" else graph(ROWS)
    options = {"method": method, "fraction": 0.3, "steps": 20}
    in_memory = oocpi.solve(matrix, block_rows=1, **options)
    stored = oocpi.solve(make_store(matrix, tmp_path / "a.h5", block_rows=1), **options)
    assert (in_memory.plan.blocks, in_memory.plan.blocks_per_step) == (ROWS, 18)
    np.testing.assert_allclose(in_memory.eigenvectors, stored.eigenvectors, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1, -1, 1e6])
@pytest.mark.parametrize("method", ["async", "switch"])
@pytest.mark.parametrize(
    "sampling",
    [{"fraction": 0.2}, {"fraction": (0.1, 0.5)}, {"fraction": 0.2, "shuffle": True}, {"fraction": 1}],
    ids=str,
)
def test_any_scale_sign_and_sampling(method, scale, sampling):
    matrix = scale * spiked(200)
    result = oocpi.solve(matrix, method=method, **sampling)
    assert_solved(matrix, result)
    assert result.passes < 100


@pytest.mark.parametrize("method", ["zero-fill", "average", "monte-carlo"])
def test_a_method_that_levels_off_ends_by_itself_and_says_why(method):
    result = oocpi.solve(graph(600), method=method, fraction=0.3)
    assert (result.status, "levelled off" in result.reason, result.passes < 200) == ("stalled", True, True)


def test_power_on_a_tie_ends_by_itself_and_says_why():
    result = oocpi.solve(np.diag([1.0, -1, 0.5]), method="power")
    assert (result.status, result.passes, "same modulus" in result.reason) == ("limit", 2000, True)


@pytest.mark.parametrize("method", ["power", "async", "switch"])
def test_several_pairs_by_deflation(method):
    matrix = spiked(150, [3, -2, 1.2])
    assert_solved(matrix, oocpi.solve(matrix, k=3, method=method, **{} if method == "power" else {"fraction": 0.3}))


@pytest.mark.parametrize("method", ["zero-fill", "average", "monte-carlo"])
def test_the_other_rules_refuse_several_pairs(method):
    with pytest.raises(oocpi.InputError, match="use davidson"):
        oocpi.solve(MATRIX, k=2, method=method)


def test_replicas_share_their_reads():
    one, twenty = (oocpi.solve(MATRIX, method="monte-carlo", fraction=0.3, steps=5, replicas=n) for n in (1, 20))
    assert (one.passes, twenty.passes <= 5 + 1) == (pytest.approx(5 * 0.3 + 1), True)


def test_a_rule_of_the_users_own():
    class Damped(oocpi.Rule):
        def update(self, state, draw):
            x = state.vector
            return oocpi.State(x + 0.8 * (draw.rows(x / np.linalg.norm(x)) - draw.mask * x))

    result = oocpi.solve(40 * MATRIX, method=Damped(), fraction=0.25)
    assert_solved(40 * MATRIX, result)
    assert result.method == "Damped"


def drawn_by(**options):
    draws = []

    class Watching(oocpi.Rule):
        def update(self, state, draw):
            draws.append(draw.blocks)
            return state

    oocpi.solve(MATRIX, method=Watching(), steps=600, block_rows=3, **options)
    return draws


def test_random_counts_cover_their_range_and_every_block_is_equally_likely():
    draws = drawn_by(fraction=(0.1, 0.4))
    assert set(map(len, draws)) == set(range(2, 9))
    np.testing.assert_allclose(np.bincount(np.concatenate(draws)) / 600, 0.25, atol=0.06)


def test_a_shuffled_sweep_takes_each_block_once():
    sweeps = np.concatenate(drawn_by(fraction=0.25, shuffle=True)).reshape(-1, 20)
    assert (np.sort(sweeps) == np.arange(20)).all()
    assert len(np.unique(sweeps, axis=0)) == len(sweeps)


def test_the_schedules():
    steps = np.arange(1, 9)
    for schedule, p, expected in (
        (oocpi.ExponentialSchedule(), 0.2, np.exp(-0.4 * (steps - 1))),
        (oocpi.ExponentialSchedule(), 1, np.exp(-0.25 * (steps - 1))),
        (oocpi.LogisticSchedule(), 0.2, 1 / (1 + np.exp(0.65 * (steps - 3)))),
        (oocpi.LogisticSchedule(0.3, 5), 1, 1 / (1 + np.exp(0.3 * (steps - 5)))),
        (oocpi.StepSchedule(3), 0.2, steps <= 3),
    ):
        np.testing.assert_allclose([schedule(step, p) for step in steps], expected)


@pytest.mark.parametrize(
    "options",
    [
        {"fraction": 0.2},
        {"method": "async", "fraction": 0},
        {"method": "async", "schedule": "step"},
        {"method": "switch", "schedule": "sometimes"},
        {"method": "async", "deadline": 1},
        {"method": "lanczos"},
        {"start": np.zeros(ROWS)},
        {"start": np.ones(3)},
        {"k": ROWS + 1},
        {"tol": float("nan")},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_setting_that_cannot_apply_is_refused_by_name(options):
    with pytest.raises(oocpi.InputError, match=[*options][-1]):
        oocpi.solve(MATRIX, **options)
