"""The sum of a tape and of terms that contain only its controls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd

from pde_tr.controls.controls import Controls
from pde_tr.errors import raise_mistakes
from pde_tr.fem.context import Context
from pde_tr.fem.recording import descendants
from pde_tr.objective.links import Links
from pde_tr.objective.members import Members
from pde_tr.objective.model import Guess, Model
from pde_tr.objective.objective import Objective
from pde_tr.objective.of_controls import NOTHING, ControlTerms
from pde_tr.optimize.vectors import Primal
from pde_tr.problem.experiments import Experiments
from pde_tr.problem.statement import Statement
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.terms import on_other_controls, term_mistakes
from pde_tr.terms.constraints import Limit, Row
from pde_tr.terms.formulation import Formulation


class SummedTape(Objective):
    """The tape stands in the place of the one experiment."""

    is_derived = False

    def __init__(self, taped: Callable[[Context], TapedModel], terms: Sequence[Any], context: Context) -> None:
        self.context, self.members = context, Members()
        self.taped = tape = taped(context)
        self.parts, self.indices, self.counted, self.stated = [tape], [0], [True], Experiments([], listed=False)
        self.problems = []
        self.mesh, self.level, self.comm, self.dofs = tape.mesh, tape.level, tape.comm, tape.dofs
        self.limits, self.has_levels, self.has_hessian = tape.limits, tape.has_levels, tape.has_hessian
        self.controls = Controls(tape.controls.blocks, tape.controls.listed)
        tape.added_terms = len(terms)
        stated = self._statement(terms)
        self.formulation = Formulation(stated)
        self.links = Links({}, self.formulation, self.controls)
        pulled = dict(enumerate(stated.objective[1:], start=1))
        self.own = ControlTerms.of(pulled, self.formulation, self.links, [stated])
        if self.own.l1:
            self.controls.restrict(l1=self.own.l1.nonsmooth())

    def _statement(self, terms: Sequence[Any]) -> Statement:
        """Checked, and on the `Function`s of our controls' blocks. A plain number gets one in R."""
        tape, handles = self.taped, self.taped.functional.controls
        numbers = fd.FunctionSpace(self.mesh or fd.UnitIntervalMesh(1, comm=self.comm), "R", 0)
        given = [each.control if isinstance(each.control, fd.Function) else fd.Function(numbers) for each in handles]
        terms = [on_other_controls(each, list(zip((h.control for h in handles), given, strict=True))) for each in terms]
        stated = Statement(state=fd.Function(given[0].function_space()), control=given, residual=NOTHING, objective=())
        computed = descendants(tape.tape, [each.block_variable for each in handles]) if tape.tape else set()
        raise_mistakes(
            [
                f"terms[{i}]: {mistake}"
                for i, each in enumerate(terms)
                for mistake in term_mistakes(each, stated, computed)
            ]
        )
        pairs = [
            (each, block.control.function if isinstance(block.control.function, fd.Function) else each)
            for each, block in zip(given, self.controls.blocks, strict=True)
        ]
        objective = [NOTHING, *(on_other_controls(each, pairs) for each in terms)]
        return replace(stated, control=[own for _, own in pairs], objective=objective)

    @property
    def experiments(self) -> Sequence[Model]:
        return ()

    @property
    def statement(self) -> list[Any]:
        return []

    @property
    def is_sum_of_squares(self) -> bool:
        return self.taped.is_sum_of_squares

    def guess_from(self, state: object) -> Guess | None:
        return None

    def noise(self) -> float:
        return self.taped.noise()

    def check_recording(self) -> None:
        self.taped.check_recording()

    def check_script(self, point: Primal) -> None:
        self.taped.check_script(point)

    def row_of(self, limit: Limit, is_known: bool) -> Row | None:
        return self.taped.row_of(limit, is_known)

    def check_constraints(self, point: Primal, when: str) -> None:
        self.taped.check_constraints(point, when)

    def close(self) -> None:
        self.taped.close()
