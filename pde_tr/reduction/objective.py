"""The reduced objective: each experiment that has a reduced model is replaced by it, and every other term stays as it is."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.levels.levels import FormSolution, forms_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.options import ROM
from pde_tr.reduction.reducer import Reducer
from pde_tr.reduction.stages import NotReducible

# [tuned] for a greedy enrichment: each costs a reduced solve, and together they cost less than the full one
CANDIDATES = 8


class ReducedPoint:
    """Its `parts` are the experiments' reduced solutions, or else their full ones."""

    def __init__(self, model: Model, point: Primal, parts: Sequence[Any]) -> None:
        self.model, self.point, self.parts, self.total = model, point, parts, model.sum_of(point, parts, model.own)

    @property
    def value(self) -> float:
        return self.total.value

    @cached_property
    def derivative(self) -> Dual:
        return self.total.derivative

    def hessian(self, direction: Primal) -> Dual:
        return self.total.hessian(direction)

    def nearby(self, point: Primal) -> "ReducedPoint":
        inner = self.model.for_experiments(point)
        return ReducedPoint(self.model, point, self.model.each(lambda: [part.nearby(inner) for part in self.parts]))


class Reduction:
    """Keeps the reduced objective of one level up to date with the full solves there."""

    def __init__(self, model: Model, options: ROM, earlier: "Reduction | None" = None) -> None:
        """An `earlier` one on the same mesh hands on its modes, which another time grid leaves as good as they were."""
        self.model = model
        self.reducers: dict[int, Reducer] = {}
        """By the index of their experiment."""
        self.reasons: dict[int, str] = {}
        """Why this member's other experiments have none."""
        self.kept_full: dict[int, str] = {}
        """The same for all members."""
        for index, experiment in zip(model.indices, forms_of(model), strict=True):
            try:
                self.reducers[index] = Reducer(experiment, options)
            except NotReducible as reason:
                self.reasons[index] = str(reason)
        for index, reducer in earlier.reducers.items() if earlier else ():
            if index in self.reducers:
                self.reducers[index].snapshots.fields = reducer.snapshots.fields
        self.latest: tuple[Solution, ReducedPoint] | None = None

    def _with_reducers(self, items: Sequence[Any]) -> list[tuple[Reducer | None, Any]]:
        return list(zip(map(self.reducers.get, self.model.indices), items, strict=True))

    def learn_from(self, rejected: Solution) -> None:
        def learn() -> None:
            for reducer, part in self._with_reducers(rejected.experiments):
                if reducer:
                    reducer.learn_from(part)

        self.latest = None
        self.model.each(learn)

    def about(self, here: Solution, tolerance: float) -> ReducedPoint:
        """The reduced objective at its centre. Raises `NotReducible` if no experiment is left that has a reduced model."""
        if self.latest is None or self.latest[0] is not here:
            model, self.latest, _ = self.model, None, here.derivative
            pairs = zip(model.indices, cast(Sequence[FormSolution], here.experiments), strict=True)
            parts = model.each(lambda: [self._about(index, part, tolerance) for index, part in pairs])
            reasons = model.joined(lambda: [self.reasons.get(index) for index in model.indices])
            if all(reasons):
                raise NotReducible(reasons[0])
            self.kept_full = {index: reason for index, reason in enumerate(reasons) if reason}
            self.latest = here, ReducedPoint(model, here.point, parts)
        return self.latest[1]

    def _about(self, index: int, here: FormSolution, tolerance: float) -> object:
        if index in self.reducers:
            try:
                return self.reducers[index].about(here, tolerance).start
            except NotReducible as reason:
                self.reasons[index] = str(reason)
                del self.reducers[index]
        return here

    def error_at(self, found: ReducedPoint) -> float:
        pairs = self._with_reducers(found.parts)
        return sum(self.model.joined(lambda: [reducer.error_at(part) if reducer else 0.0 for reducer, part in pairs]))

    def worst_within(self, space: Space, step: Primal) -> tuple[float, Primal]:
        """The largest estimated error among controls as far from the centre as the step goes, and that control.

        They lie along the step, and along random directions as the state feels them.
        """
        assert self.latest is not None
        (centre, start), generator = self.latest, np.random.default_rng(space.comm.rank)
        found, directions = [(0.0, centre.point)], [step]
        for _ in range(CANDIDATES):
            noise = step.like(generator.normal(size=step.array.size))
            directions.append(space.riesz(start.hessian(noise) - centre.regulariser.action(noise)))
        for direction in filter(space.norm, directions):
            point = space.clip(centre.point + space.norm(step) / space.norm(direction) * direction)
            with suppress(SolveError):
                found.append((self.error_at(start.nearby(point)), point))
        return max(found, key=lambda each: each[0])

    @property
    def sizes(self) -> dict[str, int]:
        """Of all reduced models together."""
        ours = [self.reducers[index].sizes if index in self.reducers else {} for index in self.model.indices]
        sizes = self.model.joined(lambda: ours)
        return {key: sum(each.get(key, 0) for each in sizes) for key in ("basis", "samples")}
