"""The one loop on any objective, for the cheap inner problems of other methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Generic, Protocol, Self, TypeVar

from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.model import Differentiable, Evaluation, Preconditioner, Quadratic
from pde_tr.optimize.plan import Goal, Plan, Source, Try
from pde_tr.optimize.radius import classical_verdict, forcing
from pde_tr.optimize.space import Space
from pde_tr.optimize.state import Criterion, State, Verdict
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.safeguards import ACCURATE_SOLVE, PATIENCE


class Iterate(Differentiable, Protocol):
    @property
    def point(self) -> Primal: ...
    def nearby(self, point: Primal) -> Self: ...


S = TypeVar("S", bound=Iterate)


class Within(Evaluation, Generic[S]):
    """An objective in a space of the caller's choosing."""

    point: Primal
    value: float
    space: Space

    def __init__(self, inner: S, space: Space) -> None:
        self.inner, self.space, self.point, self.value = inner, space, inner.point, inner.value

    @cached_property
    def derivative(self) -> Dual:
        return self.inner.derivative

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.inner.hessian(direction)

    def nearby(self, point: Primal, looseness: float = 0.0) -> Self:
        return type(self)(self.inner.nearby(point), self.space)


@dataclass
class Descent(Source[Within[S]], Goal[Within[S]]):
    """Minimises within `reach` of the start, until the criticality has fallen by `rtol` or `is_enough` says so."""

    space: Space
    precondition: Preconditioner
    rtol: float
    reach: float = inf
    is_enough: Callable[[Within[S]], bool] = lambda here: False
    cg_iterations: int = 0

    def run(self, start: S, max_iterations: int, value_scale: float = 0.0) -> State[Within[S]]:
        here = Within(start, self.space)
        criterion = Criterion(self.rtol, 0.0, here.criticality, value_scale or abs(start.value))
        plan: Plan[Within[S]] = Plan(lambda: State(here, criterion, start.point, self.reach), [self], self)
        return Loop(plan, max_iterations).iterate(plan.begin())[0]

    def room(self, state: State[Within[S]]) -> float:
        return self.reach - self.space.norm(state.here.point - state.origin) if self.reach < inf else inf

    def is_at_reach(self, state: State[Within[S]]) -> bool:
        return self.room(state) < 0.1 * self.reach

    def is_met(self, state: State[Within[S]]) -> bool:
        if (
            state.is_done
            or self.is_at_reach(state)
            or (state.idle >= PATIENCE and state.here.point is not state.origin)
        ):
            return True
        return bool(state.last and state.last.accepted and self.is_enough(state.here))

    def attempt(self, state: State[Within[S]], try_step: Try[Within[S]]) -> Verdict[Within[S]]:
        here = state.here
        model = Quadratic(self.space, here.derivative, here.hessian, self.precondition)
        step = solve_subproblem(model, here.point, min(state.radius, self.room(state)), forcing(state))
        self.cg_iterations += step.iterations
        return classical_verdict(try_step(state, step), state.radius)
