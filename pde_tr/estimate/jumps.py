"""Finds the cells in which a problem's data may jump.

A jump that lies just beside an edge looks fitted to the mesh, to its quadrature, and to elements of a higher degree.
The optimal values then settle, mesh after mesh, on those of another problem. Only much smaller cells there show it.
"""

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.fem.cross_mesh import own_cell_nodes
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.optimize.vectors import Mask
from pde_tr.problem.expressions import functions_in, is_number_space, is_trajectory, mesh_of
from pde_tr.problem.parts import expressions_of
from pde_tr.problem.statement import Observation, Statement, controls_of, objective_terms
from pde_tr.problem.types import Expr, Mesh

# [tuned] Smooth data change by less and less across a cell, so any share would tell them from a jump in the end.
JUMP = 0.25


def cells_at_jumps(problem: Statement, mesh: Mesh) -> Mask:
    found = np.zeros(own_cell_count(mesh), dtype=bool)
    for data in _data(problem, mesh):
        space = fd.FunctionSpace(mesh, "CG", 2)
        highest, lowest = (
            fd.assemble(fd.interpolate(data, space, access=access)).dat.data_ro_with_halos[own_cell_nodes(space)]
            for access in (fd.MAX, fd.MIN)
        )
        high, low = highest.max(axis=1), lowest.min(axis=1)
        top, bottom = (max(mesh.comm.allgather(each.max(initial=-np.inf))) for each in (high, -low))
        # A coefficient acts through its ratios, so a step from 1 to 10 counts beside one to 1000.
        scale = np.minimum(top + bottom, 4 * low) if bottom < 0 else top + bottom
        found |= high - low > np.maximum(JUMP * scale, 1e-12 * abs(top))
    return found


def _data(problem: Statement, mesh: Mesh) -> Iterator[Expr]:
    """The conditions on the position, as zeros and ones, and the components of the fields that are data."""
    unknowns = {problem.state, *(control.function for control in controls_of(problem))}
    terms = objective_terms(problem)
    observed = [term.data for term in terms if isinstance(term, Observation) and term.points is None]
    symbolic = [
        each for each in [*expressions_of(problem), *observed] if isinstance(each, ufl.Form | ufl.core.expr.Expr)
    ]
    in_cells = [
        integral.integrand()
        for each in symbolic
        if isinstance(each, ufl.Form)
        for integral in each.integrals_by_type("cell")
    ] + [each for each in observed if isinstance(each, ufl.core.expr.Expr)]
    # All ranks must interpolate in the same order.
    for switch in sorted({each for part in in_cells for each in extract_type(part, ufl.classes.Conditional)}, key=str):
        condition = switch.ufl_operands[0]
        is_fixed = not any(each in unknowns or is_trajectory(each) for each in functions_in(condition))
        if is_fixed and ufl.domain.extract_domains(condition) == (mesh,):
            yield ufl.conditional(condition, 1.0, 0.0)
    for field in sorted(
        {each for part in in_cells for each in functions_in(part)} - unknowns, key=ufl.Coefficient.count
    ):
        if mesh_of(field) is mesh and not is_number_space(field.function_space()) and not is_trajectory(field):
            yield from (field[index] if index else field for index in np.ndindex(field.ufl_shape))
