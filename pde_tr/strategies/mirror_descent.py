"""Steps for a design: a density between bounds, of which only so much may be used.

Such an objective is far from quadratic, and nearly every unknown ends on a bound. A Newton step then costs many Hessian
actions and moves little, whereas mirror descent moves all unknowns at once, for one state and one adjoint.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import ClassVar

import numpy as np

from pde_tr.objective.designs import is_limited_everywhere
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.entropy import Entropy
from pde_tr.optimize.model import Step
from pde_tr.optimize.momentum import Momentum
from pde_tr.optimize.plan import Source, Try, numbered
from pde_tr.optimize.state import State, Trial, Verdict
from pde_tr.optimize.vectors import Array, Dual, total
from pde_tr.safeguards import ARMIJO, BACKTRACKS
from pde_tr.strategies.linearised import Linearised
from pde_tr.strategies.start import point_from

# [tuned] The share of the last step that is repeated. More would freeze members before they have found their places. Once they
# have, edges creep the same way for many steps.
MOMENTUM, LATE_MOMENTUM = 0.5, 0.85
# [tuned] the third derivative's share in a first step, below which Newton's model holds across the bounds
QUADRATIC = 0.01
FEW_HELD = 0.1  # [tuned] of the domain: if the bounds hold less, they do not cut Newton steps short
WINDOW = 3  # [tuned] steps over which the gain is averaged, since single gains vary widely

# Gains are shares of what the design's material is worth, which for a compliance is two or three times its value.

WORTHWHILE = 5e-5  # [tuned] of a step that costs as much as one on the finest level: with less, a coarse level is left
FORMED = 1e-2  # [tuned] of a step: with less, the members have found their places
NOTABLE, RUN = 1e-3, 10  # [tuned] an iteration goes on until it has gained this, but for no more than so many steps
ROUND = 5  # steps between two updates of a pointwise limit's multipliers, as Senhora and others take
MOVE = 0.5  # of a latent value under such a limit: the density then moves by at most their 0.15
SETTLED = 1e-6  # [tuned] of a step: the edges have then stopped moving, and Newton steps can find the last digits


@dataclass
class MirrorHistory:
    key: ClassVar[str] = "mirror"
    is_design: bool | None = None
    length: float = 1.0
    """In the latent variable, for an unknown whose slope is as steep as the material's price."""
    dofs: int = 0
    steps: int = 0
    gains: list[float] = field(default_factory=list)
    """The number of steps on the level with those unknowns, and the gains of the last."""
    worth: float = 0.0
    owed: int = 0
    """Steps before Newton's method has another turn."""
    is_newtons_turn: bool = False
    multipliers: list[float] = field(default_factory=list)
    """Those of the last step."""


class MirrorDescent(Source[Solution]):
    name = "mirror"
    memory: MirrorHistory

    def __init__(self, finest: Model) -> None:
        self.finest, self.has_rounds = finest, is_limited_everywhere(finest)
        self.memory = MirrorHistory(is_design=self.has_rounds or None)
        self.last: Momentum | None = None
        self.revision: int | None = None

    def attempt(self, state: State[Solution], try_step: Try[Solution]) -> Verdict[Solution] | None:
        if not self._is_willing(state):
            return None
        here, trials, enough = state.here, list[Trial[Solution]](), max(state.tolerance, state.milestone)
        # Where steps are dear, the run must be able to end after any of the first.
        most = RUN if state.is_coarse else min(1 + self.memory.steps // RUN, RUN)
        while (trial := self._step(replace(state, here=here), try_step)) and trial.there:
            here, trials = trial.there, [*trials, trial]
            actual = sum(each.actual for each in trials)
            if self.has_rounds:  # the multipliers' updates decide when a level is spent
                is_spent, is_over = False, len(trials) == ROUND
            else:
                is_spent = state.is_coarse and self._gain() < WORTHWHILE * here.model.dofs / self.finest.dofs
                is_notable = actual >= NOTABLE * self.memory.worth
                is_over = is_spent or len(trials) == most or is_notable or not self.memory.is_design
            if is_over or here.criticality <= enough:
                break
        if not trials:
            self.memory.is_newtons_turn = True
            return None
        vector = here.point - state.here.point
        whole = Step(vector, here.derivative, sum(each.step.predicted for each in trials))
        trial, is_design = Trial(whole, state.space.norm(vector), here, actual), bool(self.memory.is_design)
        radius = trial.length if is_design else state.radius
        return Verdict(trial, here, radius, is_spent=is_spent and is_design)

    def _is_willing(self, state: State[Solution]) -> bool:
        """Newton's method keeps its turn while it converges. A step that does not is matched by as much work of ours."""
        memory, last, dofs = self.memory, state.last, state.here.model.dofs
        memory.steps *= memory.dofs == dofs
        if memory.dofs != dofs or self.revision not in (None, state.revision):
            memory.dofs, memory.gains, memory.owed, memory.is_newtons_turn = dofs, [], 0, False
        self.revision = state.revision
        if memory.is_newtons_turn and last:
            gain = (last.reduction or 0.0) / (last.cg_iterations + 1)
            has_paid = state.criticality <= last.criticality_before / 2 or gain >= self._gain() * memory.worth
            memory.owed = 0 if last.accepted and has_paid else last.cg_iterations + 1
        is_slow = self._gain() < SETTLED or (self._gain() < NOTABLE and _share_on_bounds(state.here) < FEW_HELD)
        memory.is_newtons_turn = memory.owed <= 0 and is_slow
        return memory.is_design is not False and not memory.is_newtons_turn

    def _last(self, here: Solution) -> Momentum | None:
        return self.last if self.last and self.last.end is here.point else None

    def fields(self, state: State[Solution]) -> Mapping[str, object]:
        if (last := self._last(state.here)) is None:
            return {}
        controls, point = state.here.model.controls, state.here.point
        return {
            f"{name}_{index}": each
            for name, values in (("momentum", last.change), ("factors", last.factors))
            for index, each in enumerate(controls.to_user(point.like(values), background=False))
        }

    def resume(self, state: State[Solution], fields: Mapping[str, object]) -> State[Solution]:
        here = state.here
        if saved := [each for name in ("momentum", "factors") if (each := numbered(fields, name))]:
            momentum, *factors = (point_from(here.model, each, "the saved step").array for each in saved)
            self.last = Momentum(here.point, momentum, factors[0] if factors else np.ones(momentum.size))
        return state

    def _gain(self) -> float:
        gains = self.memory.gains
        return sum(gains) / WINDOW if len(gains) == WINDOW else inf

    def _step(self, state: State[Solution], try_step: Try[Solution]) -> Trial[Solution] | None:
        here, memory, model = state.here, self.memory, Linearised.at(state.here)
        entropy, slope = Entropy(model.feasible), model.slope_at(here)
        latent = entropy.latent(here.point.array)
        last, multipliers = self._last(here), np.array(memory.multipliers)
        if last is None or multipliers.size != model.feasible.size:
            last, multipliers = Momentum.at_rest(here.point), model.multipliers()
        is_formed, prices = self._gain() < FORMED, multipliers @ model.feasible.rows
        momentum = last.change * (LATE_MOMENTUM if is_formed and not self.has_rounds else MOMENTUM)
        scales = last.factors * _scales(here, slope, prices)
        # A penalty's slope says nothing of the values that are about to reach their limit.
        longest = MOVE / np.maximum(np.abs(slope.array + prices), np.finfo(float).tiny) if self.has_rounds else inf
        for _ in range(BACKTRACKS):
            lengths, memory.owed = np.minimum(memory.length * scales, longest), memory.owed - 1
            end, multipliers = entropy.nearest(latent + momentum - lengths * slope.array, lengths, multipliers)
            vector = here.point.like(end) - here.point
            trial = try_step(state, Step(vector, here.derivative, -here.derivative(vector), heeds_constraints=True))
            if trial.there and trial.ratio >= ARMIJO:
                change, prices = entropy.latent(trial.there.point.array) - latent, multipliers @ model.feasible.rows
                slopes = slope.array + prices, model.slope_at(trial.there).array + prices
                self.last = last.after(trial.there.point, change, slopes, is_formed or self.has_rounds)
                memory.multipliers = multipliers.tolist()
                self._learn(model, trial, float(total(vector.comm, change / scales @ vector.array)))
                return trial
            memory.length, momentum = memory.length / 2, 0 * latent
        memory.gains, memory.length, memory.owed = [0.0] * WINDOW, 1.0, 0
        if memory.is_design is None:  # the bounds are too far apart to say anything of a step's length
            memory.is_design = _share_on_bounds(here) > 0.5
        return None

    def _learn(self, model: Linearised, trial: Trial[Solution], distance: float) -> None:
        """The next length lies between this one and that of Barzilai and Borwein in the entropy's distance."""
        memory, here, there, step = self.memory, model.here, trial.there, trial.step
        assert there is not None
        slopes = model.slope_at(here)(step.vector), (slope := model.slope_at(there))(step.vector)
        curvature = slopes[1] - slopes[0]
        # What the objective would change by without the material, to first order. Unlike its value, that has no offset.
        memory.worth = float(total(slope.comm, np.abs(slope.array) @ (there.point.array - here.space.box.lower)))
        memory.length *= min(distance / (abs(curvature) * memory.length), 2.0) ** 0.5 if curvature else 2**0.5
        memory.steps += 1
        memory.gains = [*memory.gains[1 - WINDOW :], float(trial.actual / (memory.worth or trial.actual))]
        if memory.is_design is None:
            is_quadratic = abs(there.objective - here.objective - sum(slopes) / 2) <= QUADRATIC * abs(curvature)
            memory.is_design = bool(not is_quadratic or _share_on_bounds(there) > 0.5)


def _scales(here: Solution, derivative: Dual, prices: Array) -> Array:
    """Slopes span many orders of magnitude, so each is measured against its own size and the material's price.

    No latent value then moves by more than twice the step's length, as in the method of optimality criteria.
    """
    comm, widths, slope = here.space.comm, here.space.widths, np.abs(derivative.array)
    volumes = here.model.controls.l2.diagonal * (widths > 0)
    price = total(comm, np.abs(prices) @ widths) or total(comm, slope @ widths)
    typical = price / total(comm, volumes.sum()) * here.model.controls.l2.diagonal / np.where(widths > 0, widths, 1.0)
    return np.asarray(2 / (slope + typical))


def _share_on_bounds(here: Solution) -> float:
    box, x, volumes = here.space.box, here.point.array, here.model.controls.l2.diagonal * (here.space.widths > 0)
    on_bounds, whole = total(
        here.space.comm, np.array([volumes @ ((x <= box.lower) | (x >= box.upper)), volumes.sum()])
    )
    return float(on_bounds / whole)
