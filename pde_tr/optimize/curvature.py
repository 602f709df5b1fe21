"""A source of steps that has a model of the Hessian. All of them share one way from that model to a verdict."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from pde_tr.errors import SolveError
from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.choice import Candidate, Offer
from pde_tr.optimize.model import E, Quadratic, Step
from pde_tr.optimize.plan import Try
from pde_tr.optimize.radius import classical_verdict
from pde_tr.optimize.state import Columns, State, Verdict


@dataclass(frozen=True)
class Subproblem:
    model: Quadratic
    forcing: float
    """The share of the model's criticality that the step may leave."""
    columns: Columns = field(default_factory=dict)
    """What the history says of the model."""


class Curvature(Candidate[E], Protocol[E]):
    def offers(self, state: State[E], iterations: int) -> Iterable[Offer]:
        """By default, each iteration of CG costs a solve."""
        return [Offer(self.name or "", iterations)]

    def subproblem(self, state: State[E]) -> Subproblem | None:
        """`None` if its model is of no use here."""

    def completed(self, state: State[E], step: Step) -> Step | None:
        """The step to try for this solution of the subproblem. `None` leaves the iteration to the next source."""
        return step

    def learn(self, state: State[E], verdict: Verdict[E]) -> Verdict[E]:
        """From how its step has fared. It may choose another radius."""
        return verdict

    def fail(self, state: State[E], error: SolveError) -> None:
        """Its model could not be made or applied. The next source takes the iteration."""
        raise error

    def attempt(self, state: State[E], try_step: Try[E]) -> Verdict[E] | None:
        try:
            if (asked := self.subproblem(state)) is None:
                return None
            step = self.completed(state, solve_subproblem(asked.model, state.here.point, state.radius, asked.forcing))
        except SolveError as error:
            self.fail(state, error)
            return None
        if step is None:
            return None
        return self.learn(state, classical_verdict(try_step(state, step), state.radius, asked.columns))
