"""The table of solvers. It imports none of them, so the command line can list the methods at no cost.

A new solver is a package here and one line in `SOLVERS`. Its module `solver` has a function `build(problem, options)`
that returns a `Solver`.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .problem import Problem
    from .protocol import Solver, SolverOptions

# The package of each value of `method`.
SOLVERS = {
    "davidson": "default",
    **dict.fromkeys(("power", "async", "zero-fill", "switch", "average", "monte-carlo"), "partial"),
}


def build_solver(problem: "Problem", options: "SolverOptions") -> "Solver":
    # A method that is not a name is an update rule.
    package = SOLVERS[options.method] if isinstance(options.method, str) else "partial"
    solver: Solver = importlib.import_module(f"{__package__}.{package}.solver").build(problem, options)
    return solver
