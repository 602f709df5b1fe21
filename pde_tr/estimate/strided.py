"""A solution on few of its time steps. The mesh's error hardly depends on the others, so it is estimated there."""

from dataclasses import replace
from typing import cast

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.estimate.errors import Request
from pde_tr.estimate.in_time import order_of_scheme
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import CHEAPER, Levels, forms_of
from pde_tr.levels.multipliers import MultiplierTransfer
from pde_tr.objective.in_time.transient import TransientSolution
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import as_list, is_list
from pde_tr.problem.time_grid import is_wave, parts_of, with_observations

FEWEST_STEPS = 12  # [tuned] which follow a smooth course to within the next constant
LARGEST_MISS = 0.05  # [tuned] of how much the state varies: the estimate is then off by about as much
GRADING = 7  # [tuned] a step is at most this many times the time so far, which keeps a layer at the start


class StridedSolution:
    def __init__(self, levels: Levels, model: Model, stride: int) -> None:
        assert model.times is not None
        times, problems = _strided(model.times, stride), [*map(_damping, as_list(model.statement))]
        for problem, own in zip(problems, parts_of(model.times, problems), strict=True):
            times = times if own is None else with_observations(problem, np.union1d(times, own[[0, -1]]), model.times)
        self.model = levels.build(problems if is_list(model.statement) else problems[0], 1, times, model.context)
        self.pair, self.nodes = LevelPair(self.model, model), np.searchsorted(model.times, times)

    def _sampled(self, vector: Primal | Dual, is_dual: bool = False) -> Array:
        """At the nodes that are kept. Unlike a projection, that leaves on a bound what was on it."""
        parts = []
        for few, (many, part) in zip(self.model.controls.blocks, self.pair.fine.controls.split(vector), strict=True):
            scale = (few.lumped / many.lumped[self.nodes])[:, None] if is_dual and many.times is not None else 1.0
            parts.append(part if many.times is None else (scale * part.reshape(many.nodes, -1)[self.nodes]).reshape(-1))
        return np.concatenate(parts)

    def solution(self, here: Solution) -> Solution | None:
        """`None` unless it is like the one on all steps."""
        model, point = self.model, here.point.like(self._sampled(here.point))
        transfers = [
            MultiplierTransfer(*each, model.context.prolongations)
            for each in zip(model.limits, here.model.limits, strict=True)
        ]
        penalties = [each.gather(met, frozen=True) for each, met in zip(transfers, here.constraints, strict=True)]
        try:
            found = model.evaluate(point, None, penalties)
        except SolveError:
            return None
        pairs = zip(*(cast(list[TransientSolution], each.experiments) for each in (found, here)), strict=True)
        are_alike = model.joined(lambda: [not one.model.steps or self._is_like(one, other) for one, other in pairs])
        return found if all(are_alike) else None

    def _is_like(self, found: TransientSolution, here: TransientSolution) -> bool:
        states, nodes = list(here.states()), np.searchsorted(here.model.times, found.model.times)
        lengths, theirs = found.model.state.value.lengths, [states[node] for node in nodes[1:]]
        mean = np.mean(theirs, axis=0)
        misses = sum(lengths(ours - each) ** 2 for ours, each in zip(list(found.states())[1:], theirs, strict=True))
        spread = sum(lengths(each - mean) ** 2 + (1e-6 * lengths(each)) ** 2 for each in [states[0], *theirs])
        return bool(np.all(misses <= LARGEST_MISS**2 * spread))

    def request(self, request: Request, found: Solution) -> Request:
        def hessian() -> Hessian:
            assert request.hessian is not None
            whole = request.hessian()
            return lambda direction: self.pair.restrict(whole(self.pair.prolong(direction)))

        derivative = request.here.derivative + request.shift if request.shift else request.here.derivative
        shift = derivative.like(self._sampled(derivative, is_dual=True)) - found.derivative
        return replace(request, here=found, hessian=request.hessian and hessian, shift=shift)


def _damping(problem: Problem) -> Problem:
    """Long steps must damp the stiff modes, which not every scheme does."""
    is_kept = problem.time is None or order_of_scheme(problem) == 1
    return problem if is_kept else replace(problem, time=replace(problem.time, scheme="sdirk2"))


def strides(model: Model) -> list[int]:
    """Those worth trying, from the longest. Powers of two keep the lengths of the steps, and so the factors, few."""
    if any(map(is_wave, as_list(model.statement))):  # long steps would damp or delay what the mesh resolves worst
        return []
    keeps_states = all(model.joined(lambda: [each.keeps_states for each in forms_of(model)]))
    most = int(np.log2(max((model.steps or 0) / FEWEST_STEPS, 1))) if keeps_states else 0
    return [2**power for power in range(most, 0, -1) if 2**power >= CHEAPER]


def _strided(times: Array, stride: int) -> Array:
    kept = [0, min(2, len(times) - 1)]
    while (last := kept[-1]) < len(times) - 1:
        within = int(np.searchsorted(times, times[last] + GRADING * (times[last] - times[0]), "right")) - 1
        kept.append(min(max(within, last + 1), last - last % stride + stride, len(times) - 1))
    return times[kept]
