"""From the settings to a run of the method that they name."""

from typing import Any

import numpy as np

from .basis import Basis
from .davidson import Davidson, Directions, ResidualDirections
from .operators import Multiplier, Operator, Sweeper
from .partial import PartialRun
from .planner import Choices
from .ritz import Goal
from .runs import Run
from .sampling import Sampler, ShuffledSampler, UniformSampler
from .schedules import as_schedule
from .settings import Settings
from .sketching import SketchDirections
from .spectrum import fill_start, one_ended
from .storage.checksums import checksum
from .storage.common.arrays import Floats
from .storage.common.errors import InputError
from .sweeps import SweepDirections


def start_vectors(settings: Settings, rows: int) -> Floats | None:
    """The user's start as unit vectors (count, N)."""
    if settings.start is None:
        return None
    given = np.asarray(settings.start)
    if given.ndim not in (1, 2) or len(given) != rows or not 0 < given.size <= rows * settings.k:
        raise InputError(f"the start has shape {given.shape}; it needs {rows} rows, and at most {settings.k} columns")
    vectors = np.array(given.reshape(rows, -1).T, np.float64, order="C") if given.dtype.kind in "biuf" else None
    if vectors is None or not np.isfinite(vectors).all() or not vectors.any(axis=1).all():
        raise InputError("the start must hold finite real numbers, and not only zeros")
    for vector in vectors:
        vector /= max(vector.max(), -vector.min())
        vector /= np.linalg.norm(vector)
    return vectors


def signature(settings: Settings) -> dict[str, Any]:
    """The settings that a resumed run must share with the saved one."""
    names = ("k", "which", "seed", "fraction", "shuffle", "replicas", "literal")
    schedule = as_schedule(settings.schedule)
    return {
        "method": settings.method_name,
        **{name: np.asarray(getattr(settings, name)).tolist() for name in names},
        "schedule": [round(float(schedule(step, 0.25)), 6) for step in (1, 2, 3, 5, 10, 30)],
        "sampler": settings.sampler and type(settings.sampler).__name__,
        "start": None if settings.start is None else f"{checksum(np.asarray(settings.start, float)):016x}",
    }


def make_run(settings: Settings, choices: Choices, operator: Operator, sketch: Multiplier | None) -> Run:
    facts, rows = operator.facts, int(operator.bounds[-1])
    start, which = start_vectors(settings, rows), one_ended(settings.which, facts, settings.k)
    if rule := settings.rule:
        if not rule.needs_sign and which != one_ended("LM", facts, settings.k):
            raise InputError(
                f"{settings.method_name} finds the largest modulus, which for this matrix need not be what "
                f"--which {settings.which} asks for; use davidson, async or switch"
            )
        goal = Goal(settings.k, settings.which, settings.tol, facts)
        sampler = _sampler(settings, choices, len(operator.bounds) - 1)
        return PartialRun(operator, goal, rule, sampler, settings.seed, start, bool(settings.steps), settings.literal)

    def seed(vectors: Floats) -> None:
        positive = facts.nonnegative and which == "LA" and settings.k == 1
        fill_start(vectors[-settings.k :], np.random.default_rng(settings.seed), positive)
        if start is not None:
            vectors[: len(start)] = start

    directions: Directions = SweepDirections(operator) if isinstance(operator, Sweeper) else ResidualDirections()
    if sketch is not None:
        directions = SketchDirections(sketch, choices.sketch_basis, directions)
    goal = Goal(settings.k, which, settings.tol, facts, guarded=start is not None)
    width = settings.k + (0 if start is None else len(start))
    return Davidson(operator, goal, Basis(choices.basis, rows), directions, seed, width)


def _sampler(settings: Settings, choices: Choices, blocks: int) -> Sampler:
    if settings.sampler is not None:
        return settings.sampler
    if settings.shuffle:
        return ShuffledSampler(choices.blocks_per_step, settings.seed)
    if settings.fraction is None:
        return UniformSampler(choices.blocks_per_step, choices.blocks_per_step)
    return UniformSampler(*(max(1, round(end * blocks)) for end in settings.fractions))
