"""The one adjoint sweep: the transpose of a step, for first and second derivatives, of one number or of many.

With the Lagrangian L = J + F(z), each stage's multiplier z makes L stationary in the free unknowns of its slot. What is
left of that derivative on the fixed ones is the boundary's reaction, through which a control in a boundary value acts.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import NamedTuple, Protocol, cast

import numpy as np

from pde_tr.equations.stage_controls import ControlSum
from pde_tr.equations.stages import Sample, Slots, Stage, TimeStep, Weights, scaled, spread
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add
from pde_tr.operators.boundary import Boundary
from pde_tr.operators.operator import Partials
from pde_tr.optimize.vectors import Array
from pde_tr.terms.formulation import Formulation

Multipliers = dict[int, tuple[Array, Array | None]]
"""By slot: the stage's adjoint, and the boundary's reaction if a control acts through it."""
Solve = Callable[[Stage, Array], Array]
"""The multiplier that makes up for a derivative by the loaded stage's own slot."""
Terms = Callable[[Stage], Sequence[Sample]]
"""The parts of the number that is differentiated."""
own_terms: Terms = attrgetter("terms")


class _FirstOrder(NamedTuple):
    gradient: Partials


def sample_with(gradient: Partials) -> Sample:
    """Of a number that is known only by its partial derivatives."""
    return Sample(0, _FirstOrder(gradient), 1.0)


class Summand(Protocol):
    """A part of the residual, at the variables' present values and changes. `None` stands for zero."""

    def residual(self) -> Array | None: ...

    def change(self) -> Array | None: ...

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        """Of the residual's product with the multiplier."""

    def hessians(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        """The changes of `gradients`."""


class Sweep:
    """As it stands, this serves an equation whose one stage the forms already see."""

    def __init__(self, forms: Formulation, boundary: Boundary, parts: list[Summand]) -> None:
        self.forms, self.boundary, self.parts = forms, boundary, parts
        self.zero = np.zeros(forms.state.value.size)

    def load(self, stage: Stage, slots: Slots, changes: Slots | None = None) -> None:
        """Let the forms see the stage."""

    def at_boundary(self, stage: Stage, changes: bool = False) -> AbstractContextManager[None]:
        """At the time whose Dirichlet values the stage's own slot takes."""
        return nullcontext()

    def gradients(self, variables: Sequence[Variable], multiplier: Array) -> Weights:
        return list(map(add, *[part.gradients(variables, multiplier) for part in self.parts]))

    def through_boundary(self, reaction: Array) -> Weights:
        return [self.boundary.adjoint(control, reaction) for control in self.forms.controls]

    def through_nullspace(self, multiplier: Array, source: Array) -> Array | None:
        """What a moving nullspace adds to the derivative by the shape."""
        return None

    def add_rest(
        self, stage: Stage, source: Array, multiplier: Array, adjoint: Array | None, total: ControlSum
    ) -> None:
        """What the stage adds to the controls' derivative beside the `gradients` and the boundary's reaction."""
        if (moving := self.through_nullspace(multiplier, source)) is not None:
            total.add(stage, [moving if each is self.forms.shape else None for each in self.forms.controls])

    def sampled(self, terms: Sequence[Sample], derivative: str, variables: Sequence[Variable]) -> Weights:
        """Their `gradient`, `hessian` or `gauss_newton`, at the loaded stage."""
        sums: Weights = [None] * len(variables)
        for sample in terms:
            if sample.load_data:
                sample.load_data()
            for index, part in enumerate(map(getattr(sample.term, derivative), variables)):
                if part is not None:
                    sums[index] = add(sums[index], scaled(sample.weight, part))
        return sums

    def curvature(self, stage: Stage, terms: Sequence[Sample], adjoints: Multipliers, total: ControlSum) -> Weights:
        """The change of the Lagrangian's derivative by each variable, at fixed adjoints. The boundary's goes to `total`."""
        variables, (adjoint, reaction) = self.forms.variables, adjoints.get(stage.slot, (None, None))
        sources = self.sampled(terms, "hessian", variables)
        if adjoint is not None:
            sources = list(map(add, sources, *[part.hessians(variables, adjoint) for part in self.parts]))
        if reaction is not None:
            with self.at_boundary(stage, changes=True):
                parts = [self.boundary.second_adjoint(control, reaction) for control in self.forms.controls]
            total.add(stage.ahead or stage, parts)
        return sources

    def retreat(
        self,
        step: TimeStep,
        slots: Slots,
        weights: Sequence[Array | None],
        total: ControlSum,
        solve: Solve,
        terms: Terms = own_terms,
        changes: Slots | None = None,
        adjoints: Multipliers | None = None,
    ) -> tuple[Weights, Multipliers]:
        """From weights on what the step hands on, to weights on its slots. The controls' share goes to `total`.

        With the slots' `changes` and the `adjoints` this is the second-order adjoint; with the first alone, that of
        Gauss and Newton.
        """
        sums: Weights = [None] * step.slot_count
        for combination, weight in zip(step.outputs, weights, strict=False):
            spread(sums, combination, weight)
        multipliers: Multipliers = {}
        for stage in reversed(step.stages):
            own, weight = terms(stage), sums[stage.slot] if stage.shift else None
            if stage.shift:
                multipliers[stage.slot] = self.zero, None
            if not own and weight is None and not (adjoints and stage.shift):
                continue
            self.load(stage, slots, changes)
            if adjoints:
                sources = self.curvature(stage, own, adjoints, total)
            else:
                sources = self.sampled(own, "gradient" if changes is None else "gauss_newton", self.forms.variables)
            if stage.shift and (source := add(weight, by_own_slot(stage, sources))) is not None:
                multiplier = solve(stage, source)
                multipliers[stage.slot] = multiplier, self.through_stage(stage, source, multiplier, sources, total)
                self.add_rest(stage, source, multiplier, adjoints[stage.slot][0] if adjoints else None, total)
            self.hand_back(stage, sources, sums, total)
        return sums, multipliers

    def through_stage(
        self, stage: Stage, source: Array, multiplier: Array, sources: Weights, total: ControlSum
    ) -> Array | None:
        """Adds what the multiplier contributes to the `sources`, and its reaction to `total`. Returns that reaction."""
        variables, held = self.forms.variables, stage.held if self.boundary.controlled else None
        first = len(self.forms.unknowns)
        read = [index for index in range(len(variables)) if index >= first or held is not None or stage.known[index]]
        gradients = self.gradients([variables[index] for index in read], multiplier)
        for index, part in zip(read, gradients, strict=True):
            sources[index] = add(sources[index], part)
        if held is None:
            return None
        reaction = scaled(held, cast(Array, add(source, by_own_slot(stage, gradients))))
        with self.at_boundary(stage):
            total.add(stage.ahead or stage, self.through_boundary(reaction))
        return reaction

    def hand_back(self, stage: Stage, sources: Weights, sums: Weights, total: ControlSum) -> None:
        """From derivatives by the stage's variables to those by the slots and the controls."""
        for combination, source in zip(stage.known, sources[: len(self.forms.unknowns)], strict=False):
            spread(sums, combination, source)
        total.add(stage, self.by_inputs(sources))

    def by_inputs(self, sources: Weights) -> Weights:
        """Of the derivatives by all variables, those by the controls and their slopes."""
        first = len(self.forms.unknowns)
        return sources[first : first + len(self.forms.inputs)]


def by_own_slot(stage: Stage, sources: Weights) -> Array | None:
    """From derivatives by the state and its rates."""
    pairs = zip(stage.shares, sources, strict=False)
    return add(*[scaled(share, part) for share, part in pairs if share is not None and part is not None])
