"""The discretisation's error in the objective at one control, from the level below."""

from contextlib import nullcontext

import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.hierarchy import cell_count
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import Levels, tape_of
from pde_tr.objective.designs import may_be_design
from pde_tr.objective.model import Model, Solution
from pde_tr.terms.constraints import Penalty


def error_from_coarser_level(levels: Levels, here: Solution) -> float | None:
    """Richardson's, for one solve on each level. The constraints' errors count at their multipliers.

    The errors of the state and of the control are found apart. They often differ in sign, and would cancel by accident.
    """
    fine = here.model
    try:
        if len(levels) < 2 or fine.mesh is None or not are_levels_of_one_problem(coarse := levels[-2], fine):
            return None
        pair = LevelPair(coarse, fine)
        prices = [each.gather(met, frozen=True) for each, met in zip(pair.multipliers, here.constraints, strict=True)]
        with nullcontext() if coarse.experiments else tape_of(coarse).unmatched():
            below = coarse.evaluate(coarse.controls.snap(pair.project(here.point)), None, prices)
        point = fine.controls.snap(pair.prolong_smoothly(below.point, is_point=True))
        same = fine.evaluate(
            point, here.guess, [Penalty(each.limit.unpenalised.weights, each.estimates) for each in here.constraints]
        )
    except (ProblemError, SolveError):
        return None
    ratio = (cell_count(fine.mesh) / cell_count(coarse.mesh)) ** (1 / fine.mesh.topological_dimension)
    ratio = ratio if ratio > 1 else 2.0  # the time steps have been halved, or the degree lowered
    state_order, control_order = _orders(here)
    of_state = abs(same.value - below.value) / (ratio**state_order - 1)
    return float(of_state + abs(same.value - here.lagrangian) / (ratio**control_order - 1))


def _orders(here: Solution) -> tuple[int, int]:
    """Of the objective's errors. A rough solution converges more slowly, so its error is taken for less than it is."""
    model: Model = here.model
    spaces = [each.state_space for each in model.experiments] or [each.function_space for each in tape_of(model).solves]
    degrees = [int(np.max(field.ufl_element().degree())) for each in spaces for field in each or ()]
    controls = [
        0 if each.is_number else int(np.max(each.space.ufl_element().degree())) for each in model.controls.blocks
    ]
    # A control that jumps from bound to bound is wrong in a layer of one cell, whatever its degree.
    control_order = 1 if may_be_design(model) else 2 * (max(controls) + 1)
    return 2 * max(degrees, default=max(controls) + 1), control_order
