"""What cannot be combined with a `Shape`: all that would not follow the mesh, or whose derivative would miss that it does."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.domain import extract_domains, extract_unique_domain

from pde_tr.problem.displacement import Displacement, is_among
from pde_tr.problem.expressions import (
    as_expression,
    boundary_value,
    depends_on,
    functions_in,
    is_history,
    is_number_space,
    mesh_of,
    time_derivatives,
)
from pde_tr.problem.interpolation import interpolations_in, lowered, operand_of, placeholder
from pde_tr.problem.labels import BY_CELL_LABEL
from pde_tr.problem.parts import constrained, expressions_of, own_meshes
from pde_tr.problem.residual import loads_of
from pde_tr.problem.statement import (
    L1,
    AtPoints,
    Constraint,
    Control,
    Observation,
    Prior,
    Statement,
    as_list,
    controls_of,
    is_list,
    objective_terms,
)
from pde_tr.problem.types import Expr, FunctionSpace, Mesh, Symbolic

MAPPINGS = ("identity", "contravariant Piola", "covariant Piola", "L2 Piola")
DOUBLE_MAPPINGS = ("double contravariant Piola", "double covariant Piola", "covariant contravariant Piola")
SIMPLEX_SIZES = (
    classes.CellVolume,
    classes.CellDiameter,
    classes.MaxCellEdgeLength,
    classes.MinCellEdgeLength,
    classes.Circumradius,
    classes.FacetArea,
)
DIFFERENTIABLE = (
    classes.SpatialCoordinate,
    classes.FacetNormal,
    classes.Jacobian,
    classes.JacobianDeterminant,
    classes.JacobianInverse,
)


def shape_of(problem: Statement) -> Displacement | None:
    return next((each.function for each in controls_of(problem) if isinstance(each.function, Displacement)), None)


def mapping_of(space: FunctionSpace) -> str:
    return str(space.ufl_element().mapping())


def _initial_values(problem: Statement) -> list[Any]:
    return [*as_list(problem.time.initial), *as_list(problem.time.initial_rate)] if problem.time else []


def at_points(problem: Statement) -> list[Observation | AtPoints]:
    parts = [*objective_terms(problem), *loads_of(problem), *(problem.outputs or {}).values()]
    return [each for each in parts if isinstance(each, Observation | AtPoints) and each.points is not None]


def is_held(region: ufl.Integral | ufl.Measure, shape: Displacement) -> bool:
    """Whether none of it moves."""
    kind, labels = region.integral_type(), as_list(region.subdomain_id())
    if region.ufl_domain() is not mesh_of(shape):
        return True
    if kind in BY_CELL_LABEL:
        return kind.removeprefix("exterior_facet_") in shape.fixed
    return all(is_among(each, shape.fixed) if kind.startswith("exterior") else each in shape.fixed for each in labels)


def _moving_integrals(
    problem: Statement, mesh: Mesh, measure: ufl.Measure | None, weight: Any = 1
) -> list[ufl.Integral]:
    """Of the weight over those parts of a measure on this mesh that move."""
    shape, one = shape_of(problem), fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    form = one * weight * (fd.dx if measure is None else measure)
    return [each for each in form.integrals() if shape is not None and not is_held(each, shape)]


def _moving_weight(problem: Statement, term: L1) -> list[ufl.Integral]:
    used = [each.function for each in controls_of(problem) if each.function in functions_in(term.expression)]
    fields = [each for each in used if not is_number_space(each.function_space())]
    return _moving_integrals(problem, mesh_of((fields or used)[0]), term.measure, term.weight)


def observed_data(problem: Statement) -> list[Any]:
    """Of the `Observation`s that are integrated over the domain."""
    return [each.data for each in objective_terms(problem) if isinstance(each, Observation) and each.points is None]


def entries_of(value: Any) -> list[Any]:
    return [entry for each in value for entry in entries_of(each)] if is_list(value) else [value]


def has_moving_nodes(problem: Statement, part: Control | Constraint) -> bool:
    """Whether the places move at which its bounds hold."""
    if isinstance(part, Constraint):
        mesh, is_field = mesh_of(problem.state), not isinstance(part.expression, ufl.Form)
    else:
        mesh, is_field = mesh_of(part.function), not is_number_space(part.function.function_space())
    return is_field and bool(_moving_integrals(problem, mesh, part.measure))


def moving_bounds(problem: Statement) -> list[Any]:
    parts = [each for each in (*controls_of(problem), *as_list(problem.constraints)) if has_moving_nodes(problem, each)]
    return entries_of([[each.lower, each.upper] for each in parts])


def symbolic_parts(problem: Statement) -> list[Symbolic]:
    """Without the integrals over the controls' own meshes, the data at points and those of many times, which are read apart."""
    terms, still = objective_terms(problem), own_meshes(problem)
    data = entries_of([each for each in observed_data(problem) if not is_history(each)])
    weights = [ufl.Form(_moving_weight(problem, each)) for each in terms if isinstance(each, L1)]
    return [
        ufl.Form([i for i in each.integrals() if i.ufl_domain() not in still])
        if still and isinstance(each, ufl.Form)
        else each
        for each in (*expressions_of(problem), *data, *weights, *moving_bounds(problem))
        if isinstance(each, ufl.Form | classes.Expr)
    ]


def data_fields(problem: Statement, value: object) -> list[fd.Function]:
    """The `Function`s in a form or expression that are neither unknowns, numbers nor the coordinates."""
    others = [problem.state, mesh_of(problem.state).coordinates, *(each.function for each in controls_of(problem))]
    return [
        each
        for each in functions_in(value)
        if not any(each is other for other in others) and not is_number_space(each.function_space())
    ]


def shape_mistakes(problem: Statement, shape: Displacement) -> Iterator[str]:
    mesh = mesh_of(shape)
    if sum(isinstance(each.function, Displacement) for each in controls_of(problem)) > 1:
        yield "control: there are several Shapes. Give one, with all the markers that are fixed."
    elif any(space.mesh() is not mesh for space in problem.state.function_space()):
        yield "Shape: its mesh is not that of the state. Give the state's mesh, and keep all fields on it."
    else:
        mistakes = [
            *_terms(problem),
            *_bounds(problem, shape),
            *_solver(problem),
            *_spaces(problem, mesh),
        ]
        yield from (f"Shape: {each}" for each in mistakes or [*_geometry(problem, mesh), *_nodal_values(problem)])


def _terms(problem: Statement) -> Iterator[str]:
    if not all(isinstance(each, AtPoints) for each in loads_of(problem)):
        yield "a Cofunction does not follow a mesh that moves. Write the load as a form."
    for term in objective_terms(problem):
        if isinstance(term, L1):
            yield from _l1(problem, term) if _moving_weight(problem, term) else ()
        elif isinstance(term, Prior):
            control = next(each for each in controls_of(problem) if each.function is term.function)
            given = [*as_list(term.mean), *as_list(term.sigma)]
            if (
                not is_number_space(term.function.function_space())
                and _moving_integrals(problem, mesh_of(term.function), control.measure)
                and (term.length is not None or any(_varies_in_space(problem, each) for each in given))
            ):
                yield (
                    "a tr.Prior with a length, or whose mean or sigma varies in space, is another distribution on each "
                    "domain. Put that field on a mesh of its own, which covers all shapes, and read it by interpolate(...)."
                )
        elif not isinstance(term, ufl.Form | Observation):
            yield "a term that is a function has no derivative by the shape. Use forms; a state in R can hold an integral."


def _l1(problem: Statement, term: L1) -> Iterator[str]:
    if _varies_in_space(problem, term.expression):
        yield "L1's expression has data that vary in space, so its kinks would move. Make their difference the control."
    expression = term.expression
    whole = expression.ufl_operands[0] if isinstance(expression, classes.Grad | classes.NablaGrad) else expression
    if extract_type(whole, classes.CompoundDerivative):
        yield "L1 takes grad(...) only as a whole, since the kinks of a part would move. Put factors into its weight."


def _varies_in_space(problem: Statement, value: object) -> bool:
    has_geometry = isinstance(value, classes.Expr) and extract_type(value, classes.GeometricQuantity)
    return bool(has_geometry or data_fields(problem, value) or depends_on(value, mesh_of(problem.state).coordinates))


def _bounds(problem: Statement, shape: Displacement) -> Iterator[str]:
    if any(
        each.function is shape and (each.lower is not None or each.upper is not None) for each in controls_of(problem)
    ):
        yield (
            "it takes no bounds, since one shape has many displacements. Bound the position with "
            "tr.Constraint(x[0], upper=..., measure=ds(...))."
        )


def _solver(problem: Statement) -> Iterator[str]:
    def has_levels(options: Mapping[str, object]) -> bool:
        return any(
            has_levels(each) if isinstance(each, Mapping) else str(each) in ("mg", "fas") for each in options.values()
        )

    if has_levels(problem.solver_parameters or {}):
        yield "Firedrake's multigrid would keep the old shape on its coarse levels. Leave out solver_parameters."


def _spaces(problem: Statement, mesh: Mesh) -> Iterator[str]:
    parts, controls = symbolic_parts(problem), [each.function for each in controls_of(problem)]
    for function in [
        *(each for part in parts for each in functions_in(part)),
        *controls,
    ]:
        for space in function.function_space():
            is_control = not is_number_space(space) and any(function is each for each in controls)
            if is_control and space.mesh() not in (mesh, *own_meshes(problem)):
                yield f'the control "{function.name()}" lives on a submesh, which does not move. Put it on the state\'s.'
            elif mapping_of(space) not in (*MAPPINGS, *DOUBLE_MAPPINGS) or (
                not is_number_space(space) and _is_physical(space)
            ):
                yield (
                    f'UFL has no derivative by the shape for the element of "{function.name()}". Use Lagrange, '
                    "Raviart-Thomas or Nédélec elements."
                )
    if any(each.ufl_domain() is not mesh for part in parts if isinstance(part, ufl.Form) for each in part.integrals()):
        yield "a form is integrated over another mesh, which does not move. Use labels of the state's mesh."
    apart = [each for each in controls if mesh_of(each) is not mesh and not is_number_space(each.function_space())]
    for node in (node for each in expressions_of(problem) for node in interpolations_in(each)):
        is_bare = operand_of(node) in apart and node.options.default_missing_val is None
        read = any(depends_on(lowered(operand_of(node), placeholder), each) for each in apart)
        if node.ufl_function_space().mesh() is not mesh or (read and not is_bare):
            yield (
                "between meshes, interpolate(...) can only take a control as it is, with no default value, to the state's "
                "mesh. Write exp(interpolate(m, V)) for interpolate(exp(m), V)."
            )


def _is_physical(space: FunctionSpace) -> bool:
    element = space.finat_element
    return bool(getattr(element, "base_element", element).mapping == "physical")


def _geometry(problem: Statement, mesh: Mesh) -> Iterator[str]:
    allowed = DIFFERENTIABLE + SIMPLEX_SIZES * mesh.is_piecewise_linear_simplex_domain()
    for part in symbolic_parts(problem):
        data = {mesh_of(each) for each in data_fields(problem, part)} | set(own_meshes(problem))
        positions = {extract_unique_domain(each) for each in extract_type(part, classes.GeometricQuantity)}
        if {*extract_domains(part)} - data - {mesh} or positions - {mesh}:
            yield "a form or value has the coordinates or numbers of another mesh. Build them all on the state's."
        for name in sorted(
            {
                type(each).__name__
                for each in extract_type(part, classes.GeometricQuantity)
                if not isinstance(each, allowed)
            }
        ):
            yield f"UFL has no derivative of {name} by the shape of this mesh. Use a Constant in its place."


def _nodal_values(problem: Statement) -> Iterator[str]:
    stated = [
        (each, "identity")
        for each in _initial_values(problem) + moving_bounds(problem)
        if isinstance(each, classes.Expr)
    ]
    stated += [(constrained(each), "identity") for each in as_list(problem.constraints)]
    stated += [(as_expression(each.expression), "identity") for each in at_points(problem)]
    nodes = [node for each in expressions_of(problem) for node in interpolations_in(each)]
    stated += [(operand_of(each), mapping_of(each.ufl_function_space())) for each in nodes]
    # Data are read at nodes. On a boundary that is fixed they stay as they are, so a boundary value is judged whole.
    values = [(each, mapping, data_fields(problem, each)) for each, mapping in stated]
    values += [(boundary_value(bc), mapping_of(bc.function_space()), []) for bc in as_list(problem.bcs)]
    for value, mapping, data in values:
        if isinstance(value, ufl.Form | classes.Zero):
            continue
        if mapping not in MAPPINGS or not _is_plain(value, data):
            yield (
                "a boundary, initial or point value, an interpolant or a pointwise constraint has a normal, a cell's size, a "
                "second derivative or a Piola-mapped field, whose nodal values have no derivative by the shape. Write it "
                "with SpatialCoordinate, or impose it weakly in a form."
            )


def _is_plain(value: Expr, data: list[fd.Function]) -> bool:
    value = lowered(value, lambda node: fd.Function(node.ufl_function_space()))
    while rates := time_derivatives(value):
        value = ufl.replace(value, {each: each.ufl_operands[0] for each in rates})
    value = expand_derivatives(value)
    fields = [*(set(functions_in(value)) - set(data)), *extract_type(value, classes.Argument)]
    return (
        all(isinstance(each, classes.SpatialCoordinate) for each in extract_type(value, classes.GeometricQuantity))
        and not any(isinstance(each.ufl_operands[0], classes.Grad) for each in extract_type(value, classes.Grad))
        and all(mapping_of(space) == "identity" for each in fields for space in each.function_space())
    )
