"""The rule of `auto`: each step comes from the model that is predicted to finish the level for the least work.

Work is counted in solves on the current level, and gain in digits of the criticality. So all ranks and all runs agree.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf, log10
from typing import ClassVar, Protocol

from pde_tr.errors import SolveError
from pde_tr.optimize.model import E
from pde_tr.optimize.plan import Part, Source, Try
from pde_tr.optimize.radius import LOOSEST_FORCING
from pde_tr.optimize.state import State, Verdict
from pde_tr.precision import EPSILON
from pde_tr.safeguards import PATIENCE


@dataclass(frozen=True)
class Offer:
    """What a step would cost and gain, before any has been taken on this level."""

    name: str
    """Under which its steps are recorded and saved."""
    work: float
    """Beside the state and the adjoint at its end."""
    gain: float = -log10(LOOSEST_FORCING)
    """By default, what CG is asked for."""
    set_up: float = 0.0
    """The work that is needed once, before the first step."""
    rivals: float = 0.0
    """The least work for a digit by any offer with lower `rivals`, which does not know how hard the problem is."""


class Candidate(Source[E], Protocol[E]):
    work_elsewhere: float = 0.0
    """What its steps so far have cost beyond the solves that this level has counted."""

    def offers(self, state: State[E], iterations: int) -> Iterable[Offer]:
        """One for each way in which it applies here. Plain CG needs about so many `iterations` for a step."""

    def set_up(self, state: State[E], offer: Offer) -> None:
        """The next attempt is for this offer."""
        return


@dataclass
class Tally:
    gain: float
    work: float
    iterations: int


@dataclass
class Performance:
    key: ClassVar[str] = "choice"
    level: list[int] = field(default_factory=list)
    steps: dict[str, list[Tally]] = field(default_factory=dict)
    """On that level, by offer."""
    latest: str | None = None
    failed: list[str] = field(default_factory=list)
    iterations_below: int = 0

    @property
    def iterations(self) -> int:
        """The most that CG has needed. That does not grow with the mesh, so at first the level below tells."""
        return max((each.iterations for own in self.steps.values() for each in own), default=0) or self.iterations_below

    def price(self, offer: Offer) -> float:
        """The work that its latest digit has taken. What its steps have not yet gained of one is priced as offered."""
        missing, work = 1.0, 0.0
        for step in reversed(self.steps.get(offer.name, [])):
            if step.gain >= missing:
                return work + step.work * missing / step.gain
            missing, work = missing - step.gain, work + step.work
        return work + (2 + offer.work) * missing / offer.gain


class Choice(Source[E]):
    memory: Performance

    def __init__(
        self, models: Sequence[Candidate[E]], solves: Callable[[E], float], level_of: Callable[[E], list[int]]
    ) -> None:
        """`solves` counts those on a point's level so far. Of two equal offers, the earlier is taken."""
        self.models, self.solves, self.level_of, self.memory = models, solves, level_of, Performance()

    @property
    def members(self) -> Sequence[Part[E]]:
        return self.models

    def attempt(self, state: State[E], try_step: Try[E]) -> Verdict[E] | None:
        if self.memory.level != (level := self.level_of(state.here)):
            self.memory = Performance(level, iterations_below=self.memory.iterations)
        declined: list[str] = []
        while best := self._best(state, [*declined, *self.memory.failed]):
            try:
                if verdict := self._recorded(*best, state, try_step):
                    return verdict
                declined.append(best[1].name)
            except SolveError:
                self.memory.failed.append(best[1].name)
        return None

    def _best(self, state: State[E], without: list[str]) -> tuple[Candidate[E], Offer] | None:
        found = [(model, each) for model in self.models for each in model.offers(state, self.memory.iterations)]
        found = [(model, each) for model, each in found if each.name not in without]
        floor, digits = max((each.rivals for _, each in found), default=0.0), digits_left(state)

        def rank(offer: Offer) -> tuple[bool, float, float]:
            # Cheap steps that gain nothing would end the run as stalled before they had become dear.
            is_stuck, price = state.idle >= PATIENCE and offer.name == self.memory.latest, self.memory.price(offer)
            return is_stuck, offer.set_up + digits * (max(price, floor) if offer.rivals < floor else price), price

        return min(found, key=lambda each: rank(each[1]), default=None)

    def _recorded(self, model: Candidate[E], offer: Offer, state: State[E], try_step: Try[E]) -> Verdict[E] | None:
        model.set_up(state, offer)
        before = self.solves(state.here) + model.work_elsewhere
        verdict = model.attempt(state, try_step)
        tally = Tally(0.0, self.solves(state.here) + model.work_elsewhere - before, 0)
        self.memory.steps.setdefault(offer.name, []).append(tally)
        if verdict is None:
            return None
        self.memory.latest, tally.iterations = offer.name, verdict.trial.step.iterations
        if verdict.onward:
            tally.gain = _digits(state.criticality, verdict.onward.criticality)
        return replace(verdict, columns={"model": model.name, **verdict.columns})


def digits_left(state: State[E]) -> float:
    """On this level. No step aims at less than one."""
    return max(_digits(state.shortfall, 1.0), 1.0)


def _digits(before: float, after: float) -> float:
    share = after / before if before else inf
    return -log10(min(max(share, EPSILON), 1 / EPSILON))
