"""The errors that the mesh causes on a tape, from the residuals and adjoints of its solves.

The user's function records the tape on the refined mesh, and each solve there weighs its counterpart's residuals.
"""

from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.estimate.errors import EnergyNorm, Errors, Request, Size
from pde_tr.estimate.in_space import errors_from
from pde_tr.estimate.richer import Richer, Surplus, degree_of
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.levels.levels import Levels, tape_of
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.optimize.vectors import Array
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.tapes.constrained import ConstrainedSolution
from pde_tr.tapes.objective import IntegralTerm
from pde_tr.tapes.solve import Solve, are_alike


def check_tape(levels: Levels, instead: str) -> None:
    tape = tape_of(levels.finest)
    if not levels.statements.is_function:
        raise ProblemError(
            f"a tape cannot be recorded on a finer mesh. Give a function of the mesh that returns it, {instead}"
        )
    if not tape.has_hessian:
        raise ProblemError(f"the error estimate needs all of a tape's states. Leave out its checkpoints, {instead}")
    if tape.mesh is not levels.meshes[-1] or not tape.solves:
        raise ProblemError(
            "the error estimate comes from a tape's solves of plain forms on the very mesh that it is given, and this one "
            f"has none. Record such solves, {instead}"
        )


def _solves_of(here: Solution) -> list[Solve]:
    """With the states and adjoints of this solution."""
    own: Any = here.parts[0] if isinstance(here, ObjectiveSolution) else here
    own = own.inner if isinstance(own, ConstrainedSolution) else own
    own.model.hold_with_adjoints(own)
    return list(own.model.solves)


def tape_errors(richer: Richer, request: Request) -> Errors:
    here, pair = request.here, richer.pair
    below, point = _solves_of(here), pair.under_priors(here.point, True, ACCURATE_SOLVE)
    there = pair.fine.evaluate(point, here.guess, pair.penalties(here, frozen=True))
    if not are_alike(above := _solves_of(there), below):
        raise ProblemError("the problem function takes other steps on a finer mesh. Keep its solves the same on all.")
    steps = defaultdict[Any, list[tuple[Solve, Solve]]](list)
    for coarse, fine in zip(below, above, strict=True):
        steps[fine.template].append((coarse, fine))
    # The error of a projection shows in the objective, but has no residual that a smooth adjoint would weigh.
    equations = [each for template, each in steps.items() if not template.is_projection] or list(steps.values())
    found = [_Equation(richer, each, request.with_fields) for each in equations]
    cells = sum((each.cells for each in found), np.zeros(own_cell_count(here.model.mesh)))
    fields = [(each.sizes, each.indicators) for each in found if request.with_fields]
    return errors_from(richer, request, there, there.value, cells, fields)


def _reads_points(model: Model) -> bool:
    objective = tape_of(model).objective
    return bool(objective and any(isinstance(each, IntegralTerm) and each.is_at_points for each in objective.terms))


class _Equation:
    """All the solves of one form."""

    def __init__(self, richer: Richer, steps: list[tuple[Solve, Solve]], with_fields: bool) -> None:
        low, high = (each.template.state.value for each in steps[0])
        transfer, model = richer.pair.fine.context.prolongations.between(low.space, high.space), richer.pair.coarse
        surplus, interior = Surplus(transfer, low, high.size), steps[0][1].template.jacobian.interior
        degrees = [np.max(field.ufl_element().degree()) for field in high.space]
        skipped = [index for index, each in enumerate(degrees) if each < min(max(degrees), degree_of(model))]
        norm = cache(lambda gradients: EnergyNorm(high, skipped, gradients))
        norms = [norm(True), norm(not _reads_points(model))] if with_fields else []
        shares, local = np.zeros(high.size), np.zeros((2, high.size))
        squares = np.zeros((2, 2, len(degrees) - len(skipped)))
        for coarse, fine in steps:
            pairs = zip(_fields(fine), _fields(coarse), strict=True)
            errors, template = [one - transfer.prolong(other) for one, other in pairs], fine.linearised()
            for error, weight, transpose in zip(errors, reversed(errors), (False, True), strict=True):
                shares += np.abs(interior(template.multiply(error, transpose)) * surplus(weight)) / 2
            for index, (own, error, field) in enumerate(zip(norms, errors, _fields(fine), strict=False)):
                squares[index] += np.array([own(error), own(field)])
                local[index] += np.abs(own.shares(surplus(error)))
        self.cells, self.sizes = richer.by_cell(high.space, shares), [Size.of_squares(*each) for each in squares]
        self.indicators = [richer.by_cell(high.space, each) for each in local] if with_fields else []


def _fields(solve: Solve) -> tuple[Array, Array]:
    state = solve.slots.value(solve.output)
    return state, solve.adjoint if solve.is_weighted and solve.adjoint is not None else np.zeros_like(state)
