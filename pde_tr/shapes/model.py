"""A model whose mesh moves. It is moved only while its forms are at work, so the user never finds it so."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np

from pde_tr.controls.displacements import ShapeBlock
from pde_tr.errors import SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.motion import at_rest, carried_along, moved, moved_copy
from pde_tr.fem.trajectory import Trajectory, in_space
from pde_tr.objective.members import Members
from pde_tr.objective.model import Differentiable, Guess, Solution
from pde_tr.objective.objective import Objective, ObjectiveSolution, Total
from pde_tr.objective.of_controls import ControlTerms
from pde_tr.operators.shape_data import StillData
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, count, total
from pde_tr.problem.experiments import Experiments
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Mesh
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.shapes.cells import Cells
from pde_tr.shapes.contact import overlaps
from pde_tr.shapes.flat_limits import as_flat
from pde_tr.shapes.geometric import Geometric, Tangency, TangentMetric, is_geometric
from pde_tr.shapes.metric import Body, BoundaryMetric, ShapeMetric
from pde_tr.shapes.moving_l1 import MovingL1
from pde_tr.shapes.surfaces import Surfaces
from pde_tr.terms.constraints import Constrained, Penalty
from pde_tr.terms.regulariser import Regulariser

V = TypeVar("V", Primal, Dual)
INVERTED, FLATTENED = "the displacement turns a cell inside out", "the displacement all but flattens a cell"
TOUCHING = "two parts of the boundary would pass through each other"


@dataclass(frozen=True)
class _Elsewhere(Guess):
    """A state on another moved mesh, which can be read once ours has moved too."""

    given: object = None


class ShapeModel(Objective):
    moves_mesh = True

    def __init__(
        self, stated: Experiments, context: Context, depth: int, grids: Sequence[Array | None], members: Members
    ) -> None:
        super().__init__(stated, context, depth, grids, members)
        self.place = next(i for i, each in enumerate(self.controls.blocks) if isinstance(each, ShapeBlock))
        self.block, self.cells = cast(ShapeBlock, self.controls.blocks[self.place]), Cells(self.mesh)
        self.flat = {limit: found for limit in self.limits if (found := as_flat(limit, self.block))}
        for each in self.flat.values():
            self.block.normals |= each.normals
        for limit in self.limits:
            limit.is_geometric = is_geometric(limit) or limit in self.flat
        self.geometric = Geometric([each for each in self.limits if is_geometric(each)], self.block)
        self.l1 = self.own.l1 and MovingL1(self, self.own.l1, self.place)
        if count(self.block.comm, self.block.is_held):
            _ = self.body  # it refuses points that would hold a surface

    def present_terms(self, own: ControlTerms, point: Primal) -> ControlTerms:
        """On the mesh as it is now."""
        return replace(own, l1=self.l1.terms_now(point) if self.l1 and own.l1 else None)

    def at(self, point: Primal) -> AbstractContextManager[None]:
        return moved(self.mesh, self.displacement(point))

    def solution_of(self, point: Primal, experiments: Sequence[Solution]) -> "ShapeSolution":
        with self.at(point):
            inner = ObjectiveSolution(self, point, experiments, self.present_terms(self.own, point))
            return ShapeSolution(self, inner, Tangency(self.geometric, self.metric_at(point)))

    def sum_of(self, point: Primal, parts: Sequence[Differentiable], own: ControlTerms | None) -> Total:
        return super().sum_of(point, parts, own and self.present_terms(own, point))

    @cached_property
    def body(self) -> Body:
        return Body(self.block, Surfaces(self.block, self.stated.problems))

    @cached_property
    def stiff_body(self) -> Body:
        return Body(self.block, self.body.surfaces, is_stiff=True)

    @cached_property
    def _first_overlaps(self) -> int:
        """The two sides of a slit touch from the start."""
        with at_rest(self.mesh):
            return overlaps(self.mesh)

    def part(self, vector: Primal | Dual) -> Array:
        """The shape's unknowns, among those of all controls."""
        return self.controls.split(vector)[self.place][1]

    def embedded(self, part: Array, kind: type[V]) -> V:
        parts = [part if each is self.block else np.zeros(each.size) for each in self.controls.blocks]
        return kind(np.concatenate(parts), self.controls.comm)

    def within_planes(self, derivative: Dual) -> Dual:
        if not self.block.normals:
            return derivative
        own = self.part(derivative)
        return derivative - self.embedded(own, Dual) + self.embedded(self.block.planes.within(own), Dual)

    def displacement(self, vector: Primal) -> Array:
        """Of all nodes."""
        return self.block.filled(self.part(vector), background=False)

    def for_inner(self, penalties: Sequence[Penalty]) -> list[Penalty]:
        """The geometric constraints' multipliers are found here."""
        return [
            limit.unpenalised if limit.is_exact else each for limit, each in zip(self.limits, penalties, strict=False)
        ]

    def evaluate(  # type: ignore[override]
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "ShapeSolution":
        return self.solved_on(point, self.metric_at(point), guess, self.for_inner(penalties), looseness)

    def metric_at(self, point: Primal) -> ShapeMetric:
        displacement = self.displacement(point)
        if not (deformation := self.cells.deformation(displacement)).margin > 0:
            raise SolveError(INVERTED)
        with moved(self.mesh, displacement):
            if (found := overlaps(self.mesh)) and found > self._first_overlaps:
                raise SolveError(TOUCHING)
        return ShapeMetric(lambda: self.body, displacement, deformation)

    def solved_on(
        self, point: Primal, metric: ShapeMetric, guess: Guess | None, penalties: Sequence[Penalty], looseness: float
    ) -> "ShapeSolution":
        with moved(self.mesh, metric.displacement):
            guess = super().guess_from(guess.given) if isinstance(guess, _Elsewhere) else guess
            found = self.solved(point, guess, penalties, looseness, self.present_terms(self.own, point))
            return ShapeSolution(self, found, Tangency(self.geometric, metric))

    def linearised(self, point: Primal, penalties: Sequence[Penalty], above: Solution) -> Solution:
        raise SolveError("a coarser level cannot take the finer one's shape")

    def guess_from(self, state: object) -> Guess | None:
        def ours(each: object) -> object:
            is_copy = isinstance(each, fd.Function) and mesh_of(each).topology is self.mesh.topology
            return carried_along(each, self.mesh) if is_copy else each

        return _Elsewhere(given=list(map(ours, state)) if isinstance(state, list) else ours(state))


class ShapeSolution(Solution):
    model: ShapeModel
    point: Primal
    terms: list[float]
    value: float
    exact: "ShapeSolution | None" = None

    def __init__(self, model: ShapeModel, inner: ObjectiveSolution, tangency: Tangency, is_priced: bool = True) -> None:
        """If it `is_priced`, its derivatives are the Lagrangian's, with the geometric constraints' best multipliers."""
        self.model, self.inner, self.tangency, self.is_priced = model, inner, tangency, is_priced
        self.metric, self.deformation = tangency.metric, tangency.metric.deformation
        self.point, self.value, self.terms, self.looseness = inner.point, inner.value, inner.terms, inner.looseness

    def _moved(self) -> AbstractContextManager[None]:
        return moved(self.model.mesh, self.metric.displacement)

    def worst_place(self) -> str:
        with self._moved():
            return self.model.cells.worst_place(self.deformation)

    @property
    def experiments(self) -> Sequence[Solution]:
        return self.inner.experiments

    def inexact(self) -> "ShapeSolution":
        found = ShapeSolution(self.model, self.inner.inexact(), self.tangency, self.is_priced)
        found.exact = self
        return found

    @property
    def full(self) -> "ShapeSolution":
        return self.exact or self

    def smooth(self) -> "ShapeSolution":
        with self._moved():
            return ShapeSolution(self.model, self.inner.smooth(), self.tangency, is_priced=False)

    def unpenalised(self) -> Solution:
        """The geometric constraints stay. They are no penalties, and a slope that they balance is no measure of anything."""
        return self.under(()) if self.inner.is_constrained else self

    @cached_property
    def multipliers(self) -> Array:
        """Of the geometric constraints."""
        if not self.is_priced:
            return np.zeros(len(self.tangency.values))
        return self.tangency.multipliers(self.model.part(self._inner_derivative))

    @cached_property
    def binding(self) -> Mask:
        geometric = self.model.geometric
        return np.asarray(self.is_priced & ((self.multipliers != 0) | (geometric.lower == geometric.upper)))

    @cached_property
    def constraints(self) -> Sequence[Constrained]:  # type: ignore[override]
        numbers = iter(self.multipliers)

        def priced(met: Constrained) -> Constrained:
            if flat := self.model.flat.get(met.limit):
                return replace(met, penalty=Penalty(met.penalty.weights, flat.multipliers(self._forces)))
            densities = np.full_like(met.values, next(numbers) / met.limit.durations.sum())
            return replace(met, penalty=Penalty(met.penalty.weights, densities))

        return [priced(each) if each.limit.is_exact else each for each in self.inner.constraints]

    @cached_property
    def _forces(self) -> Array:
        """Of the Lagrangian, also across the planes."""
        if not self.is_priced:
            return np.zeros(self.model.block.size)
        own = self.model.part(self._whole_derivative)
        return self.metric.forces(own + self.multipliers @ self.model.geometric.slopes(self.metric.displacement))

    def on_surfaces(self, derivative: Dual) -> Dual:
        """With normal forces for the shape's part. They do the same work on every step."""
        own = self.model.part(derivative)
        return derivative + self.model.embedded(self.metric.forces(own) - own, Dual)

    def strain(self, step: Primal) -> float:
        return self.model.cells.strain(self.deformation, self.model.displacement(step))

    @cached_property
    def space(self) -> Space:
        metrics = list(self.model.controls.space.metrics)
        metrics[self.model.place] = TangentMetric(self.tangency, self.binding) if self.binding.any() else self.metric
        feasible, l1 = self.model.controls.feasible, self.inner.own.l1
        feasible = FeasibleSet(feasible.polytope, l1.nonsmooth()) if l1 else feasible
        return replace(self.model.controls.space, metrics=metrics, feasible=feasible)

    def stiff_metrics(self) -> dict[int, Metric]:
        with self._moved():
            return self.inner.stiff_metrics()

    def stiff_descent(self) -> Primal | None:
        """The steepest motion if the holes and the interfaces are stiff, and there are any."""
        model, surfaces = self.model, self.model.body.surfaces
        if model.mesh.topological_dimension == 1 or not (surfaces.has_holes or surfaces.materials):
            return None
        return self._descent(ShapeMetric(lambda: model.stiff_body, self.metric.displacement, self.deformation))

    def boundary_descent(self) -> Primal:
        return self._descent(BoundaryMetric(lambda: self.model.body, self.metric.displacement, self.deformation))

    def _descent(self, metric: ShapeMetric) -> Primal:
        model = self.model
        tangent = TangentMetric(Tangency(model.geometric, metric), self.binding) if self.binding.any() else metric
        return model.embedded(-tangent.solve(model.part(self.derivative), 0.0), Primal)

    def nearby(self, point: Primal, looseness: float = 0.0) -> "ShapeSolution":
        metric = self.metric if point is self.point else self.model.metric_at(point)
        if metric.deformation.margin < min(self.deformation.margin, 1.0):
            raise SolveError(FLATTENED)
        found = self.model.solved_on(point, metric, self.guess, self.inner.penalties, looseness)
        found = found if self.full is self else found.inexact()
        return found if self.is_priced else found.smooth()

    @property
    def guess(self) -> Guess:
        return self.inner.guess

    @cached_property
    def _whole_derivative(self) -> Dual:
        with self._moved():
            found, terms, l1 = self.inner.derivative, self.inner.own.l1, self.model.l1
            return found + l1.derivative(terms, self.point) if terms and l1 else found

    @cached_property
    def _inner_derivative(self) -> Dual:
        return self.model.within_planes(self._whole_derivative)

    @cached_property
    def derivative(self) -> Dual:
        if not self.multipliers.any():
            return self._inner_derivative
        return self._inner_derivative + self.model.embedded(self.multipliers @ self.tangency.normals, Dual)

    @cached_property
    def _spurious_motion(self) -> Array:
        """The steepest of those that leave the shape as it is. All its slope is the discretisation's error."""
        return self.metric.sliding(self.model.part(self.derivative))

    @cached_property
    def spurious_slope(self) -> float:
        return float(abs(total(self.point.comm, self.model.part(self.derivative) @ self._spurious_motion)) ** 0.5)

    def spurious_change(self, step: Primal) -> float:
        """The most by which a step that strains each cell as this one does could change that error."""
        model, at = self.model, self.deformation
        motions = model.block.filled(self._spurious_motion, background=False), model.displacement(step)
        one, other = (model.body.energy_roots(model.cells.moved_gradients(at, each), at) for each in motions)
        return float(total(self.point.comm, one @ other))

    def data_left_behind(self) -> list[str]:
        def left(operators: Sequence[object]) -> list[str]:
            still = [each for each in operators if isinstance(each, StillData)]
            return [each.source.name() for each in still if each.is_left_behind(self.metric.displacement)]

        observed = self.model.joined(lambda: [left(each.formulation.readings) for each in self.model.parts])
        return list(dict.fromkeys(chain(left(self.model.links.maps.operators), *observed)))

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        model, multipliers = self.model, self.multipliers
        with self._moved():
            curvature = model.geometric.curvature(multipliers, model.displacement(direction))
            found, terms = self.inner.hessian(direction, accuracy), self.inner.own.l1
            found = found + model.l1.hessian(terms, self.point, direction) if terms and model.l1 else found
            return model.within_planes(found + model.embedded(curvature, Dual))

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        with self._moved():
            return self.model.within_planes(self.inner.constraint_derivative(place, multipliers))

    def under(self, penalties: Sequence[Penalty]) -> "ShapeSolution":
        if self.exact:
            return self.exact.under(penalties).inexact()
        model, inner = self.model, self.inner
        if not all(each.is_exact for each in model.limits):
            with self._moved():
                inner = inner.under(model.for_inner(penalties))
        return ShapeSolution(model, inner, self.tangency, self.is_priced)

    @cached_property
    def regulariser(self) -> Regulariser:
        """Every term depends on the shape, so there is none."""
        return Regulariser(lambda direction: 0.0 * self.derivative, None)

    def outputs(self) -> dict[str, float]:
        with self._moved():
            return self.inner.outputs()

    def imbalance(self) -> float:
        with self._moved():
            return self.inner.imbalance()

    @cached_property
    def mesh(self) -> Mesh:
        return moved_copy(self.model.mesh, self.metric.displacement)

    def user_state(self) -> object:
        with self._moved():  # states that were not kept are computed again
            state = self.inner.user_state()
        return list(map(self._on_moved_mesh, state)) if isinstance(state, list) else self._on_moved_mesh(state)

    def _on_moved_mesh(self, state: Any) -> object:
        if not isinstance(state, Trajectory):
            return carried_along(state, self.mesh)
        return in_space(state, carried_along(state[0], self.mesh).function_space())
