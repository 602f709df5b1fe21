"""A user's problem, rewritten in functions of our own so that theirs are never changed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.changes import version
from pde_tr.backend.interface import interpolator
from pde_tr.backend.numbers import components
from pde_tr.errors import ProblemError
from pde_tr.fem.data import has_gaps, is_uniform, without_gaps
from pde_tr.fem.data_error import DataError
from pde_tr.fem.form_structure import identity_of
from pde_tr.fem.forms import Variable, on_mesh, prepare, variables_for
from pde_tr.fem.gram import cell_volumes
from pde_tr.fem.motion import at_rest, following, in_coordinates, with_sided_facets
from pde_tr.fem.tables import Tables
from pde_tr.operators.across_meshes import Across
from pde_tr.operators.interpolant import Nodal, single_valued
from pde_tr.operators.loads import Loads
from pde_tr.operators.operator import Chained, Composition
from pde_tr.operators.receivers import fastest_reader
from pde_tr.operators.shape_data import StillControl, StillData, StillReadings
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import as_expression, boundary_value, constants_in, functions_in, mesh_of
from pde_tr.problem.interpolation import interpolations_in, is_across, lowered, operand_of
from pde_tr.problem.losses import ROBUST
from pde_tr.problem.parts import observation_points, related_meshes, weights_of
from pde_tr.problem.residual import loads_of
from pde_tr.problem.shape_checks import mapping_of
from pde_tr.problem.statement import L1, AtPoints, Observation, Prior, Statement, as_list, controls_of, is_list
from pde_tr.problem.types import Expr, FunctionSpace, Given, Symbolic
from pde_tr.terms.chained_term import ChainedTerm
from pde_tr.terms.function_term import FunctionTerm
from pde_tr.terms.misfit_term import MisfitTerm
from pde_tr.terms.point_term import Points, check_read, point_term
from pde_tr.terms.term import FormTerm, Term


class Formulation:
    def __init__(self, problem: Statement, strict: bool = True) -> None:
        """Unless `strict`, as on coarse levels, points of observation may lie a little outside the mesh."""
        self.problem, self.strict = problem, strict
        self.mesh = mesh_of(problem.state)
        self.state = Variable(problem.state)
        self.controls = variables_for([control.function for control in controls_of(problem)])
        self.unknowns = [self.state]
        """The state and its derivatives in time."""
        self.inputs = self.controls
        """The variables that the optimiser's unknowns set."""
        self.variables = [self.state, *self.controls]
        self.replacements = {variable.original: variable.value.function for variable in self.variables}
        self.replacements |= {function: function for function in self.replacements.values()}
        self.data: dict[Expr, Hashable] = {}
        self.located: dict[bytes, Points] = {}
        self.sensors: dict[tuple[Points, Hashable], Nodal] = {}
        self._is_uniform, self._observed = cache(is_uniform), cache(self._sensors_for)
        self.tables = Tables(self.state.value.space)
        self.shape = next((each for each in self.controls if isinstance(each.original, Displacement)), None)
        self.readings: list[StillData] = []
        if self.shape:
            self.replacements |= in_coordinates(self.mesh)
            self.tables.passes = 0  # data of the position change whenever the mesh moves
        self.options = dict(problem.solver_options or {})
        self.clocks: list[fd.Constant] = []
        self.interpolants, self.chained = Composition([]), Composition([])
        """Those in an equation that change from stage to stage; and those of them that a control reaches."""
        self.add_variables()
        if self.options.get("Jp") is not None:
            self.options["Jp"] = self.equation(self.options["Jp"])

    def add_variables(self) -> None:
        """A time-dependent problem has more than state and controls."""

    def over_time(self, value: Given, times: Array, reader: Callable[[Given], Callable[[], Array]]) -> Array:
        """A row for each time. `reader` makes a function that reads a value as it is now."""
        return np.tile(reader(value)(), (len(times), 1))

    def _replacements(self, target: Symbolic) -> dict[Expr, Expr]:
        meshes = related_meshes(self.problem)
        meshes += [integral.ufl_domain() for integral in target.integrals()] if isinstance(target, ufl.Form) else []
        for each in [*functions_in(target), *constants_in(target)]:
            if each not in self.replacements:
                self.data.setdefault(each, version(each))
        for function in functions_in(target):
            is_foreign = isinstance(function, fd.Function) and not any(mesh_of(function) is mesh for mesh in meshes)
            if is_foreign and function not in self.replacements:
                self.replacements[function] = self._moved(function)
        return self.replacements

    def has_new_data(self) -> bool:
        before, self.data = self.data, {each: version(each) for each in self.data}
        return any(self.mesh.comm.allgather(list(before.values()) != list(self.data.values())))

    def _moved(self, function: fd.Function) -> fd.Function:
        try:
            return on_mesh(function, self.mesh)
        except fd.DofNotDefinedError:
            raise ProblemError(
                f'the data "{function.name()}" live on a mesh that does not cover the domain. '
                "Interpolate them yourself, with allow_missing_dofs=True, or observe them at points."
            ) from None

    def expression(self, expression: Expr) -> Expr:
        expression = as_expression(expression)
        return ufl.replace(expression, self._replacements(expression))

    def at_nodes(self, expression: Expr, space: FunctionSpace | None = None) -> Expr:
        """An expression that is to be interpolated, at nodes that move with the mesh."""
        expression = self.expression(expression)
        if self.shape is None or (space is not None and expression.ufl_shape != space.value_shape):
            return expression
        return following(expression, self.shape.value.function, "identity" if space is None else mapping_of(space))

    def equation(self, form: ufl.Form) -> ufl.Form:
        """A form of the solver's, which alone its `form_compiler_parameters` reach."""
        return self.form(form, self.options.get("form_compiler_parameters"))

    def form(self, form: ufl.Form, parameters: Mapping[str, object] | None = None) -> ufl.Form:
        form = with_sided_facets(form) if self.shape else form
        prepared = prepare(form, self._replacements(form), parameters, moves=self.shape is not None)
        self.tables.forms.append(prepared)
        return prepared

    def data_error(self, residual: ufl.Form) -> DataError:
        conditions = [(bc, self.expression(boundary_value(bc))) for bc in as_list(self.problem.bcs)]
        unknowns = [each.value.function for each in self.variables]
        return DataError(residual, self.state.value.function, conditions, unknowns)

    def loads(self, problem: Statement | None = None) -> Loads:
        """The parts of the residual that are no integrals: ours, or those of an experiment that shares our forms."""
        found = Loads(self.variables)
        for load in loads_of(problem or self.problem):
            if isinstance(load, AtPoints):
                points = self.points(observation_points(load, self.mesh))
                found.add_points(self.source_at_points(load.expression), points.space(()))
            else:
                found.add_fixed(load)
                for each in load.coefficients():
                    self.data.setdefault(each, version(each))
        return found

    def source_at_points(self, expression: Expr) -> Expr:
        return self.at_nodes(expression)

    def points(self, coordinates: Array) -> Points:
        if (key := coordinates.tobytes()) not in self.located:
            with at_rest(self.mesh):
                self.located[key] = Points(self.mesh, coordinates, self.strict)
        return self.located[key]

    def term(self, term: Any) -> Term:
        if isinstance(term, Observation):
            return self.observation(term, term.data)
        if isinstance(term, L1 | Prior) or (isinstance(term, ufl.Form) and term.empty()):
            return FormTerm(ufl.Form([]), self.variables)  # the model round this one has the term
        if interpolations_in(term):
            return self._chained(term)
        if isinstance(term, ufl.Form):
            return FormTerm(self.form(term), self.variables, self.tables)
        time = (self.problem.time.t, self.clocks[0]) if self.clocks else None
        return FunctionTerm(term, [self.state, *self.controls], is_list(self.problem.control), time)

    def _chained(self, form: ufl.Form) -> Term:
        bare, inner = self.lowered(form)
        return ChainedTerm(FormTerm(self.form(bare), [*self.variables, *inner.outputs]), inner)

    def lowered(self, target: Symbolic) -> tuple[Symbolic, Composition]:
        """With a function for each interpolation, and the operators that give those their values."""
        inner = Composition([])
        return lowered(target, partial(self._stand_in, inner)), inner

    def _stand_in(self, inner: Composition, node: ufl.Interpolate) -> fd.Function:
        """Adds the interpolation to `inner`, and returns the function that holds its values."""
        operand, space = operand_of(node), node.ufl_function_space()
        source = next((each for each in self.variables if each.value.function is self.replacements.get(operand)), None)
        output = Variable(fd.Function(space))
        if source and is_across(node) and self.shape:
            with at_rest(self.mesh):
                self.readings.append(StillControl(source, output.value.function, self.shape))
            inner.append(output, self.readings[-1])
        elif source and is_across(node):
            inner.append(output, Across(node, source))
        else:
            nodal = Nodal(self.at_nodes(operand, space), space, [*self.variables, *inner.outputs])
            inner.append(output, single_valued(nodal))
        return self.replacements.setdefault(output.value.function, output.value.function)

    def observation(self, term: Observation, data: Given) -> Term:
        if (
            term.points is None
            and term.loss not in ROBUST
            and self.problem.time is None
            and self.shape is None
            and not functions_in(data)
            and is_uniform(data)
            and not interpolations_in(term.expression)
            and self._is_uniform(as_expression(term.expression))
        ):
            term = replace(term, points=[self._a_point], weight=self._volume * weights_of(term))
            data = data if isinstance(data, ufl.core.expr.Expr) else np.asarray(data, dtype=float)[None]
        if term.points is None and self.shape and isinstance(data, fd.Function) and has_gaps(data):
            self.data.setdefault(data, version(data))
            return self.still_misfit(term, StillReadings(data, True, self.shape))
        if term.points is None:
            expression, inner = self.lowered(as_expression(term.expression))
            term, variables = replace(term, expression=expression), [*self.variables, *inner.outputs]
            form, scaled = self.misfit_form(term, data), self._scaled_misfit(term, data)
            misfit = MisfitTerm(form, scaled, variables, None if inner else self.tables, ROBUST.get(term.loss))
            return ChainedTerm(misfit, inner) if inner else misfit
        points, observed = self.observed(term)
        weights, values = self.at_points(term, weights_of(term), points), self.at_points(term, data, points)
        if self.strict:
            check_read(points, values)
        return point_term(points, observed, values, weights, term)

    def still_misfit(self, term: Observation, readings: StillReadings) -> Term:
        """With data that stay in space while the mesh moves."""
        self.readings += [readings] * (readings not in self.readings)
        self.replacements[readings.output.value.function] = readings.output.value.function
        expression, inner = self.lowered(as_expression(term.expression))
        inner.append(readings.output, readings)
        form = self.misfit_form(replace(term, expression=readings.known * expression), readings.data)
        return ChainedTerm(FormTerm(form, [*self.variables, *inner.outputs]), inner)

    @cached_property
    def _volume(self) -> float:
        return float(total(self.mesh.comm, cell_volumes(self.mesh).sum()))

    @cached_property
    def _a_point(self) -> Array:
        """Numbers can be read anywhere."""
        centres = interpolator(fd.SpatialCoordinate(self.mesh), fd.VectorFunctionSpace(self.mesh, "DG", 0))()
        return next(each for each in self.mesh.comm.allgather(centres[: self.mesh.geometric_dimension]) if each.size)

    def observed(self, term: Observation | AtPoints) -> tuple[Points, Nodal | Chained]:
        return self._observed(self.points(observation_points(term, self.mesh)), as_expression(term.expression))

    def _sensors_for(self, points: Points, stated: Expr) -> tuple[Points, Nodal | Chained]:
        """Experiments that observe the same share them."""
        bare, inner = self.lowered(stated)
        expression = self.at_nodes(bare)
        if inner:
            outer = Nodal(expression, points.space(expression.ufl_shape), [*self.variables, *inner.outputs])
            return points, Chained(outer, inner)
        key = points, identity_of(expression)
        if key not in self.sensors:
            self.sensors[key] = fastest_reader(Nodal(expression, points.space(expression.ufl_shape), self.variables))
        return points, self.sensors[key]

    def misfit_form(self, term: Observation, data: Given) -> ufl.Form:
        if term.loss in ROBUST:
            scaled = components(self._scaled_misfit(term, data))
            return self.form(sum(map(ROBUST[term.loss].value_in_form, scaled)) / 2 * fd.dx(self.mesh))
        if np.ndim(weights_of(term)) or has_gaps(data):
            scaled = self._scaled_misfit(term, data)
            return self.form(ufl.inner(scaled, scaled) / 2 * fd.dx(self.mesh))
        misfit = as_expression(term.expression) - self.expression(data)
        return self.form(term.weight / 2 * ufl.inner(misfit, misfit) * fd.dx(self.mesh))

    def _scaled_misfit(self, term: Observation, data: Given) -> Expr:
        expression, weights, known = self.expression(term.expression), weights_of(term), 1
        if has_gaps(data) and isinstance(data, fd.Function):
            data, known = without_gaps(self.expression(data))
        elif has_gaps(data):
            array = np.broadcast_to(np.asarray(data, dtype=float), expression.ufl_shape)
            data, weights = fd.Constant(np.nan_to_num(array)), np.where(np.isnan(array), 0.0, weights)
        scales = fd.Constant(np.broadcast_to(weights, expression.ufl_shape) ** 0.5)
        return known * ufl.elem_mult(scales, expression - self.expression(data))

    def at_points(self, term: Observation, data: Given, points: Points) -> Array:
        shape = as_expression(term.expression).ufl_shape
        if not isinstance(data, ufl.core.expr.Expr):
            return points.ours(np.broadcast_to(np.asarray(data, dtype=float), (points.count, *shape)))
        return self.point_reader(term, data, points)()

    def point_reader(self, term: Observation, data: Expr, points: Points) -> Callable[[], Array]:
        shape = data.ufl_shape
        if not isinstance(data, fd.Function) or mesh_of(data) is self.mesh:
            return interpolator(self.expression(data), points.space(shape))
        # Read on their own mesh, the data are the same on every level.
        theirs = Points(mesh_of(data), observation_points(term, self.mesh), strict=False)
        read = interpolator(data, theirs.space(shape))
        return lambda: points.ours(theirs.listed(read(), shape))
