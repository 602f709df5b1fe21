"""Constraints that are linear in the controls, on one number such as a volume or on a rate, are held with no penalty."""

from dataclasses import replace
from typing import cast

import numpy as np

from pde_tr.equations.one_way import OneWay
from pde_tr.errors import ProblemError
from pde_tr.fem.nodal import or_zeros
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.steady import SteadyExperiment
from pde_tr.optimize.polytope import Polytope, stacked
from pde_tr.optimize.vectors import Array, count
from pde_tr.precision import NUMERICAL_ZERO, ROUND_OFF
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.terms.constraints import Constrained, Limit, Penalty, Row
from pde_tr.terms.rate_limits import pointwise_rows


class LinearLimits:
    """The first model that it sees is the finest, and decides for all levels."""

    def __init__(self) -> None:
        self.chosen: list[int] | None = None

    def hold(self, model: Model) -> None:
        is_finest = self.chosen is None
        if self.chosen is None:
            places = enumerate(() if model.moves_mesh else model.limits)
            self.chosen = [
                place for place, each in places if (each.is_number or each.grid is not None) and not each.is_cubic
            ]
        rows = {place: _row_of(model, model.limits[place], not is_finest) for place in self.chosen[: len(model.limits)]}
        found = {place: row for place, row in rows.items() if row is not None}
        if not is_finest and list(found) != self.chosen:
            raise ProblemError("a constraint that is linear on the finest mesh is not on a coarser one.")
        if is_finest:
            self.chosen = list(found)
        if not found:
            return
        polytope = _polytope(model, found)
        nearest = polytope.project(model.controls.start.array, model.controls.space.diagonal)
        sizes = np.maximum(np.abs(nearest), ROUND_OFF * np.abs(model.controls.start.array))
        if not polytope.holds(nearest, NUMERICAL_ZERO, sizes) or (polytope.lower > polytope.upper).any():
            if is_finest:  # penalties find the least violation, and say where it is
                self.chosen = []
                return
            values = polytope.values(nearest)
            polytope = replace(
                polytope, lower=np.minimum(polytope.lower, values), upper=np.maximum(polytope.upper, values)
            )
        for place, row in found.items():
            model.limits[place].row = row
        model.controls.restrict(polytope)


def _row_of(model: Model, limit: Limit, is_known: bool) -> Row | None:
    if not limit.is_number:
        return pointwise_rows(limit, model.controls, is_known)
    if (row := model.row_of(limit, is_known)) is not None:
        return row
    owner = next((each for each in model.experiments if any(limit is own for own in each.limits)), None)
    if owner is None or owner.steps or len(owner.controls.blocks) > len(model.controls.blocks):
        return None
    return _through_filter(cast(SteadyExperiment, owner), limit)


def _through_filter(model: SteadyExperiment, limit: Limit) -> Row | None:
    """The volume of a filtered density is linear in the controls too. That takes the filter's solves alone to find."""
    equation, start = model.equation, model.controls.start
    if not isinstance(equation, OneWay) or (term := limit.affine_term()) is None:
        return None
    source = or_zeros(term.gradient(model.state), model.first_guess.size)
    model.show(start, model.first_guess)
    if not equation.solve_affine_fields(model.first_guess, source != 0, EXACT_SOLVE):
        return None
    normal, _ = model.retreat(
        lambda _, rhs: equation.solve_adjoint(None, rhs, model.transposed, EXACT_SOLVE), term.gradient
    )
    return Row(normal.array, term.value() - normal(start))


def _bounds(limit: Limit) -> tuple[Array, Array]:
    """For each of its rows, on all ranks."""
    tables = (each[:, limit.weights > 0] for each in (limit.lower, limit.upper))
    lower, upper = (np.hstack(limit.comm.allgather(each)).reshape(-1) for each in tables)
    return lower, upper


def _polytope(model: Model, rows: dict[int, Row]) -> Polytope:
    """A number that is the same at all times needs one row, with its tightest bounds."""
    sides = []
    for place, row in rows.items():
        lower, upper = _bounds(model.limits[place])
        sides.append(np.array([lower, upper] if row.normal.ndim == 2 else [[lower.max()], [upper.min()]]) - row.offset)
    normals = stacked([row.normal for row in rows.values()])
    lower, upper = np.hstack(sides)
    return Polytope(model.controls.comm, model.controls.box, normals, lower, upper).with_blocks()


def with_multipliers(here: Solution) -> list[Constrained]:
    """The constraints, with the multipliers of those that are held exactly."""
    if not here.space.feasible.polytope.size:
        return list(here.constraints)
    found = iter(here.space.feasible.face(here.space, here.point, here.derivative).multipliers)

    def priced(met: Constrained, row: Row) -> Constrained:
        limit, masses = met.limit, np.fromiter(found, float, np.size(row.offset))
        if row.normal.ndim == 1:  # spread evenly over the times at which the bound is tightest
            lower, upper = _bounds(limit)
            is_tightest = upper == upper.min() if masses[0] > 0 else lower == lower.max()
            masses = masses * is_tightest * limit.durations / (limit.durations @ is_tightest)
        density, is_used = np.zeros_like(met.values), limit.weights > 0
        first = sum(limit.comm.allgather(size := np.count_nonzero(is_used))[: limit.comm.rank])
        own = masses.reshape(len(density), -1)[:, first : first + size]
        density[:, is_used] = own / np.outer(limit.durations, limit.weights[is_used])
        return replace(met, penalty=Penalty(limit.unpenalised.weights, density, is_asked=True))

    return [met if met.limit.row is None else priced(met, met.limit.row) for met in here.constraints]


def lagrangian_of(here: Solution) -> Solution:
    """With the terms of the constraints that are held exactly, as the error estimates need them."""
    constraints = with_multipliers(here)
    is_priced = any(count(here.space.comm, met.estimates != 0) for met in constraints if met.limit.row)
    return here.under([met.penalty for met in constraints]) if is_priced else here
