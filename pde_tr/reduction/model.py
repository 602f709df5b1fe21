"""The reduced objective, with its exact derivatives. It works on the changes from a full solution, its centre.

Since the Lagrangian is stationary there, the full objective is its value and its gradient's term, plus what is left of
the Lagrangian after its linear part. Only that remainder, and the equations for the changes, are reduced. So value and
gradient at the centre are the full model's, however small the basis is.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.fem.forms import Variable
from pde_tr.levels.levels import FormSolution
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.vectors import Array, Dual, Primal, total
from pde_tr.reduction.band import Sweeps
from pde_tr.reduction.projection import Projection, Projector
from pde_tr.reduction.sampled import Coefficients, Sampled, Tables
from pde_tr.safeguards import MOST_ITERATIONS, STATE_ERROR

KEEP_JACOBIAN = 0.2  # [tuned] while each step shrinks by this factor, since a new one is dearer than a step


class ReducedModel:
    def __init__(
        self, projector: Projector, projection: Projection, centre: FormSolution, regulariser: Hessian
    ) -> None:
        self.stages, self.multiplier, self.comm = projector.stages, projector.multiplier, projector.comm
        self.projection, self.centre, self.regulariser = projection, centre, regulariser
        self.controls, bases = self.stages.model.controls, projection.bases
        self.size, self.tests = len(bases.trial), len(bases.test)
        self.samples = [each for each in (*projection.equations, *projection.objectives) if each.rows]
        self.linear = {
            variable: np.pad(matrix, ((0, self.size - self.tests), (0, 0)))
            for variable, matrix in projection.linear.items()
        }
        row = self.tests
        for index in bases.on_boundary:  # each lifting's coefficient equals its control mode's
            rows = slice(row, row := row + len(bases.controls[index]))
            self.linear[self.stages.forms.state][rows, rows] = np.eye(len(bases.controls[index]))
            self.linear[self.stages.forms.controls[index]][rows] = -np.eye(len(bases.controls[index]))
        self.linear = {variable: matrix for variable, matrix in self.linear.items() if matrix.any()}
        self.at_centre = {
            each: {variable: each.gradient(each.centre, variable) for variable in each.integral.variables}
            for each in self.samples
        }
        self.values_at_centre = {each: each.value(each.centre) for each in self.samples}

    def coordinates(self, direction: Primal) -> list[Array]:
        """For each control, a row of coefficients for each node in time."""
        pairs = zip(self.controls.split(direction), self.projection.bases.control_duals, strict=True)
        return [total(self.comm, part.reshape(block.nodes, duals.shape[1]) @ duals.T) for (block, part), duals in pairs]

    def dual(self, sources: Coefficients, adjoint: Array) -> Dual:
        """The transpose of `coordinates` and `fed`, and of the initial value."""
        duals = self.projection.bases.control_duals
        sums = [np.zeros((b.nodes, len(d))) for b, d in zip(self.controls.blocks, duals, strict=True)]
        for variable, (index, matrix) in self.stages.from_controls.items():
            if variable in sources:
                sums[index] += matrix.T @ sources[variable]
        for table, initial in zip(sums, self.projection.initial, strict=True):
            table[0] -= adjoint[0] @ initial
        return Dual(np.concatenate([(table @ d).reshape(-1) for table, d in zip(sums, duals, strict=True)]), self.comm)

    def fed(self, coordinates: list[Array]) -> dict[Variable, Array]:
        return {
            variable: matrix @ coordinates[index] for variable, (index, matrix) in self.stages.from_controls.items()
        }

    def spread(self, blocks: Array) -> dict[Variable, Array]:
        return {variable: matrix @ blocks for variable, matrix in self.stages.from_blocks.items()}

    def collected(self, sources: Coefficients) -> Array:
        """The transpose of `spread`."""
        parts = (
            matrix.T @ sources[variable] for variable, matrix in self.stages.from_blocks.items() if variable in sources
        )
        return sum(parts, np.zeros((self.stages.blocks, self.size)))

    def summed(self, parts: list[tuple[Sampled, Variable, Array]]) -> dict[Variable, Array]:
        """From the samples' shares on each rank to tables for all stages."""
        tables: dict[Variable, Array] = {}
        for each, variable, part in parts:
            np.add.at(tables.setdefault(variable, np.zeros((len(self.stages.stages), part.shape[1]))), each.rows, part)
        return {variable: total(self.comm, table) for variable, table in tables.items()}

    def residual(
        self,
        blocks: Array | None,
        coordinates: list[Array],
        variables: Coefficients,
        sampled: list[tuple[Sampled, Variable, Array]],
    ) -> Array:
        """`sampled` holds the nonlinear terms, or their linearisation."""
        stages = self.stages
        table = np.zeros((stages.blocks, self.size)) if blocks is None else stages.ties @ blocks
        table[0] -= sum(initial @ rows[0] for initial, rows in zip(self.projection.initial, coordinates, strict=True))
        for variable in filter(variables.__contains__, self.linear):
            table[stages.own] += variables[variable][stages.solving] @ self.linear[variable].T
        for part in self.summed(sampled).values():
            table[stages.own, : self.tests] += part[stages.solving]
        return np.asarray(table)

    def quadratic(self, variables: Coefficients) -> dict[Variable, Array]:
        sources: dict[Variable, Any] = defaultdict(float)
        for term in self.projection.quadratic:
            for (tested, variable), matrix in term.matrices.items():
                sources[tested] += term.weights[:, None] * (variables[variable] @ matrix.T)
        return dict(sources)

    def regulariser_in_samples(self, variables: Coefficients) -> list[tuple[Sampled, Variable, Array]]:
        """The objective's curvature in the controls alone is the regulariser's, and must not count twice."""
        controls = {variable: variables[variable] for variable in self.stages.from_controls}
        return [
            (each, variable, -each.hessian(each.along(each.centre, controls), variable))
            for each in self.projection.objectives
            for variable in each.integral.changing
            if variable in controls and each.rows
        ]

    def sweeps(self, tables: dict[Sampled, Tables]) -> Sweeps:
        stages, parts = self.stages, []
        for variable, weights in stages.from_blocks.items():
            matrices = self.linear.get(variable, np.zeros((self.size, self.size)))
            if varying := [each for each in self.projection.equations if variable in each.local]:
                local = sum(
                    each.matrices(tables[each], self.multiplier, variable)[np.argsort(each.rows)] for each in varying
                )
                matrices = np.tile(matrices, (len(stages.solving), 1, 1))
                matrices[:, : self.tests] += total(self.comm, local)
            parts.append((weights[stages.solving], matrices))
        return Sweeps(stages.ties, stages.own, parts, self.size)

    @cached_property
    def start(self) -> "ReducedSolution":
        blocks = np.zeros((self.stages.blocks, self.size))
        return ReducedSolution(self, self.centre.point, blocks, self.coordinates(0.0 * self.centre.point))

    @np.errstate(over="ignore", invalid="ignore")
    def evaluate(self, point: Primal, guess: "ReducedSolution | None" = None) -> "ReducedSolution":
        """Newton's method on all stages at once, with the Jacobian of a point nearby for as long as that serves."""
        guess, coordinates = guess or self.start, self.coordinates(point - self.centre.point)
        self.stages.model.context.count("reduced_solves", self.stages.model.level)
        found, sweeps, last = ReducedSolution(self, point, guess.blocks, coordinates), guess.sweeps, np.inf
        for _ in range(MOST_ITERATIONS):
            step = -sweeps.forwards(found.residual)
            size = np.linalg.norm(step)
            if size > KEEP_JACOBIAN * last and np.isfinite(size):
                sweeps = found.sweeps
                step = -sweeps.forwards(found.residual)
                size = np.linalg.norm(step)
            if not size < 10 * last:
                break
            found = ReducedSolution(self, point, found.blocks + step, coordinates)
            is_stuck = size > last / 2 and size < 1e-5 * np.linalg.norm(found.blocks)
            if not self.projection.equations or size <= STATE_ERROR * np.linalg.norm(found.blocks) or is_stuck:
                if np.isfinite(found.value):
                    return found
                break
            last = size
        raise SolveError("the reduced equations cannot be solved")


@dataclass(eq=False)
class ReducedSolution:
    model: ReducedModel
    point: Primal
    blocks: Array
    coordinates: list[Array]

    def nearby(self, point: Primal) -> "ReducedSolution":
        return self.model.evaluate(point, self)

    @cached_property
    def variables(self) -> dict[Variable, Array]:
        return self.model.spread(self.blocks) | self.model.fed(self.coordinates)

    @cached_property
    def tables(self) -> dict[Sampled, Tables]:
        return {each: each.at(self.variables) for each in self.model.samples}

    def _remainder(self, each: Sampled, tables: Tables, variable: Variable) -> tuple[Sampled, Variable, Array]:
        return each, variable, each.gradient(tables, variable) - self.model.at_centre[each][variable]

    @cached_property
    def residual(self) -> Array:
        model = self.model
        sampled = [self._remainder(each, self.tables[each], model.multiplier) for each in model.projection.equations]
        return model.residual(self.blocks, self.coordinates, self.variables, sampled)

    @cached_property
    def sweeps(self) -> Sweeps:
        is_linear = not self.model.projection.equations and self is not self.model.start
        return self.model.start.sweeps if is_linear else self.model.sweeps(self.tables)

    @cached_property
    def _regularised(self) -> Dual:
        return self.model.regulariser(self.point - self.model.centre.point)

    @cached_property
    def _second_order(self) -> dict[Variable, Array]:
        model = self.model
        return _added(model.quadratic(self.variables), model.summed(model.regulariser_in_samples(self.variables)))

    @cached_property
    def _penalties(self) -> list[tuple[float, Coefficients, Array]]:
        return [limit.remainder(self.variables) for limit in self.model.projection.limits]

    @cached_property
    def value(self) -> float:
        model, remainder = self.model, 0.0
        for each in model.samples:
            remainder += np.sum(each.value(self.tables[each]) - model.values_at_centre[each])
            remainder -= sum(
                np.vdot(model.at_centre[each][v], self.variables[v][each.rows]) for v in each.integral.changing
            )
        quadratic = (
            sum(np.vdot(source, self.variables[variable]) for variable, source in self._second_order.items()) / 2
        )
        exact = (model.centre.derivative + 0.5 * self._regularised)(self.point - model.centre.point)
        return float(
            model.centre.value
            + (exact + quadratic + total(model.comm, remainder) + sum(each[0] for each in self._penalties))
        )

    def _through_equations(self, sources: Coefficients) -> tuple[Array, Dual]:
        """The adjoint of these derivatives by the variables, and the derivative by the controls that results."""
        model, stages = self.model, self.model.stages
        adjoint = -self.sweeps.backwards(model.collected(sources))
        by_stage = np.zeros((len(stages.stages), model.size))
        by_stage[stages.solving] = adjoint[stages.own]
        multiplier = {model.multiplier: by_stage[:, : model.tests]}
        sampled = [
            (each, variable, each.gradient(each.at({**self.variables, **multiplier}, model.multiplier), variable))
            for each in model.projection.equations
            for variable in each.integral.changing
            if variable in stages.from_controls
        ]
        linear = {
            variable: by_stage @ matrix for variable, matrix in model.linear.items() if variable in stages.from_controls
        }
        return multiplier[model.multiplier], model.dual(_added(sources, linear, model.summed(sampled)), adjoint)

    @cached_property
    def _adjoint(self) -> tuple[Array, Dual]:
        model = self.model
        sampled = [
            self._remainder(each, self.tables[each], v) for each in model.samples for v in each.integral.changing
        ]
        return self._through_equations(
            _added(self._second_order, model.summed(sampled), *(each[1] for each in self._penalties))
        )

    @property
    def multipliers(self) -> Array:
        """The changes of the adjoint, by stage."""
        return self._adjoint[0]

    @cached_property
    def derivative(self) -> Dual:
        if self is self.model.start:
            return self.model.centre.derivative
        derivative = self.model.centre.derivative + self._regularised + self._adjoint[1]
        if not np.isfinite(self.multipliers).all():
            raise SolveError("the reduced adjoint is not finite")
        return derivative

    @cached_property
    def _with_adjoint(self) -> dict[Sampled, Tables]:
        return {
            each: each.at({**self.variables, self.model.multiplier: self.multipliers}) for each in self.model.samples
        }

    def hessian(self, direction: Primal) -> Dual:
        model = self.model
        model.stages.model.context.count("reduced_hessian_actions", model.stages.model.level)
        coordinates = model.coordinates(direction)
        changes = model.fed(coordinates)
        sampled = [
            (each, model.multiplier, each.hessian(each.along(self.tables[each], changes), model.multiplier))
            for each in model.projection.equations
            if any(variable in changes for variable in each.local)
        ]
        changes |= model.spread(-self.sweeps.forwards(model.residual(None, coordinates, changes, sampled)))
        sampled = model.regulariser_in_samples(changes)
        for each, tables in self._with_adjoint.items():
            tables = each.along(tables, changes)
            sampled += [(each, variable, each.hessian(tables, variable)) for variable in each.integral.changing]
        penalties = (
            limit.hessian(each[2], changes)
            for limit, each in zip(model.projection.limits, self._penalties, strict=True)
        )
        sources = _added(model.quadratic(changes), model.summed(sampled), *penalties)
        return model.regulariser(direction) + self._through_equations(sources)[1]


def _added(*tables: Coefficients) -> dict[Variable, Array]:
    sums: dict[Variable, Array] = {}
    for variable, table in (item for each in tables for item in each.items()):
        sums[variable] = sums[variable] + table if variable in sums else table
    return sums
