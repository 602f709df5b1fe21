"""A model with `L1` terms. Its values include them, and its derivatives are those of the smooth model within."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

from pde_tr.models.constraints import Penalty
from pde_tr.models.l1_terms import L1Terms
from pde_tr.models.model import Guess, Model, Solution
from pde_tr.models.regulariser import Regulariser
from pde_tr.models.summed import SummedModel
from pde_tr.problem.statement import L1, Statement, as_list
from pde_tr.trust_region.model import EXACT_ACTION
from pde_tr.trust_region.space import Metric
from pde_tr.trust_region.vectors import Array, Dual, Primal


def with_l1(model: Model, problems: Sequence[Statement]) -> Model:
    """`model` stands for the sum of the `problems`, and its solutions' `terms` run through theirs in order."""
    terms = (term for each in problems for term in (*as_list(each.objective), *as_list(each.final_objective)))
    if not any(isinstance(term, L1) for term in terms):
        return model
    return NonsmoothModel(model, L1Terms(model.controls, problems))


class NonsmoothModel(Model):
    def __init__(self, inner: Model, l1: L1Terms) -> None:
        self.inner, self.l1, self.context, self.controls = inner, l1, inner.context, inner.controls
        self.mesh, self.level, self.dofs = inner.mesh, inner.level, inner.dofs
        self.steps, self.times, self.limits = inner.steps, inner.times, inner.limits
        self.state_space, self.is_derived, self.has_levels = inner.state_space, inner.is_derived, inner.has_levels
        self.controls.restrict(l1=l1.nonsmooth())

    @property
    def parts(self) -> Sequence[Model]:
        """The experiments of a sum, whose guesses move between levels one by one."""
        return cast(SummedModel, self.inner).parts

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> Solution:
        return NonsmoothSolution(self, self.inner.evaluate(point, guess, penalties, looseness))

    def linearised(self, point: Primal, penalties: Sequence[Penalty], above: Solution) -> Solution:
        return NonsmoothSolution(self, self.inner.linearised(point, penalties, cast(NonsmoothSolution, above).inner))

    def guess_from(self, state: object) -> Guess | None:
        return self.inner.guess_from(state)

    def noise(self) -> float:
        return self.inner.noise()

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        return self.inner.blame(cast(NonsmoothSolution, here).inner, step, defect)

    def close(self) -> None:
        self.inner.close()


class NonsmoothSolution(Solution):
    model: NonsmoothModel
    point: Primal
    terms: list[float]
    value: float

    def __init__(self, model: NonsmoothModel, inner: Solution) -> None:
        self.model, self.inner, self.point = model, inner, inner.point
        self.constraints, self.looseness = inner.constraints, inner.looseness
        values = model.l1.values(inner.point)
        self.value = inner.value + float(values.sum())
        self.terms = [float(term + each) for term, each in zip(inner.terms, values, strict=False)]

    def smooth(self) -> Solution:
        return self.inner

    @property
    def guess(self) -> Guess:
        return self.inner.guess

    @property
    def derivative(self) -> Dual:
        return self.inner.derivative

    def hessian(self, direction: Primal, accuracy: float = EXACT_ACTION) -> Dual:
        return self.inner.hessian(direction, accuracy)

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        return self.inner.hessian_matrix(basis)

    def under(self, penalties: Sequence[Penalty]) -> Solution:
        return NonsmoothSolution(self.model, self.inner.under(penalties))

    def user_state(self) -> object:
        return self.inner.user_state()

    def imbalance(self) -> float:
        return self.inner.imbalance()

    @cached_property
    def regulariser(self) -> Regulariser:
        return self.inner.regulariser

    def stiff_metrics(self) -> dict[int, Metric]:
        return self.inner.stiff_metrics()
