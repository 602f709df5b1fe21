"""The error of the reduced objective, from the full model's residuals at a few stages.

It is of the order of the product of the state's residual and the adjoint's. Each is measured in the dual norm of its
stage's own operator, which gives the product the objective's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.objective.in_time.transient import AdjointStep
from pde_tr.optimize.vectors import Array, total
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.model import ReducedModel, ReducedSolution
from pde_tr.safeguards import CANCELLING_SOLVE
from pde_tr.solvers.linear import Accuracy
from pde_tr.terms.term import Term

CHECKED_STEPS = 3  # [tuned] early, halfway and late: each costs a full residual
ROUGH = Accuracy(0.1)  # [tuned] for the size of a residual's effect


class ErrorEstimator(ABC):
    def __init__(self, model: ReducedModel, snapshots: Snapshots) -> None:
        self.model, self.stages, self.bases = model, model.stages, model.projection.bases
        places = ((np.arange(CHECKED_STEPS) + 0.5) * len(snapshots.kept) / CHECKED_STEPS).astype(int)
        self.steps = [snapshots.kept[index] for index in np.unique(places)]
        self.rows = [self.stages.ready_to_solve(model.centre, step) for step in self.steps]
        self.states = [variable for variable in self.stages.from_blocks if variable not in self.stages.rates]
        # The adjoint's rate adds a term in the range of these rows, which the Galerkin equations fix.
        inert = [*self.stages.rates, *(each.state for each in self.stages.earlier[:1])]
        self.inertia = np.array([self.transposed(inert, mode) for mode in self.bases.test])
        self.balance = np.linalg.pinv(total(model.comm, self.inertia @ self.bases.test.T).T, rcond=1e-10)

    def transposed(self, variables: list[Variable], multiplier: Array) -> Array:
        self.stages.multiplier.write(multiplier)
        return or_zeros(add(*map(self.stages.weighted.gradient, variables)), multiplier.size)

    def running_terms(self, row: int) -> Iterator[tuple[float, Term]]:
        for sample in self.stages.stages[row].terms:
            if sample.is_running or self.stages.is_steady:
                if sample.load_data:
                    sample.load_data()
                yield sample.weight, sample.term

    def with_rate(self, adjoint: Array) -> Array:
        return adjoint - (self.balance @ total(self.model.comm, self.bases.test @ adjoint)) @ self.inertia

    @abstractmethod
    def squares(self, solution: ReducedSolution, place: int) -> list[float]:
        """Of the norms of both residuals, at one of the checked steps."""

    def __call__(self, solution: ReducedSolution) -> float:
        products = [np.sqrt(np.abs(np.prod(self.squares(solution, place)))) for place in range(len(self.steps))]
        return float(np.mean(products) * len(self.stages.solving))


class Online(ErrorEstimator):
    """Assembles the residuals for each estimate."""

    @cached_property
    def at_centre(self) -> list[Array]:
        return [self._residuals(self.model.start, place) for place in range(len(self.steps))]

    def _residuals(self, solution: ReducedSolution, place: int) -> Array:
        stages, step, row = self.stages, self.steps[place], self.rows[place]
        stage, blocks = stages.stages[row], solution.blocks[stages.slot_blocks[step.number]] @ self.bases.trial
        stages.load(solution.point, stage, [slot + change for slot, change in zip(step.slots, blocks, strict=True)])
        adjoint = self.transposed(
            self.states, step.multipliers[stage.slot][0] + solution.multipliers[row] @ self.bases.test
        )
        for weight, term in self.running_terms(row):
            adjoint = adjoint + weight * or_zeros(term.gradient(stages.forms.state), adjoint.size)
        return np.array([stages.residual(), adjoint])

    def squares(self, solution: ReducedSolution, place: int) -> list[float]:
        state, adjoint = self._residuals(solution, place) - self.at_centre[place]
        self.stages.ready_to_solve(self.model.centre, self.steps[place])
        solve = self.stages.jacobian.solve
        return [total(self.model.comm, each @ solve(each, ROUGH)) for each in (state, self.with_rate(adjoint))]


class Offline(ErrorEstimator):
    """Linearised about the centre, the squared norms are quadratic in the reduced coordinates, with fixed tables."""

    @cached_property
    def tables(self) -> list[list[Array]]:
        return [self._tables(step, row) for step, row in zip(self.steps, self.rows, strict=True)]

    def _tables(self, step: AdjointStep, row: int) -> list[Array]:
        stages, comm, test, variables = self.stages, self.model.comm, self.bases.test, self.stages.forms.variables
        stages.ready_to_solve(self.model.centre, step)
        stages.multiplier.write(step.multipliers[stages.stages[row].slot][0])
        states, adjoints = [], []
        for variable in variables:
            for mode in self.model.projection.modes[variable]:
                state = stages.change(variable, mode)
                # What the basis can test of it is met by the nonlinear terms.
                states.append(state - total(comm, test @ state) @ self.bases.test_duals)
                terms = [(weight, term.hessian(stages.forms.state)) for weight, term in self.running_terms(row)]
                parts = [weight * part for weight, part in terms if part is not None]
                adjoints.append(or_zeros(add(*parts, *map(stages.weighted.hessian, self.states)), test.shape[1]))
        adjoints += [self.transposed(self.states, mode) for mode in test]
        accuracy = Accuracy(CANCELLING_SOLVE)  # a table's columns nearly cancel in a residual
        return [
            total(comm, np.array(columns) @ np.array([stages.jacobian.solve(each, accuracy) for each in columns]).T)
            for columns in (states, list(map(self.with_rate, adjoints)))
        ]

    def squares(self, solution: ReducedSolution, place: int) -> list[float]:
        row, tables = self.rows[place], self.tables[place]
        changes = np.concatenate([solution.variables[variable][row] for variable in self.stages.forms.variables])
        pairs = zip((changes, np.append(changes, solution.multipliers[row])), tables, strict=True)
        return [float(each @ table @ each) for each, table in pairs]
