"""The sources of steps of a method that chooses among models of the Hessian."""

from pde_tr.objective.model import Solution
from pde_tr.optimize.choice import Candidate, Choice
from pde_tr.optimize.plan import Source
from pde_tr.optimize.quasi_newton import LimitedMemory


def best_of(*models: Candidate[Solution]) -> list[Source[Solution]]:
    """Where none of them gives a step, a limited-memory model does."""
    return [Choice(models, solves, _level_of), LimitedMemory()]


def _level_of(here: Solution) -> list[int]:
    return [here.model.level, int(here.model.dofs), int(here.model.steps or 0)]


def solves(here: Solution) -> float:
    """So far on its level, each for all experiments."""
    kinds = "state_solves", "adjoint_solves", "tangent_solves", "hessian_actions"
    return sum(here.model.context.counts[f"{each}_level_{here.model.level}"] for each in kinds)
