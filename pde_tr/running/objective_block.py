"""A `Problem` as one thin block on a pyadjoint tape."""

from collections.abc import Sequence
from typing import cast

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context, private_tape
from pde_tr.levels.levels import objective_of
from pde_tr.objective.model import Solution
from pde_tr.objective.objective import Objective
from pde_tr.optimize.vectors import Dual, Primal, count
from pde_tr.problem.experiments import experiments_of
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import L1, objective_terms
from pde_tr.problem.types import Taped
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.shapes.model import ShapeModel


class ObjectiveBlock(pyadjoint.Block):
    """From the controls to the objective. It keeps its solution, so a Hessian action is always the current point's."""

    def __init__(self, model: Objective | ShapeModel, controls: Sequence[fd.Function]) -> None:
        super().__init__()
        self.model, self.controls = model, model.controls
        self.solution: Solution | None = None
        for control in controls:
            self.add_dependency(control)

    def _vector(self, functions: Sequence[fd.Function]) -> Primal:
        spatial = [block.spatial for block in self.controls.blocks for _ in range(block.nodes)]
        pairs = zip(spatial, functions, strict=True)
        return self.controls.primal([np.zeros(b.size) if each is None else b.from_user(each) for b, each in pairs])

    def _cofunctions(self, dual: Dual) -> list[Taped]:
        return [each for block, part in self.controls.split(dual) for each in block.to_tape(part, dual=True)]

    def solve(self, inputs: Sequence[Taped]) -> Solution:
        point = self._vector(inputs)
        if self.solution is None or count(point.comm, point.array != self.solution.point.array):
            found = self.model.evaluate(point, self.solution.guess if self.solution else None)
            self.solution = cast(Solution, found.smooth())
        assert self.solution is not None
        return self.solution

    def recompute_component(
        self, inputs: Sequence[Taped], block_variable: BlockVariable, idx: int, prepared: object
    ) -> AdjFloat:
        if self.model.notice_new_data():
            self.solution = None
        return AdjFloat(self.solve(inputs).value)

    def evaluate_tlm_component(
        self,
        inputs: Sequence[Taped],
        tlm_inputs: Sequence[Taped],
        block_variable: BlockVariable,
        idx: int,
        prepared: Sequence[Taped] = (),
    ) -> Taped:
        return AdjFloat(self.solve(inputs).derivative(self._vector(tlm_inputs)))

    def prepare_evaluate_adj(
        self, inputs: Sequence[Taped], adj_inputs: Sequence[AdjFloat], relevant_dependencies: object
    ) -> list[Taped]:
        return self._cofunctions(float(adj_inputs[0]) * self.solve(inputs).derivative)

    def evaluate_adj_component(
        self,
        inputs: Sequence[Taped],
        adj_inputs: Sequence[AdjFloat],
        block_variable: BlockVariable,
        idx: int,
        prepared: Sequence[Taped] = (),
    ) -> Taped:
        return prepared[idx]

    def prepare_evaluate_hessian(
        self,
        inputs: Sequence[Taped],
        hessian_inputs: Sequence[AdjFloat],
        adj_inputs: Sequence[AdjFloat],
        relevant_dependencies: object,
    ) -> list[Taped]:
        solution = self.solve(inputs)
        direction = self._vector([each.tlm_value for each in self.get_dependencies()])
        weight = 1.0 if adj_inputs[0] is None else float(adj_inputs[0])  # None: no gradient has been asked for yet
        return self._cofunctions(
            weight * solution.hessian(direction, EXACT_SOLVE) + float(hessian_inputs[0]) * solution.derivative
        )

    def evaluate_hessian_component(
        self,
        inputs: Sequence[Taped],
        hessian_inputs: Sequence[AdjFloat],
        adj_inputs: Sequence[AdjFloat],
        block_variable: BlockVariable,
        idx: int,
        relevant_dependencies: object,
        prepared: Sequence[Taped] = (),
    ) -> Taped:
        return prepared[idx]


def reduced_functional(problem: Problem | Sequence[Problem]) -> pyadjoint.ReducedFunctional:
    """The problem as a pyadjoint `ReducedFunctional` on a tape of its own, for `taylor_test`, ROL or TAO.

    Bounds and constraints are not part of it. Nodes outside a control's `measure` keep their values, with no derivative.
    A control that varies in time becomes one pyadjoint `Control` for each node of the time grid.

    Args:
        problem: A `Problem`, or a list of them that share their control.
    """
    if (stated := experiments_of(problem)) is None:
        cure = "Call it first: reduced_functional(problem(mesh))." if callable(problem) else "Give a tr.Problem."
        raise ProblemError(f"reduced_functional was given a {type(problem).__name__}. {cure}")
    terms = objective_terms(*stated.problems)
    if any(isinstance(term, L1) for term in terms):
        raise ProblemError(
            "an L1 term has no derivative at zero, which a tape would need. Use tr.minimize, or leave it out."
        )
    with private_tape(annotate=False):
        model = objective_of(problem, Context(accuracy=EXACT_SOLVE))
        controls = model.controls
        functions = [each for block, part in controls.split(controls.unclipped_start) for each in block.to_tape(part)]
        riesz_maps = [each for block in controls.blocks for each in block.riesz_maps()]
        with private_tape(annotate=True) as tape:
            handles = [pyadjoint.Control(f, riesz_map=r) for f, r in zip(functions, riesz_maps, strict=True)]
            block = ObjectiveBlock(model, functions)
            tape.add_block(block)
            with pyadjoint.stop_annotating():
                value = AdjFloat(block.solve(functions).value)
            block.add_output(value.create_block_variable())
    return pyadjoint.ReducedFunctional(value, handles if controls.listed or len(handles) > 1 else handles[0], tape=tape)
