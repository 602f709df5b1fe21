"""The stopping test: the criticality against a reference that depends neither on units nor on how steep the start was."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.optimize.balance import TOO_STEEP, balancing_weights
from pde_tr.optimize.model import E, Evaluation, Hessian
from pde_tr.optimize.plan import Goal
from pde_tr.optimize.probes import Probe, own_hessian
from pde_tr.optimize.radius import POOR
from pde_tr.optimize.roundoff import is_tiny, leaves_zero, noise_floor
from pde_tr.optimize.state import MOST_IDLE, Criterion, State, Trial
from pde_tr.optimize.vectors import Array, Dual, Primal, total
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.safeguards import DEFAULT_RTOL

SMALLEST_SIZE = BACKWARD_ERROR / DEFAULT_RTOL  # of the start: the usual tolerance is then above the start's round-off
REST = 10  # [tuned] iterations between two measurements of round-off, each of which takes about as many solves


class Criticality(Goal[E]):
    """The reference is the criticality at the start; or, if that is far less, what the quadratic model about the
    optimum gives for a start no further away than the control is large."""

    def __init__(
        self, rtol: float, gtol: float, probe: Probe = own_hessian, cheap: Callable[[E], Hessian] | None = None
    ) -> None:
        """`cheap` is a Hessian that the method has at hand, to spare the `probe`."""
        self.rtol, self.gtol, self.probe, self.cheap = rtol, gtol, probe, cheap
        self.measured_at: tuple[int, float] = 0, -inf
        self.checked_at: Primal | None = None

    def open(self, here: E, radius: float | None = None) -> State[E]:
        criterion = Criterion(self.rtol, self.gtol, here.criticality, abs(here.value))
        return State(here, self._balanced(criterion, here, here.slope), here.point, radius or inf)

    def is_met(self, state: State[E]) -> bool:
        return state.is_done and not (state.is_coarse or state.here.looseness or _rests_on_doubt(state))

    def assess(self, state: State[E]) -> State[E]:
        if not state.criterion.reference and state.criticality:  # only constraints have given the objective a slope
            return replace(state, criterion=self.open(state.here).criterion)
        if _rests_on_doubt(state) and (state.shortfall <= 1 or self._is_at_new_milestone(state)):
            return self._checked(state)
        return self._with_round_off(state) if self._may_be_round_off(state) else state

    def reconsider(self, state: State[E], trial: Trial[E]) -> State[E] | None:
        here, step = state.here, trial.step.vector
        if self._since_measured(state) < REST or here.looseness or not is_tiny(here.space, here.point, step):
            return None
        # From zero, no step is tiny but for its units. One that changes the value is shortened until that is as foretold.
        if leaves_zero(here.space, here.point, step) and abs(trial.actual) > state.value_noise:
            return None if abs(trial.ratio - 1) < POOR else replace(state, radius=trial.length / 4, idle=state.idle + 1)
        return measured if (measured := self._with_round_off(state)) is not state else None

    def _balanced(self, criterion: Criterion, here: E, slope: Dual) -> Criterion:
        if len(here.space.groups) == 1 or not here.criticality:
            return criterion
        try:
            weights = balancing_weights(here, partial(self._action, here, here))
        except SolveError:
            weights = balancing_weights(here, None)
        reference = here.space.balanced(weights).dual_norm(slope) if weights else 0.0
        return replace(criterion, weights=weights, balanced_reference=reference)

    def _is_at_new_milestone(self, state: State[E]) -> bool:
        """Penalties are tuned to the reference, so it is checked on the way whenever the control has become another."""
        point, space, before = state.here.point, state.here.space, self.checked_at or state.origin
        is_comparable = all(space.comm.allgather(before.array.size == point.array.size))
        is_reached = state.last is not None and state.criticality <= state.milestone
        return is_reached and is_comparable and space.norm(point - before) > 2 * space.norm(point)

    def _checked(self, state: State[E]) -> State[E]:
        here, criterion, self.checked_at = state.here, state.criterion, state.here.point
        back = _way_back(here, state.origin)
        is_open = (here.criticality or not state.is_feasible) and not _has_fallen_steadily(state)
        mild = self._slope_at(here, back) if is_open else None
        pairs = [(here.space, criterion.reference), (state.space, criterion.balanced_reference)]
        if mild is None or not any(
            reference > TOO_STEEP * space.dual_norm(mild) > 0
            for space, reference in pairs[: 1 + bool(criterion.weights)]
        ):
            return replace(state, criterion=replace(criterion, is_doubted=state.shortfall > 1))
        reference = min(criterion.reference, here.space.dual_norm(mild))
        scale = min(criterion.value_scale, max(abs(here.value), abs(mild(back)) / 2))
        lowered = replace(criterion, reference=reference, value_scale=scale, round_off=0.0, discretisation=0.0)
        lowered = self._balanced(lowered, here, mild)
        radius = state.radius if lowered.weights == criterion.weights else inf
        state = replace(state, criterion=lowered, radius=radius, idle=0)
        return replace(state, criterion=replace(lowered, is_doubted=state.shortfall > 1))

    def _slope_at(self, here: E, back: Primal) -> Dual | None:
        """By the objective's quadratic model; or its slope here, which constraints may balance, if that is more."""
        space = here.space
        if not space.norm(back):
            return None
        bare = here.unpenalised()
        try:
            action = self._action(here, bare, back)
        except SolveError:
            return None
        free = space.free(here.point, here.derivative)
        return max((bare.derivative + action).only(free), bare.derivative.only(free), key=space.dual_norm)

    def _action(self, here: E, bare: Evaluation, direction: Primal) -> Dual:
        if self.cheap and bare is here:
            with suppress(SolveError):
                return self.cheap(here)(direction)
        return self.probe(bare)(direction)

    def _may_be_round_off(self, state: State[E]) -> bool:
        if state.shortfall <= 1 or state.here.looseness:
            return False
        return state.is_at_rest and self._since_measured(state) >= (1 if state.idle >= MOST_IDLE else REST)

    def _since_measured(self, state: State[E]) -> float:
        return state.iteration - self.measured_at[1] if state.revision == self.measured_at[0] else inf

    def _with_round_off(self, state: State[E]) -> State[E]:
        self.measured_at = state.revision, state.iteration
        floor = noise_floor(state.here, state.origin)
        return replace(state, criterion=replace(state.criterion, round_off=floor)) if floor > state.tolerance else state


def _rests_on_doubt(state: State[E]) -> bool:
    """What is left to gain is judged without the reference."""
    return state.criterion.is_doubted and not state.criterion.sufficient


def _has_fallen_steadily(state: State[E]) -> bool:
    """Whether the start was near, and the mean slope on the way was about its own. That needs no Hessian to see."""
    here, criterion = state.here, state.criterion
    # A nonsmooth term is as steep all the way, and yet says nothing of the slopes that are left at its kinks.
    if criterion.weights or not here.space.feasible.is_box or here.unpenalised() is not here:
        return False
    distance, fall = here.space.norm(state.origin - here.point), abs(criterion.value_scale - abs(here.value))
    return distance <= 2 * here.space.norm(here.point) and TOO_STEEP * fall >= criterion.reference * distance


def _way_back(here: Evaluation, origin: Primal) -> Primal:
    """Towards the start, but each control by no more than its own size. From a far start, a field's offset is no size."""
    back, space, shares = origin - here.point, here.space, []
    for distance, size, varied in zip(space.norms(back), space.norms(here.point), _variations(here), strict=True):
        reach = min(size, max(TOO_STEEP * varied, size / TOO_STEEP**2)) if distance > 2 * size else size
        shares.append(max(reach / distance, SMALLEST_SIZE) if distance > size else 1.0)
    return back.like(here.space.spread(shares) * back.array)


def _variations(here: Evaluation) -> Array:
    """How far each control is from a constant. Of a single number that cannot be told."""
    space, values = here.space, here.point.array
    labels = space.spread(list(range(groups := len(space.groups)))).astype(int)
    sums, sizes = total(
        space.comm, np.array([np.bincount(labels, each, groups) for each in (values, None)], dtype=float)
    )
    varied = np.array(space.norms(here.point.like(values - (sums / np.maximum(sizes, 1))[labels])))
    return np.where(sizes > 1, varied, inf)
