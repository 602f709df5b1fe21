"""The last check of the constraints: that those without a penalty hold, and that the user's own derivatives are right."""

from collections.abc import Iterator

import numpy as np

from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Reviser
from pde_tr.optimize.state import Columns, State
from pde_tr.optimize.status import Ending, Status
from pde_tr.optimize.vectors import total
from pde_tr.precision import NUMERICAL_ZERO
from pde_tr.terms.constraints import NUMBER_TOLERANCE


class HeldLimits(Reviser[Solution]):
    def objection(self, state: State[Solution]) -> Ending | None:
        here = state.here.full
        here.model.check_constraints(here.point, "Where the run has ended")
        return (
            Ending(Status.infeasible, f"At this control, {missed}.")
            if (missed := ", and ".join(_missed(here)))
            else None
        )

    def columns(self, state: State[Solution]) -> Columns:
        return {"violation": state.here.violation}


def _missed(here: Solution) -> Iterator[str]:
    """By the values that the user's own forms and code give."""
    for met in here.constraints:
        if (row := met.limit.row) is not None:
            terms = np.max(total(here.point.comm, abs(row.normal) @ np.abs(here.point.array)))
            noise = NUMERICAL_ZERO * (np.abs(row.offset).max() + float(met.sizes.max()))
            if met.violations.max() > (met.limit.stated.tolerance or NUMBER_TOLERANCE * terms + noise):
                yield met.worst_place(int(met.violations.argmax()))
