"""What a problem is made of, for its checks and its models alike."""

import firedrake as fd
import numpy as np
import ufl

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array
from pde_tr.problem.arrays import as_floats
from pde_tr.problem.displacement import Displacement
from pde_tr.problem.expressions import (
    as_expression,
    boundary_value,
)
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import (
    AtPoints,
    Constraint,
    Observation,
    Statement,
    as_list,
    controls_of,
    guess_of,
    objective_terms,
)
from pde_tr.problem.types import Mesh, Symbolic


def constrained(constraint: Constraint) -> Symbolic:
    """The form, or the expression as UFL."""
    return (
        constraint.expression if isinstance(constraint.expression, ufl.Form) else as_expression(constraint.expression)
    )


def is_function(term: object) -> bool:
    """Of the objective's terms. Forms and expressions can be called too."""
    return callable(term) and not isinstance(term, ufl.BaseForm | ufl.core.expr.Expr)


def named_controls(problem: Statement) -> list[fd.Function]:
    """Those that an expression can name. All that varies in space depends on a `Shape`, and is data none the less."""
    return [each.function for each in controls_of(problem) if not isinstance(each.function, Displacement)]


def related_meshes(problem: Statement) -> list[Mesh]:
    """The state's meshes, their parents, and the meshes that the residual integrates over."""
    meshes = [space.mesh() for space in problem.state.function_space()]
    meshes += [mesh.submesh_parent for mesh in meshes if getattr(mesh, "submesh_parent", None) is not None]
    if isinstance(form_of(problem), ufl.Form):
        meshes += [integral.ufl_domain() for integral in form_of(problem).integrals()]
    return meshes


def own_meshes(problem: Statement) -> list[Mesh]:
    """Those of controls that have nothing to do with the state's, and are read through an interpolant."""
    meshes = [space.mesh() for control in controls_of(problem) for space in control.function.function_space()]
    related = related_meshes(problem)
    return [each for each in meshes if each not in related and getattr(each, "submesh_parent", None) is None]


def has_submeshes(problem: Statement) -> bool:
    meshes = [space.mesh() for control in controls_of(problem) for space in control.function.function_space()]
    return any(getattr(each, "submesh_parent", None) is not None for each in [*meshes, *related_meshes(problem)])


def observation_points(term: Observation | AtPoints, mesh: Mesh) -> Array:
    points, dimension = as_floats(term.points, "points"), mesh.geometric_dimension
    if points.ndim == 1 and dimension == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] != dimension or not points.size:
        raise ProblemError(f"points must be a list of one or more points, each with {dimension} finite coordinates.")
    if not np.isfinite(points).all():
        raise ProblemError(
            f"points[{np.argwhere(~np.isfinite(points))[0, 0]}] is missing or infinite. Give it {dimension} finite "
            "coordinates, or remove it" + (" with its data." if isinstance(term, Observation) else ".")
        )
    return np.ascontiguousarray(points)


def weights_of(term: Observation) -> Array:
    weight = guess_of(term.weight)
    if isinstance(weight, fd.Constant):
        return np.reshape(weight.values(), weight.ufl_shape).astype(float)
    if isinstance(weight, ufl.core.expr.Expr):
        raise ProblemError(f"weight is a {type(weight).__name__}. Give a number, a Constant or an array of numbers.")
    return as_floats(weight, "weight", masked=0.0)


def points_mistake(term: Observation | AtPoints, mesh: Mesh) -> str | None:
    try:
        observation_points(term, mesh)
    except ProblemError as error:
        return str(error)
    return None


def equation_parts(problem: Statement) -> list[object]:
    """The forms and expressions that decide the state."""
    return [
        *(getattr(part, "expression", part) for part in as_list(problem.residual)),
        *as_list(problem.time and problem.time.initial),
        *as_list(problem.time and problem.time.initial_rate),
        *(boundary_value(bc) for bc in as_list(problem.bcs)),
    ]


def expressions_of(problem: Statement, with_outputs: bool = True) -> list[object]:
    """The `equation_parts` come first."""
    outputs = (problem.outputs or {}).values() if with_outputs else ()
    terms = objective_terms(problem)
    observed = [term for term in terms if isinstance(term, Observation)]
    return [
        *equation_parts(problem),
        *terms,
        *(as_expression(term.expression) for term in observed),
        *map(constrained, as_list(problem.constraints)),
        *(getattr(each, "expression", each) for each in outputs),
    ]
