"""PDE-constrained optimisation for Firedrake, for the price of a few simulations.

The names in `__all__` are public, and everything else is private. They load on first use, so importing this package
neither imports Firedrake nor starts MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "Adaptive": "methods.options",
    "Constraint": "problem.statement",
    "Control": "problem.statement",
    "Hierarchical": "methods.options",
    "Newton": "methods.options",
    "Observation": "problem.statement",
    "Problem": "problem.statement",
    "ProblemError": "errors",
    "ROM": "methods.options",
    "Result": "results.result",
    "SolveError": "errors",
    "SpaceMapping": "methods.options",
    "Projected": "methods.options",
    "Time": "problem.statement",
    "Trajectory": "discrete.trajectory",
    "load": "results.result",
    "minimize": "methods.minimize",
    "reduced_functional": "discrete.tapes.objective_block",
    "simulate": "methods.simulate",
}
__all__ = [
    "ROM",
    "Adaptive",
    "Constraint",
    "Control",
    "Hierarchical",
    "Newton",
    "Observation",
    "Problem",
    "ProblemError",
    "Projected",
    "Result",
    "SolveError",
    "SpaceMapping",
    "Time",
    "Trajectory",
    "load",
    "minimize",
    "reduced_functional",
    "simulate",
]

if TYPE_CHECKING:
    from pde_tr.discrete.tapes.objective_block import reduced_functional
    from pde_tr.discrete.trajectory import Trajectory
    from pde_tr.errors import ProblemError, SolveError
    from pde_tr.methods.minimize import minimize
    from pde_tr.methods.options import ROM, Adaptive, Hierarchical, Newton, Projected, SpaceMapping
    from pde_tr.methods.simulate import simulate
    from pde_tr.problem.statement import Constraint, Control, Observation, Problem, Time
    from pde_tr.results.result import Result, load


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"pde_tr has no {name!r}. Its public names are {', '.join(__all__)}.")
    return getattr(import_module(f"pde_tr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
