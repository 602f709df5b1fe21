"""Chooses the step of the chains, and the level that proposes it. Its draws are not kept."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from math import ceil
from typing import cast

import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import CHEAPER, OVERHEAD, Levels, cost_of
from pde_tr.objective.objective import Objective
from pde_tr.optimize.vectors import Array, count, total
from pde_tr.solvers.spectra import has_slepc
from pde_tr.uncertainty.adequacy import FEW_UNKNOWNS, Adequacy, recentred
from pde_tr.uncertainty.approximation import Approximation
from pde_tr.uncertainty.delayed import DelayedMove
from pde_tr.uncertainty.density import Density, Visit
from pde_tr.uncertainty.laplace import Gaussian, on_level
from pde_tr.uncertainty.limited_values import bounds_of
from pde_tr.uncertainty.mixture import Mixture, WhitenedUnknowns
from pde_tr.uncertainty.moves import HamiltonianMove, IndependentMove, Move

# [tuned] of the Gaussian's draws that are effective, to do within limits, where trajectories are short
GOOD_SHARE = 0.5
WARM_UP = 32  # [tuned] steps in which a trajectory's step length settles
TRIAL = 8  # steps that tell a level's error to a quarter
LARGEST_SCATTER = 1.0  # of that error: about half of the proposals are then accepted
FORGETTING = 4  # steps of a chain, of which two thirds are accepted: 1% of their start is left


@dataclass(frozen=True)
class Tuning:
    """What a save must hold to make the same step again."""

    level: int
    step: float = 1.0
    mixture: Mixture | None = None

    def arrays(self) -> dict[str, Array]:
        mixture = astuple(self.mixture) if self.mixture else ()
        return {"tuning": np.array([self.level, self.step])} | dict(
            zip(("shares", "means", "roots"), mixture, strict=False)
        )

    @classmethod
    def of(cls, arrays: dict[str, Array]) -> "Tuning":
        mixture = Mixture(arrays["shares"], arrays["means"], arrays["roots"]) if "shares" in arrays else None
        return cls(int(arrays["tuning"][0]), float(arrays["tuning"][1]), mixture)


class Tuner:
    def __init__(self, levels: Levels, approximation: Approximation, adequacy: Adequacy) -> None:
        self.levels, self.approximation, self.top = levels, approximation, len(levels) - 1
        model, box = approximation.model, bounds_of(approximation.model)
        self.generator, comm = approximation.generator, model.comm
        has_equalities = any(count(comm, each.lower == each.upper) for each in model.limits)
        has_equalities |= count(comm, box.lower == box.upper) > 0
        is_few = total(comm, box.lower.size) <= FEW_UNKNOWNS
        self.is_few = is_few and not has_equalities and adequacy.share < 1
        is_near = adequacy.is_gaussian or (approximation.restricted is not None and adequacy.share >= GOOD_SHARE)
        self.is_direct = not self.is_few and (has_equalities or is_near)
        """Whether the Gaussian's own draws serve. Only they can meet an equality."""
        self.is_restricted = self.is_direct and approximation.restricted is not None
        # A coarse field within its bounds would not reach all fine ones within theirs.
        has_bounds = count(comm, np.isfinite([box.lower, box.upper])) > 0
        self.may_delay = not self.is_restricted and (model.controls.are_numbers or not has_bounds)

    def _coarse_levels(self) -> Iterator[int]:
        levels, finest = self.levels, self.approximation.model
        for level in range(self.top) if self.may_delay else ():
            resolves = finest.controls.are_numbers or levels.unknowns(level) >= min(OVERHEAD, finest.dofs)
            if resolves and CHEAPER * levels.cost(level) <= levels.cost(self.top):
                yield level

    def _on(self, level: int) -> tuple[Density, Gaussian]:
        own = self.approximation
        if level == self.top:
            return Density(own.here, heeds_constraints=not self.is_restricted), Gaussian(own.on_finest, self.generator)
        if not are_levels_of_one_problem(model := cast(Objective, self.levels[level]), own.model):
            raise SolveError("it is another problem")
        point = bounds_of(model).clip(LevelPair(model, own.model).project(own.point))
        found = own.lowest if own.lowest.model is model else on_level(model, point, None, own.rtol, self.generator)
        gaussian = Gaussian(found, self.generator)
        return Density(recentred(gaussian, found.here), heeds_constraints=False), gaussian

    def _move(self, density: Density, gaussian: Gaussian, tuning: Tuning) -> Move:
        if tuning.mixture:
            return WhitenedUnknowns(density, gaussian).move(tuning.mixture)
        if self.is_restricted and (restricted := self.approximation.restricted):
            return IndependentMove.of_gaussian(density, gaussian, restricted.working.centre, restricted.samples())
        if self.is_direct:
            return IndependentMove.of_gaussian(density, gaussian, density.centre.point.array)
        return HamiltonianMove(density, gaussian, tuning.step)

    def _delayed(self, coarse: Move) -> DelayedMove:
        """It spends as much on the coarse level as on the finest, if that is of use."""
        costs = [cost_of(each.dofs, each.steps) for each in (coarse.density.centre.model, self.approximation.model)]
        steps = min(ceil(costs[1] / (costs[0] * coarse.solves)), FORGETTING)
        return DelayedMove(Density(self.approximation.here, heeds_constraints=True), coarse, steps, self.generator)

    def again(self, tuning: Tuning) -> Move:
        move = self._move(*self._on(tuning.level), tuning)
        return move if tuning.level == self.top else self._delayed(move)

    def tuned(self, shared: np.random.Generator, announce: Callable[[str], None]) -> tuple[Tuning, Move, Visit]:
        """From the coarsest level whose error hardly varies over the posterior."""
        tuning = None
        for level in self._coarse_levels():
            if not has_slepc():
                announce("No coarse level proposes the steps, since slepc4py is not installed.")
                break
            with suppress(SolveError, ProblemError):  # a level may be too coarse to state the problem on
                tuning, coarse, below = self._warmed_up(level, tuning, shared)
                move, errors = self._delayed(coarse), list[float]()
                while len(errors) < TRIAL and (len(errors) < 2 or np.ptp(errors) < TRIAL * LARGEST_SCATTER):
                    visit = move.lifted(below := coarse(below, shared))
                    errors.append(min(move.error(visit), 1e100))
                scatter = np.std(errors, ddof=1)
                announce(
                    f"On {coarse.density.centre.model.dofs} unknowns the objective's error varies by {scatter:.2g}."
                )
                if scatter <= LARGEST_SCATTER and move.density.is_allowed(visit):
                    return tuning, move, visit
        return self._warmed_up(self.top, tuning, shared)

    def _warmed_up(self, level: int, earlier: Tuning | None, shared: np.random.Generator) -> tuple[Tuning, Move, Visit]:
        density, gaussian = self._on(level)
        mixture = WhitenedUnknowns(density, gaussian).fitted(shared) if self.is_few else None
        tuning = Tuning(level, earlier.step if earlier else 1.0, mixture)
        move, visit = self._move(density, gaussian, tuning), self._start(density, level)
        if isinstance(move, HamiltonianMove):
            visit = move.tuned(visit, shared, range(WARM_UP - TRIAL if earlier else 0, WARM_UP))
            return replace(tuning, step=move.step), move, visit
        for _ in range(TRIAL):
            visit = move(visit, shared)
        return tuning, move, visit

    def _start(self, density: Density, level: int) -> Visit:
        """The mode may lie in a corner, or a little beyond a constraint."""
        centre, restricted = density.centre, self.approximation.restricted
        drawn = density(next(restricted.samples())) if restricted and level == self.top else None
        return drawn if drawn and drawn.solution else Visit(centre.point.array, centre.value, centre)
