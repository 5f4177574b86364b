"""Dominant eigenpairs, singular vectors and principal components of matrices that do not fit in memory.

Names are imported on first use, so that the command line starts without loading NumPy or numba.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a source checkout, storage/ and loaders/ lie beside this package rather than inside it.
if not os.path.isdir(os.path.join(__path__[0], "storage")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from . import analysis
    from .api.decomposing import pca, svd
    from .api.eigs import eigs
    from .api.jobs import plan
    from .api.open_store import OpenStore as Matrix
    from .api.open_store import open
    from .api.projecting import project
    from .api.ranking import Ranking, pagerank, stationary
    from .api.results import Interrupted, PcaResult, Projection, Result, SvdResult
    from .api.scipy_interface import eigsh, svds
    from .api.solving import solve
    from .api.stores import convert, export, generate, upgrade, verify
    from .core.errors import BudgetError, ClusterError, InputError, OocpiError, StoreError
    from .core.events import Event, Note, Progress, SourceRead
    from .engine.steps import Step
    from .planning.plan import Plan
    from .solvers.partial.rules import Rule, State
    from .solvers.partial.sampling import Draw, Sampler
    from .solvers.partial.schedules import ExponentialSchedule, LogisticSchedule, StepSchedule

_HOMES = {
    "api.decomposing": ("pca", "svd"),
    "api.projecting": ("project",),
    "api.eigs": ("eigs",),
    "api.jobs": ("plan",),
    "api.open_store": ("Matrix", "open"),
    "api.ranking": ("Ranking", "pagerank", "stationary"),
    "api.results": ("Interrupted", "PcaResult", "Projection", "Result", "SvdResult"),
    "api.scipy_interface": ("eigsh", "svds"),
    "api.solving": ("solve",),
    "api.stores": ("convert", "export", "generate", "upgrade", "verify"),
    "engine.steps": ("Step",),
    "planning.plan": ("Plan",),
    "solvers.partial.rules": ("Rule", "State"),
    "solvers.partial.sampling": ("Draw", "Sampler"),
    "solvers.partial.schedules": ("ExponentialSchedule", "LogisticSchedule", "StepSchedule"),
    "core.errors": ("BudgetError", "ClusterError", "InputError", "OocpiError", "StoreError"),
    "core.events": ("Event", "Note", "Progress", "SourceRead"),
}
# Inside the package, `Matrix` is what every reader yields.
_INNER_NAMES = {"Matrix": "OpenStore"}

__all__ = [
    "BudgetError",
    "ClusterError",
    "Draw",
    "Event",
    "ExponentialSchedule",
    "InputError",
    "Interrupted",
    "LogisticSchedule",
    "Matrix",
    "Note",
    "OocpiError",
    "PcaResult",
    "Plan",
    "Progress",
    "Projection",
    "Ranking",
    "Result",
    "Rule",
    "Sampler",
    "SourceRead",
    "State",
    "Step",
    "StepSchedule",
    "StoreError",
    "SvdResult",
    "analysis",
    "convert",
    "eigs",
    "eigsh",
    "export",
    "generate",
    "open",
    "pagerank",
    "pca",
    "plan",
    "project",
    "solve",
    "stationary",
    "svd",
    "svds",
    "upgrade",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return importlib.import_module(".analysis", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), _INNER_NAMES.get(name, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
