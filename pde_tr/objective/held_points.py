"""Beside a `Shape`, the nodes round each sensor and point source stay where they are.

A value at a point has a kink wherever the edge of a cell passes it. Inner nodes are no part of the shape, so they need not move.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from pde_tr.controls.displacements import HeldShape
from pde_tr.fem.matrices import Matrix, squared
from pde_tr.fem.motion import at_rest
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.parts import observation_points
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.shape_checks import at_points, shape_of
from pde_tr.problem.statement import controls_of, is_list
from pde_tr.terms.point_term import Points


def holding_points(problems: Sequence[Problem]) -> Sequence[Problem]:
    """All experiments hold the points of all, since they share the shape."""
    terms = [term for each in problems for term in at_points(each)]
    if (shape := shape_of(problems[0])) is None or not terms:
        return problems
    mesh, nodes = mesh_of(shape), fd.TrialFunction(shape.function_space().sub(0).collapse())
    with at_rest(mesh):
        points = Points(mesh, np.concatenate([observation_points(each, mesh) for each in terms]), strict=False)
    basis = Matrix(fd.assemble(fd.interpolate(nodes, points.space(())), mat_type="aij").petscmat)
    squares = squared(basis).multiply(np.ones(len(points.order)), transpose=True)
    held = HeldShape(shape, is_held=squares > CELL_ROUND_OFF**2)
    controls = [held if each.function is shape else each for each in controls_of(problems[0])]
    return [changed(each, control=controls if is_list(each.control) else held) for each in problems]
