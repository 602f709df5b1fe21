"""Runs the function that recorded a tape again: after the first step, so that a fault shows early, and at the end."""

from pde_tr.errors import SolveError
from pde_tr.objective.model import Solution
from pde_tr.optimize.differences import LONGEST, probe_step
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.state import State
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import Primal, count


class ScriptCheck(Reviser[Solution]):
    def __init__(self) -> None:
        self.tried_at: Primal | None = None
        self.has_agreed, self.failure = False, ""

    def _check(self, here: Solution, point: Primal) -> None:
        if point is not self.tried_at:
            self.tried_at = point
            try:
                here.model.check_script(point)
                self.has_agreed = True
            except SolveError as error:  # its solvers start cold, where ours have had a guess
                self.failure = str(error)

    def revise(self, state: State[Solution]) -> None:
        if self.tried_at is None and state.last and state.last.accepted:
            self._check(state.here.full, state.here.full.point)

    def objection(self, state: State[Solution]) -> Ending | None:
        here = state.here.full
        if count(here.point.comm, here.point.array != here.model.controls.unclipped_start.array):
            self._check(here, here.point)
        if not self.has_agreed:  # at the recorded control, every tape is its script
            self._check(here, here.point + probe_step(here.model.controls.space, here.point, LONGEST**2))
        if self.has_agreed:
            return None
        return Ending(
            Status.stalled,
            f"The tape cannot be confirmed, since the problem function fails at this control: {self.failure}. Give its "
            "solver a better first guess or a line search.",
        )
