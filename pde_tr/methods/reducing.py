"""Steps from a reduced model, as in Ulbrich's slides (ROM.1 to ROM.5 and ROM.R).

The trust region iterates on the reduced model until that has converged, or its estimated error has grown too large.
The full model then judges the whole way, and its state and adjoint there enrich the bases.
"""

from math import inf
from typing import Any

from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.methods.inexact import InexactMethod
from pde_tr.models.regulariser import multiples_of_norm, regulariser
from pde_tr.problem.options import ROM, Auto, Stopping
from pde_tr.reduction.reducer import Reducer
from pde_tr.reduction.stages import NotReducible
from pde_tr.results.result import Result
from pde_tr.results.saves import Save
from pde_tr.trust_region.loop import State, Trial, Verdict, reduction
from pde_tr.trust_region.model import Hessian, Step
from pde_tr.trust_region.plain import Descent

REDUCED_ITERATIONS = 30
WORTH_REDUCING, MANY_STEPS = 1000, 32  # unknowns, and enough snapshots for a basis to be a saving
GOOD_CONTRACTION, TIGHTENING, TIGHTEST = 0.2, 0.3, 1e-6
PROMISING_CONTRACTION, FEWEST_SNAPSHOTS = 0.1, 16  # of the first steps on a level; in time steps
PATIENCE = 5  # full solves that do not cut the criticality tenfold, after which the full model takes over


class ReducingMethod(InexactMethod):
    remembered = (*InexactMethod.remembered, "is_promising")

    def __init__(self, levels: Levels, options: Any, stopping: Stopping, earlier: Result | None) -> None:
        super().__init__(levels, options, stopping, earlier)
        self.is_asked = isinstance(options, ROM)
        self.rom = options if self.is_asked else ROM()
        self.is_trying = isinstance(options, Auto) and _is_worth_trying(self.model)
        self.is_promising = True
        """Until a reduced model disappoints, which it mostly does on the coarsest level if it does at all."""
        self.reducer: Reducer | None = None
        self.given_up_on: Any = None
        self.progress: list[float] = []
        self.reduced_row: dict[str, Any] = {}

    def reduces(self) -> bool:
        """Unasked, in time: also with constraints, or where the alternative is Hessian actions on a mesh as fine as this one."""
        model = self.model
        has_coarse_mesh = self.pair is not None and self.trusts_below and self.pair.coarse.dofs < model.dofs
        is_large = model.dofs >= WORTH_REDUCING and (model.steps or 0) >= MANY_STEPS
        is_wanted = self.is_trying or (is_large and not has_coarse_mesh)
        pays = model.steps and (model.limits or (is_wanted and self.is_promising))
        return bool(self.is_asked or pays) and self.given_up_on is not self.model

    def enter(self, pair: LevelPair, state: State) -> None:
        super().enter(pair, state)
        self.reducer, self.progress = None, []

    def give_up(self, reason: str) -> None:
        self.given_up_on, self.reducer, self.is_promising = self.model, None, False
        if self.is_asked:
            self.context.note(f"On a level with {self.model.dofs} unknowns the full model takes over: {reason}.")

    def reduced_at(self, here: Any) -> Any:
        """The reduced model about a full solution; `None` if there is none to be had."""
        try:
            if self.reduces() and self.reducer is None:
                self.reducer = Reducer(self.model, self.rom.tolerance, self.rom.max_size)
            if self.reduces() and self.reducer:
                if not self.reducer.is_about(here):
                    self.multiples = multiples_of_norm(here)
                return self.reducer.about(here, regulariser(here, self.multiples))
        except (NotReducible, SolveError) as error:
            self.give_up(str(error))
        return None

    def cheap_hessian(self, here: Any) -> Hessian:
        if reduced := self.reduced_at(here):
            return reduced.start.hessian
        return self.two_level(here) if self.pair is not None and self.trusts_below else self.exact_hessian(here)

    def newton_step(self, state: State) -> Step:
        self.reduced_row = {}
        if self.reduces() and len(self.progress) > PATIENCE and state.criticality > self.progress[-PATIENCE] / 10:
            self.give_up("the reduced model does not predict the full one")
        if reduced := self.reduced_at(state.here):
            try:
                step = self._reduced_step(state, reduced)
                if step.predicted > 0:
                    return step
                self.give_up("the reduced model finds no descent")
            except SolveError as error:
                self.give_up(f"the reduced model is unstable ({error})")
        return super().newton_step(state)

    def _reduced_step(self, state: State, reduced: Any) -> Step:
        reducer, space, errors = self.reducer, self.space, [0.0]
        assert reducer is not None
        self.progress.append(state.criticality)
        allowed = (
            self.rom.error_share * abs(state.value_scale) / 4 ** len(self.progress)
        )  # κ Tol², with Tol halved each time

        def is_inaccurate(inner: State) -> bool:
            """ROM.R. The secant along the way so far turns the squared criticality into a decrease still to come."""
            way = inner.here.point - state.here.point
            curvature = (inner.here.derivative - state.here.derivative)(way) / space.norm(way) ** 2
            errors.append(reducer.error_at(inner.here))
            to_come = inner.criticality**2 / curvature if curvature > 0 else inf
            return errors[-1] > min(self.rom.error_ratio * to_come, allowed)

        precondition = self.quadratic(state.here, reduced.start.hessian).precondition
        forcing = max(0.3 / self.shortfall(state), 1e-4)
        descent = Descent(space, reduced.evaluate, precondition, forcing, state.radius, is_inaccurate)
        inner = descent.run(reduced.start, REDUCED_ITERATIONS, state.value_scale)
        self.hessian_level = self.model.level
        self.reduced_row = {**reducer.sizes, "reduced_iterations": inner.iteration, "reduced_error": errors[-1]}
        predicted = reduction(reduced.start, inner.here, state.value_noise)
        way = inner.here.point - state.here.point
        return Step(way, inner.here.derivative, predicted, descent.cg_iterations, descent.is_at_reach(inner))

    def objective_changed(self, here: Any) -> None:
        super().objective_changed(here)
        self.progress = []

    def is_reduced_step(self) -> bool:
        return bool(self.reduced_row)

    def judge(self, state: State, trial: Trial) -> Verdict:
        if not self.reduced_row or self.reducer is None:
            return super().judge(state, trial)
        self.trusts_below = False
        verdict = super().judge(state, trial)
        reached = self.criticality(trial.there) if trial.there and verdict.accept else state.criticality
        if not verdict.accept and trial.there is not None:
            self.reducer.learn_from(trial.there)
        if reached > GOOD_CONTRACTION * state.criticality:
            self.reducer.tolerance = max(TIGHTENING * self.reducer.tolerance, TIGHTEST)
        # Where reduced models have served the levels below, a miss is likely a missing mode, which is now known.
        chances = 2 if self.is_trying and self.pair is not None else 1
        if len(self.progress) == chances and reached > max(PROMISING_CONTRACTION * self.progress[0], state.tolerance):
            self.is_promising = False
        if len(self.progress) < chances and not verdict.accept and trial.there is not None:
            return Verdict(False, state.radius)
        return verdict

    def row(self, state: State) -> dict[str, Any]:
        row = super().row(state)
        if self.is_asked or self.reduced_row:
            row |= dict.fromkeys(("basis", "samples", "reduced_iterations", "reduced_error"))
            row |= {"full_solves": self.context.counts["state_solves"], **(self.reduced_row if state.report else {})}
        return row

    def memory_of_run(self, state: State) -> dict[str, Any]:
        basis = {"basis_tolerance": self.reducer and self.reducer.tolerance, "progress": self.progress}
        return super().memory_of_run(state) | basis | {"has_given_up": self.given_up_on is self.model}

    def fields_of_run(self) -> dict[str, Any]:
        families = self.reducer.snapshots.as_functions() if self.reducer else []
        return {
            f"basis_{field}_{index}": mode for field, modes in enumerate(families) for index, mode in enumerate(modes)
        }

    def recall(self, save: Save) -> None:
        super().recall(save)
        memory = save.record["method"]
        self.given_up_on, self.progress = self.model if memory["has_given_up"] else None, memory["progress"]
        if memory["basis_tolerance"]:
            self.reducer = Reducer(self.model, memory["basis_tolerance"], self.rom.max_size)
            snapshots = self.reducer.snapshots
            snapshots.add_functions([save.numbered(f"basis_{field}") for field in range(len(snapshots.fields))])


def _is_worth_trying(model: Any) -> bool:
    """Numbers are served as well by their assembled Hessian, and an initial value needs a basis as large as the mesh."""
    varies = any(block.times is not None for block in model.controls.blocks)
    return varies and model.steps >= FEWEST_SNAPSHOTS and model.budget.checkpoints is None
