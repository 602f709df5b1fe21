"""`rom` for a shape: Newton steps whose tangents and adjoints are solved in a POD basis.

The subspace in which a shape is searched changes with each step, so a reduced model serves one step and no descent.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import cast

from pde_tr.errors import SolveError
from pde_tr.levels.levels import FormSolution, forms_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.curvature import Subproblem
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.radius import FAST
from pde_tr.optimize.state import Columns, State, Verdict
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.options import ROM
from pde_tr.reduction.galerkin import GalerkinSolver
from pde_tr.reduction.stages import NotReducible
from pde_tr.safeguards import PATIENCE
from pde_tr.strategies.shapes.stiff_surfaces import StiffSurfaces


class ReducedSurfaces(StiffSurfaces):
    name = "reduced"

    def __init__(self, options: ROM) -> None:
        super().__init__(assemble=False)
        self.options, self.solvers, self.progress = options, list[GalerkinSolver](), list[float]()
        """The criticality before each step on this objective."""
        self.seen: tuple[Model | None, int] = None, 0

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, model = state.here.full, state.here.model
        if self.seen != (model, state.revision):
            self.solvers, self.progress = self.solvers if self.seen[0] is model else [], []
            self.seen = model, state.revision
        if self.has_failed_on is model:
            return None
        if len(self.progress) > PATIENCE and state.criticality > FAST * self.progress[-PATIENCE]:
            raise SolveError("the reduced model does not predict the full one")
        self.progress.append(state.criticality)
        self._learn_from(here, is_centre=True)
        size = sum(model.joined(lambda: [len(each.basis) for each in self.solvers]))
        return replace(
            cast(Subproblem, super().subproblem(state)), columns={"basis": size, "hessian_level": model.level}
        )

    def _learn_from(self, solution: Solution, is_centre: bool) -> None:
        def learn() -> None:
            try:
                self.solvers = self.solvers or [GalerkinSolver(each, self.options.max_size) for each in forms_of(model)]
                for solver, part in zip(self.solvers, cast(Sequence[FormSolution], solution.experiments), strict=True):
                    if solver.snapshots.learnt is not part:
                        solver.snapshots.learn(part, is_centre)
                    if is_centre:
                        solver.project(self.options.tolerance)
            except NotReducible as reason:
                raise SolveError(str(reason)) from None

        model, _ = solution.model, solution.derivative
        with model.at(solution.point):
            model.each(learn)

    def hessian(self, here: Solution, step_forcing: float = 1.0) -> Hessian:
        def action(direction: Primal) -> Dual:
            with ExitStack() as stack:
                for each in self.solvers:
                    stack.enter_context(each.in_charge())
                return here.full.hessian(direction)

        return action

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        if verdict.onward is None and verdict.trial.there is not None:
            with suppress(SolveError):
                self._learn_from(verdict.trial.there.full, is_centre=False)
        elif verdict.trial.step.on_boundary:  # far from the optimum, no model would cut the criticality
            self.progress = []
        return verdict

    def fail(self, state: State[Solution], error: SolveError) -> None:
        self.has_failed_on = model = state.here.model
        model.context.note(f"On a level with {model.dofs} unknowns the full model takes over: {error}.")

    def columns(self, state: State[Solution]) -> Columns:
        basis = state.last.columns.get("basis") if state.last else None
        return {"basis": basis, "full_solves": state.here.model.context.counts["state_solves"]}
