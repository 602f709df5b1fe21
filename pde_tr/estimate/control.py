"""The control's discretisation error: what a richer model could still gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf, sqrt

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, vector_assembler
from pde_tr.controls.block import Block
from pde_tr.estimate.errors import ControlError, Request, Size, normalised
from pde_tr.fem.gram import measures
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.two_level import CoarseSolver, TwoLevel
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.model import Hessian, Quadratic
from pde_tr.optimize.space import lumped
from pde_tr.optimize.vectors import Array, Dual, Primal, count, total
from pde_tr.safeguards import ROUGH_SOLVE
from pde_tr.shapes.model import ShapeSolution
from pde_tr.terms.regulariser import preconditioning_space

# [tuned] A control's part below this share of the other errors needs only a rough value. In time, a Hessian action is dear.
NEGLIGIBLE, NEGLIGIBLE_IN_TIME = 0.05, 0.5


@dataclass(frozen=True)
class _RicherControls:
    """How the richer model's step is found, and where its gain is laid."""

    pair: LevelPair
    here: Solution
    there: Solution

    def criticality(self, slope: Dual, masses: Array) -> float:
        return sqrt(total(slope.comm, slope.array**2 @ (1 / masses)) / 2)

    def hessian(self, coarse: Callable[[], Hessian]) -> Hessian:
        return TwoLevel(self.pair, self.there, CoarseSolver(self.here), coarse(), self.here.regulariser.multiples)

    def radius(self, size: float) -> float:
        return size or inf

    def forces(self, slope: Dual) -> Dual:
        return slope


class _RicherShape(_RicherControls):
    there: ShapeSolution

    def criticality(self, slope: Dual, masses: Array) -> float:
        return self.there.criticality

    def hessian(self, coarse: Callable[[], Hessian]) -> Hessian:
        """The given level knows nothing of the new nodes, and has no regulariser that could stand in for them."""
        return self.there.curvature(ROUGH_SOLVE, assemble=False)

    def radius(self, size: float) -> float:
        """A displacement's size depends on the start alone."""
        return inf

    def forces(self, slope: Dual) -> Dual:
        return self.there.on_surfaces(slope)


def control_error(pair: LevelPair, request: Request, there: Solution, beside: float, saturation: float) -> ControlError:
    """The step that the richer model would still take, bounds included. `beside` is the state's part of the error."""
    here, hessian, weights = request.here, request.hessian, request.weights
    space, multiples = pair.fine.controls, here.regulariser.multiples
    slope = there.derivative + pair.lift(request.shift) if request.shift else there.derivative
    diagonal = np.concatenate([block.mass.diagonal for block in space.blocks])
    free = there.space.slope(space.snap(there.point), slope)
    richer = (_RicherShape if isinstance(there, ShapeSolution) else _RicherControls)(pair, here, there)
    room, step, unseen, between = space.space.room(there.point), None, None, None
    if multiples is not None and min(multiples) > 0 and all(block.control.norm == "L2" for block in space.blocks):
        # On what the given level cannot represent, the Hessian is hardly more than the regulariser.
        curvature = np.repeat(multiples, [block.size for block in space.blocks]) * diagonal
        steepest = slope if space.feasible.is_box else free
        step = room.clip(there.point.like(-steepest.array / curvature))
        shares = -(steepest.array + curvature * step.array / 2) * step.array
        if hessian is None and not request.shift:  # a diagonal would make the given level's own slope look rough
            unseen = room.clip(there.point.like((pair.lift(here.slope) - steepest).array / curvature))
    negligible = NEGLIGIBLE_IN_TIME if here.model.steps else NEGLIGIBLE
    if hessian is None:
        step, shares = step or 0.0 * there.point, np.zeros(diagonal.size)
    elif step is None or saturation * total(space.comm, np.abs(shares).sum()) > negligible * (
        abs(beside) + request.beside
    ):
        weighted = there.space.balanced(weights)
        precondition = preconditioning_space(weighted, there.stiff_metrics()).riesz
        model = Quadratic(weighted, slope, richer.hessian(hessian), precondition)
        # Bounds hold at the nodes alone, so the control may break them at the richer model's.
        start = space.snap(there.point)
        entry = start - there.point
        feasible = model.move(model.standstill(), entry) if count(space.comm, entry.array != 0) else model.standstill()
        radius = richer.radius(weighted.norm(start))
        found = solve_subproblem(replace(model, derivative=feasible.slope), start, radius, 0.03)
        step = entry + found.vector
        shares = -richer.forces(slope + found.slope).array * step.array / 2
        if space.l1:  # its subgradient says where the gain lies, and its values how large that is
            whole = total(space.comm, shares.sum()) - weighted.nonsmooth_change(there.point, there.point + step)
            shares = normalised(space.comm, np.abs(shares - (free - slope).array * step.array), whole)
        elif multiples is not None and weighted.bounded and pair.fine.dofs > pair.coarse.dofs:
            end = weighted.advance(start, found.vector)
            between = _between_nodes(
                pair.fine, end, found.slope - found.slope.only(weighted.free(end, found.slope)), multiples
            )
    shares = shares * saturation if between is None else shares
    gain = float(total(space.comm, shares.sum() + (0.0 if between is None else between.sum())))
    unseen = unseen or step
    surplus = unseen - pair.prolong(pair.project(unseen))
    shares = shares if hessian else surplus.array**2 * diagonal  # still of use for marking
    whole = step
    if request.shift and not count(
        space.comm, there.point.array != 0
    ):  # only the step to come gives this control a size
        whole = step + 1 / (min(multiples or [0.0]) or 1.0) * pair.prolong(here.space.riesz(request.shift))
    squares = [
        total(space.comm, np.array([part.sum() for _, part in space.split(step.like(each.array**2 * diagonal))]))
        for each in (surplus, there.point, whole)
    ]
    size = Size.of_squares(squares[0], np.maximum(*squares[1:]))
    projection = _projection_error(pair, request.here, request.shift) if request.with_fields else 0 * shares
    criticality = richer.criticality(free, diagonal)
    return ControlError(gain, shares, criticality, size, between, projection, sqrt(total(space.comm, projection.sum())))


def _projection_error(pair: LevelPair, here: Solution, shift: Dual | None) -> Array:
    """A unit gradient step, clipped at the richer model's nodes, less the same step clipped at the given ones."""
    few, many = (
        np.concatenate([lumped(each.comm, block.mass.diagonal, block.mass.apply) for block in each.blocks])
        for each in (pair.coarse.controls, pair.fine.controls)
    )
    target = here.point - here.point.like((here.derivative + shift if shift else here.derivative).array / few)
    # The paper's discrete controls are admissible everywhere, which a polynomial between its nodes need not be.
    one, other = (
        pair.fine.controls.space.clip(pair.prolong(each, background=True)) for each in (target, here.space.clip(target))
    )
    return many * (one - other).array ** 2


def _between_nodes(model: Model, point: Primal, multiplier: Dual, multiples: Sequence[float]) -> Array | None:
    """With an L2 regulariser the best control at each point is a clipped one, which no polynomial follows.

    The gain may be negative, since a polynomial of higher degree can break a bound between its nodes.
    """
    controls = model.controls
    sides = [
        controls.split(point.like(np.clip(side, -1e100, 1e100))) for side in (controls.box.lower, controls.box.upper)
    ]
    gains = []
    for index, ((block, values), alpha) in enumerate(zip(controls.split(point), multiples, strict=True)):
        lower, upper = (side[index][1] for side in sides)
        is_bounded = count(block.comm, (lower > -1e100) | (upper < 1e100)) > 0
        if (
            not is_bounded
            or alpha <= 0
            or block.spatial.is_number
            or block.mesh is not model.mesh
            or block.control.norm != "L2"
            or len(block.space) > 1
        ):
            continue
        # Lumped in time: the inverse of that mass would carry a multiplier to the nodes beside it, where no bound holds.
        rows = controls.split(multiplier)[index][1].reshape(block.nodes, block.spatial.size)
        gradient = np.array([block.spatial.mass.solve(row.copy(), 1e-8) for row in rows]) / block.lumped[:, None]
        fields = [Field(fd.Function(block.space)) for _ in range(3)]
        gain = _pointwise_gain(block, *(field.function for field in fields))
        weights = block.lumped
        tables = [each.reshape(len(weights), -1) for each in (gradient / alpha, lower - values, upper - values)]
        for weight, *at_node in zip(weights, *tables, strict=True):
            for field, row in zip(fields, at_node, strict=True):
                field.write(block.spatial.filled(row, background=False))
            gains.append(alpha * weight * gain())
            gains[:] = [sum(gains)]
    return gains[0] if gains else None


def _pointwise_gain(block: Block, slope: fd.Function, below: fd.Function, above: fd.Function) -> Callable[[], Array]:
    integrand = 0
    for at in np.ndindex(slope.ufl_shape):
        step = ufl.max_value(below[at], ufl.min_value(above[at], -slope[at]))
        integrand -= (slope[at] + step / 2) * step
    integrand *= fd.TestFunction(fd.FunctionSpace(block.mesh, "DG", 0))
    degree = 2 * int(np.max(block.space.ufl_element().degree())) + 3
    forms = [
        (ufl.avg(integrand) if "interior" in each.integral_type() else integrand) * each(degree=degree)
        for each in measures(block.control.measure, block.mesh)
    ]
    return vector_assembler(sum(forms[1:], forms[0]))
