"""PDE-constrained optimisation for Firedrake, for the price of a few simulations.

The names in `__all__` are public, and everything else is private. They load on first use, so importing this package
neither imports Firedrake nor starts MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_versions = import_module("pde_tr.versions")
_versions.guard_kernels()

_HOMES = {
    "Adaptive": "problem.options",
    "AtPoints": "problem.statement",
    "Constraint": "problem.statement",
    "Control": "problem.statement",
    "Fitted": "problem.statement",
    "Hierarchical": "problem.options",
    "L1": "problem.statement",
    "Newton": "problem.options",
    "Observation": "problem.statement",
    "Prior": "problem.statement",
    "Problem": "problem.problem",
    "ProblemError": "errors",
    "ROM": "problem.options",
    "Result": "results.result",
    "Shape": "problem.statement",
    "SolveError": "errors",
    "SpaceMapping": "problem.options",
    "Projected": "problem.options",
    "Time": "problem.statement",
    "Trajectory": "fem.trajectory",
    "load": "results.result",
    "minimize": "running.minimize",
    "posterior": "running.posterior",
    "reduced_functional": "running.objective_block",
    "simulate": "running.simulate",
}
__all__ = [
    "L1",
    "ROM",
    "Adaptive",
    "AtPoints",
    "Constraint",
    "Control",
    "Fitted",
    "Hierarchical",
    "Newton",
    "Observation",
    "Prior",
    "Problem",
    "ProblemError",
    "Projected",
    "Result",
    "Shape",
    "SolveError",
    "SpaceMapping",
    "Time",
    "Trajectory",
    "load",
    "minimize",
    "posterior",
    "reduced_functional",
    "simulate",
]

if TYPE_CHECKING:
    from pde_tr.errors import ProblemError, SolveError
    from pde_tr.fem.trajectory import Trajectory
    from pde_tr.problem.options import ROM, Adaptive, Hierarchical, Newton, Projected, SpaceMapping
    from pde_tr.problem.problem import Problem
    from pde_tr.problem.statement import L1, AtPoints, Constraint, Control, Fitted, Observation, Prior, Shape, Time
    from pde_tr.results.result import Result, load
    from pde_tr.running.minimize import minimize
    from pde_tr.running.objective_block import reduced_functional
    from pde_tr.running.posterior import posterior
    from pde_tr.running.simulate import simulate


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"pde_tr has no {name!r}. Its public names are {', '.join(__all__)}.")
    if _HOMES[name] not in ("errors", "problem.options"):  # these need no Firedrake
        _versions.check_firedrake()
        _versions.check_build()
    return getattr(import_module(f"pde_tr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
