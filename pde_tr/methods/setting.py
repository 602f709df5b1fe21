"""What every method is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pde_tr.levels.levels import Levels
from pde_tr.objective.model import Solution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.probes import Probe, own_hessian
from pde_tr.optimize.state import State
from pde_tr.problem.options import Stopping
from pde_tr.strategies.start import Start


@dataclass(frozen=True)
class Setting:
    levels: Levels
    stopping: Stopping
    start: Start
    probe: Probe = own_hessian

    def goal(self, cheap: Callable[[Solution], Hessian] | None = None) -> Criticality[Solution]:
        return Criticality(self.stopping.rtol, self.stopping.gtol, self.probe, cheap)

    def on_finest(self, goal: Criticality[Solution], radius: float | None = None) -> Callable[[], State[Solution]]:
        return partial(self.start.state, self.levels.finest, goal, radius)
