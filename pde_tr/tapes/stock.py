"""A steady problem recorded with Firedrake's stock blocks: slow, but it shares no derivative code with ours."""

from typing import Any, cast

import firedrake as fd
import pyadjoint
import ufl
from pyadjoint import AdjFloat

from pde_tr.backend.interface import Field
from pde_tr.backend.numbers import components
from pde_tr.errors import ProblemError
from pde_tr.fem.context import private_tape
from pde_tr.fem.recording import agreed, forget_dropped_tapes, fresh_block_variables, on_loan
from pde_tr.objective.model import Model
from pde_tr.objective.objective import Objective
from pde_tr.optimize.vectors import Primal
from pde_tr.problem.expressions import boundary_value, functions_in
from pde_tr.problem.losses import ROBUST
from pde_tr.problem.parts import observation_points
from pde_tr.problem.statement import Observation, Statement, as_list, is_list
from pde_tr.problem.types import Expr, FunctionSpace, Taped
from pde_tr.shapes.model import ShapeModel
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.summed import SummedTape
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.point_term import Points

TIGHT = {"snes_rtol": 1e-13, "snes_atol": 0.0, "snes_stol": 1e-10}


def stock_functional(problem: Statement, start: list[Taped] | None = None) -> pyadjoint.ReducedFunctional:
    forms = Formulation(problem)
    state, *controls = (variable.value.function for variable in forms.variables)
    for control, value in zip(controls, start or controls, strict=True):
        Field(control).write(Field(value).read())
    residual = forms.equation(problem.residual)
    values = [forms.expression(boundary_value(bc)) for bc in as_list(problem.bcs)]
    terms = [_integrand(forms, term) for term in as_list(problem.objective)]
    data = {each for target in [residual, *values, *terms] for each in functions_in(target)}
    options = {key: value for key, value in forms.options.items() if key != "form_compiler_parameters"}
    originals = [variable.original for variable in forms.variables]
    forget_dropped_tapes(forms.mesh.comm)
    with on_loan(originals), fresh_block_variables(list(data)), private_tape(annotate=True) as tape:
        handles = [pyadjoint.Control(control) for control in controls]
        bcs = [
            # The stock tape records a boundary value only if it is a Function.
            fd.DirichletBC(bc.function_space(), _interpolant(value, bc.function_space()), bc.sub_domain)
            for bc, value in zip(as_list(problem.bcs), values, strict=True)
        ]
        parameters = dict(problem.solver_parameters or TIGHT)
        agreed(forms.mesh.comm, lambda: fd.solve(residual == 0, state, bcs, solver_parameters=parameters, **options))
        listed = is_list(problem.control)
        for variable in forms.variables:
            variable.original.assign(variable.value.function)
        arguments = originals[0], originals[1:] if listed else originals[1]
        value = sum(fd.assemble(term) if isinstance(term, ufl.Form) else term(*arguments) for term in terms)
    return pyadjoint.ReducedFunctional(value, handles if listed else handles[0], tape=tape)


def _interpolant(value: Expr, space: FunctionSpace) -> Expr:
    if not functions_in(value):
        return value
    return fd.assemble(fd.interpolate(value, space.collapse()))


def _integrand(forms: Formulation, term: Any) -> Any:
    if isinstance(term, ufl.Form):
        return forms.form(term)
    if not isinstance(term, Observation):
        return term
    if term.points is None:
        return forms.misfit_form(term, term.data)
    points = Points(forms.mesh, observation_points(term, forms.mesh), strict=True)
    expression = forms.expression(term.expression)
    data = Field(fd.Function(points.space(expression.ufl_shape)))
    data.write(forms.at_points(term, term.data, points))

    def at_points(state: fd.Function | None, control: object) -> AdjFloat:
        misfit = fd.assemble(fd.interpolate(expression, data.space)) - data.function
        if term.loss in ROBUST:
            scaled = components(float(term.weight) ** 0.5 * misfit)
            return fd.assemble(sum(map(ROBUST[term.loss].value_in_form, scaled)) / 2 * fd.dx(points.mesh))
        return fd.assemble(float(term.weight) / 2 * ufl.inner(misfit, misfit) * fd.dx(points.mesh))

    return at_points


class StockModel(TapedModel):
    """The unknowns, norms and bounds of one of our models, with the stock tape's values and derivatives."""

    swaps = False

    def __init__(self, ours: Objective) -> None:
        self.ours = ours
        functional = stock_functional(ours.stated.problems[0], ours.controls.to_user(ours.controls.start))
        super().__init__(functional, [(None, None)] * len(ours.controls.blocks), ours.context)
        self.controls, self.dofs, self.is_checked = ours.controls, ours.dofs, True

    @classmethod
    def of(cls, model: Model) -> Model:
        if isinstance(model, SummedTape):
            cls.of(model.taped)
            return model
        if isinstance(model, ShapeModel):
            raise ProblemError('tape="stock" cannot record a Shape. Leave it out.')
        if model.steps:
            raise ProblemError('tape="stock" is for steady problems. Tape the time loop yourself, or leave it out.')
        if model.limits:
            raise ProblemError('tape="stock" cannot record constraints. Leave it out.')
        if isinstance(model, Objective):
            if not model.is_one_problem_of_forms:
                raise ProblemError(
                    'tape="stock" records one Problem with no Prior, L1 term or interpolate(...). Leave it out.'
                )
            return cls(model)
        cast(TapedModel, model).swaps = False
        return model

    def outputs_at(self, point: Primal) -> dict[str, float]:
        return self.ours.evaluate(point).outputs() if self.ours.stated.problems[0].outputs else {}

    def state_at(self, point: Primal) -> fd.Function:
        return self.ours.evaluate(point).user_state()

    def close(self) -> None:
        """The tape is ours, so nobody sees where it is left."""
