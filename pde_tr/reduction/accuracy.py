"""The error of the reduced objective, from the full model's residuals at a few stages.

It is of the order of the product of the state's residual and the adjoint's. Each is measured in the dual norm of its
stage's own operator, which gives the product the objective's units.
"""

import numpy as np

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import or_zeros
from pde_tr.models.in_time.transient import AdjointStep
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.model import ReducedModel, ReducedSolution
from pde_tr.solvers.linear import Accuracy
from pde_tr.trust_region.vectors import Array, total

CHECKED_STEPS = 3  # early, halfway and late: each costs a full residual
ROUGH = Accuracy(0.1)


class ErrorEstimator:
    def __init__(self, model: ReducedModel, snapshots: Snapshots) -> None:
        self.model, self.stages, self.bases = model, model.stages, model.projection.bases
        kept = snapshots.kept
        self.steps = [
            kept[index]
            for index in np.unique(((np.arange(CHECKED_STEPS) + 0.5) * len(kept) / CHECKED_STEPS).astype(int))
        ]
        self.rows = [self.stages.ready_to_solve(model.centre, step) for step in self.steps]
        # The adjoint's rate adds a term in the range of these rows, which the Galerkin equations fix.
        self.inertia = np.array([self._by(getattr(self.stages.forms, "rate", None), mode) for mode in self.bases.test])
        self.balance = np.linalg.pinv(total(model.comm, self.inertia @ self.bases.test.T).T, rcond=1e-10)
        self.at_centre = [
            self._residuals(model.start, step, row) for step, row in zip(self.steps, self.rows, strict=True)
        ]

    def _by(self, variable: Variable | None, multiplier: Array) -> Array:
        self.stages.multiplier.write(multiplier)
        return or_zeros(self.stages.weighted.gradient(variable) if variable else None, multiplier.size)

    def _residuals(self, solution: ReducedSolution, step: AdjointStep, row: int) -> Array:
        stages, stage = self.stages, self.stages.stages[row]
        blocks = solution.blocks[stages.slot_blocks[step.number]] @ self.bases.trial
        stages.load(solution.point, stage, [slot + change for slot, change in zip(step.slots, blocks, strict=True)])
        multiplier = step.multipliers[stage.slot][0] + solution.multipliers[row] @ self.bases.test
        adjoint = sum(
            self._by(variable, multiplier)
            for variable in stages.from_blocks
            if variable is not getattr(stages.forms, "rate", None)
        )
        for sample in stage.terms:
            if sample.load_data:
                sample.load_data()
            if (part := sample.term.gradient(stages.forms.state)) is not None and (
                sample.is_running or stages.is_steady
            ):
                adjoint = adjoint + sample.weight * part
        return np.array([stages.residual(), adjoint])

    def __call__(self, solution: ReducedSolution) -> float:
        comm, error = self.model.comm, 0.0
        for step, row, before in zip(self.steps, self.rows, self.at_centre, strict=True):
            state, adjoint = self._residuals(solution, step, row) - before
            adjoint -= (self.balance @ total(comm, self.bases.test @ adjoint)) @ self.inertia
            self.stages.ready_to_solve(self.model.centre, step)
            jacobian = self.stages.jacobian
            squares = [abs(total(comm, each @ jacobian.solve(each, ROUGH))) for each in (state, adjoint)]
            error += np.sqrt(squares[0] * squares[1])
        return float(error * len(self.stages.solving) / len(self.steps))
