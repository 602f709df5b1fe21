"""Keeps the reduced model of one experiment up to date with the full solves there."""

from typing import cast

from pde_tr.levels.levels import FormExperiment, FormSolution
from pde_tr.objective.in_time.transient import TransientExperiment
from pde_tr.optimize.vectors import total
from pde_tr.problem.options import ROM
from pde_tr.reduction.accuracy import ErrorEstimator, Offline, Online
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.model import ReducedModel, ReducedSolution
from pde_tr.reduction.projection import Projector
from pde_tr.reduction.stages import NotReducible, stages_of

SAMPLING = 30  # [tuned] the samples' tolerance over the basis's: they serve the nonlinear part alone
MATRICES_PER_STAGE = 20  # two banded Jacobians and the making of a third
LEAST_MEMORY = 200e6


class Reducer:
    def __init__(self, model: FormExperiment, options: ROM) -> None:
        self.model, self.stages = model, stages_of(model)
        self.projector, self.snapshots = (
            Projector(self.stages, options.sampling == "deim"),
            Snapshots(self.stages, options.max_size),
        )
        self.kind = Offline if options.residuals == "offline" else Online
        self.reduced: ReducedModel | None = None
        self.estimator: ErrorEstimator | None = None

    def learn_from(self, rejected: FormSolution) -> None:
        self.snapshots.learn(rejected, is_centre=False)
        self.reduced = None

    def about(self, here: FormSolution, tolerance: float) -> ReducedModel:
        if self.reduced is not None and self.reduced.centre is here:
            return self.reduced
        self.reduced = self.estimator = None
        if self.snapshots.learnt is not here:
            self.snapshots.learn(here)
        bases = self.snapshots.bases(tolerance)
        size = len(bases.trial)
        if size >= 0.9 * (self.model.dofs - total(self.model.comm, len(self.stages.boundary.fixed))):
            raise NotReducible(f"a basis of {size} modes is no cheaper")
        if self.model.steps and 8 * MATRICES_PER_STAGE * size**2 * self.stages.blocks > max(
            cast(TransientExperiment, self.model).budget.share, LEAST_MEMORY
        ):
            raise NotReducible(f"a basis of {size} modes does not fit into the memory budget")
        projection = self.projector.project(self.snapshots, bases, min(SAMPLING * tolerance, 0.03))
        self.reduced = ReducedModel(self.projector, projection, here, here.regulariser.action)
        return self.reduced

    def error_at(self, solution: ReducedSolution) -> float:
        assert self.reduced is not None
        self.estimator = self.estimator or self.kind(self.reduced, self.snapshots)
        return self.estimator(solution)

    @property
    def sizes(self) -> dict[str, int]:
        assert self.reduced is not None
        samples = total(self.model.comm, sum(each.points for each in self.reduced.samples))
        return {"basis": self.reduced.size, "samples": int(samples)}
