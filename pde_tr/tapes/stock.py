"""Steady problems recorded with Firedrake's stock blocks: slow, but it shares no derivative code with ours."""

from functools import partial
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
from pde_tr.problem.fitted import fitted_units, terms_in
from pde_tr.problem.interpolation import interpolations_in, lowered, operand_of, rewritten
from pde_tr.problem.losses import ROBUST
from pde_tr.problem.outputs import output_owners
from pde_tr.problem.parts import observation_points
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.residual import form_of, loads_of
from pde_tr.problem.statement import L1, Observation, Prior, as_list, controls_of, is_list
from pde_tr.problem.types import Expr, FunctionSpace, Taped
from pde_tr.shapes.model import ShapeModel
from pde_tr.tapes.model import TapedModel
from pde_tr.tapes.summed import SummedTape
from pde_tr.tapes.terms import on_other_controls
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.point_term import Points

TIGHT = {"snes_rtol": 1e-13, "snes_atol": 0.0, "snes_stol": 1e-10}


def stock_functional(stated: Problem | list[Problem], start: list[Taped] | None = None) -> pyadjoint.ReducedFunctional:
    experiments = list(map(_Recorder, as_list(stated)))
    first = experiments[0]
    for control, value in zip(first.controls, start or first.controls, strict=True):
        Field(control).write(Field(value).read())
    originals = {variable.original for each in experiments for variable in each.forms.variables}
    data = {function for each in experiments for function in each.data}
    forget_dropped_tapes(first.forms.mesh.comm)
    with on_loan(_in_order(originals)), fresh_block_variables(_in_order(data)), private_tape(annotate=True) as tape:
        handles = [pyadjoint.Control(control) for control in first.controls]
        value = sum(each.record(first.controls) for each in experiments)
    return pyadjoint.ReducedFunctional(value, handles if is_list(first.problem.control) else handles[0], tape=tape)


def _in_order(functions: set[fd.Function]) -> list[fd.Function]:
    return sorted(functions, key=ufl.Coefficient.count)


class _Recorder:
    """Of one experiment."""

    def __init__(self, stated: Problem) -> None:
        self.interpolants: dict[ufl.Interpolate, fd.Function] = {}
        lower = partial(lowered, stand_in=lambda node: self.interpolants.setdefault(node, fd.assemble(node)))
        self.problem = problem = changed(stated, **rewritten(stated, lower, lower))
        self.forms = forms = Formulation(problem)
        forms.replacements |= {each: each for each in self.interpolants.values()}
        self.state, *self.controls = (variable.value.function for variable in forms.variables)
        self.residual = forms.equation(problem.residual)
        self.values = [forms.expression(boundary_value(bc)) for bc in as_list(problem.bcs)]
        self.terms = [
            _integrand(forms, term) for term in as_list(problem.objective) if not isinstance(term, Prior | L1)
        ]
        targets = [self.residual, *self.values, *self.terms, *map(operand_of, self.interpolants)]
        self.data = {each for target in targets for each in functions_in(target)}

    def record(self, shared: list[fd.Function]) -> AdjFloat:
        problem, forms = self.problem, self.forms
        for own, control in zip(self.controls, shared, strict=True):
            if own is not control:
                own.assign(control)
        self._interpolate()
        bcs = [
            # The stock tape records a boundary value only if it is a Function.
            fd.DirichletBC(bc.function_space(), _interpolant(value, bc.function_space()), bc.sub_domain)
            for bc, value in zip(as_list(problem.bcs), self.values, strict=True)
        ]
        options = {key: value for key, value in forms.options.items() if key != "form_compiler_parameters"}
        options["solver_parameters"] = dict(problem.solver_parameters or TIGHT)
        agreed(forms.mesh.comm, lambda: fd.solve(self.residual == 0, self.state, bcs, **options))
        self._interpolate()  # again, for those of the state
        state, *controls = (variable.original.assign(variable.value.function) for variable in forms.variables)
        arguments = state, controls if is_list(problem.control) else controls[0]
        return sum(fd.assemble(term) if isinstance(term, ufl.Form) else term(*arguments) for term in self.terms)

    def _interpolate(self) -> None:
        ours = {variable.original: variable.value.function for variable in self.forms.variables}
        for node, function in self.interpolants.items():
            missing = {key: getattr(node.options, key) for key in ("allow_missing_dofs", "default_missing_val")}
            function.interpolate(ufl.replace(operand_of(node), ours), **missing)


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
        functional = stock_functional(ours.statement, ours.controls.to_user(ours.controls.start))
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
            if any(map(loads_of, model.problems)) or fitted_units(terms_in(model.statement)):
                raise ProblemError(
                    'tape="stock" records no Cofunction, source at points or Fitted value. Leave it out.'
                )
            if any(interpolations_in(form_of(each)) for each in model.problems):
                raise ProblemError('tape="stock" cannot solve for a state inside interpolate(...). Leave it out.')
            return cls(model).with_terms()
        cast(TapedModel, model).swaps = False
        return model

    def with_terms(self) -> Model:
        """Priors and `L1` terms are added as to any tape."""
        ours, problems = self.ours, self.ours.stated.problems
        pairs = [
            (own.function, new.control)
            for own, new in zip(controls_of(problems[0]), self.functional.controls, strict=True)
        ]
        terms = [each for problem in problems for each in as_list(problem.objective) if isinstance(each, Prior | L1)]
        if not terms:
            return self
        found = SummedTape(lambda _: self, [on_other_controls(each, pairs) for each in terms], ours.context)
        found.problems = [changed(problems[0], outputs=output_owners(problems))]  # the one tape has those of all
        return found

    def outputs_at(self, point: Primal) -> dict[str, float]:
        return self.ours.evaluate(point).outputs() if any(each.outputs for each in self.ours.problems) else {}

    def state_at(self, point: Primal) -> fd.Function:
        return self.ours.evaluate(point).user_state()

    def close(self) -> None:
        """The tape is ours, so nobody sees where it is left."""
