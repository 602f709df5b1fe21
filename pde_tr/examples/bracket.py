"""The lightest L-bracket whose von Mises stress stays under a limit everywhere.

It hangs from its top edge, and is pulled down at the tip of its arm. The stress at a sharp inner corner has no bound, so
the design must round it. The density is filtered, and then projected towards black and white. The projection is as sharp
as the cells can resolve, so it sharpens from level to level.
"""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list

import pde_tr as tr

WIDTH, LOADED_LENGTH = 0.4, 1 / 15  # of each arm, and of the edge that carries the unit load
CLAMPED, LOADED, FREE = 1, 2, 3
VOID, POISSON = 1e-6, 0.3
RELAXATION = 0.2  # lets the stress of vanishing material vanish too (Cheng and Guo)


def mesh(cells: int = 30) -> MeshGeometry:
    square = UnitSquareMesh(cells, cells, diagonal="right", comm=COMM_SELF)
    points, triangles = square.coordinates.dat.data_ro, square.coordinates.cell_node_map().values
    kept, triangles = np.unique(triangles[points[triangles].mean(axis=1).min(axis=1) < WIDTH], return_inverse=True)
    bracket = Mesh(plex_from_cell_list(2, triangles.reshape(-1, 3), points[kept], COMM_WORLD))
    x, y = SpatialCoordinate(bracket)
    is_top, is_tip = y > 1 - 1e-9, And(x > 1 - 1e-9, y > WIDTH - LOADED_LENGTH)
    is_outer = Or(min_value(x, y) < 1e-9, x > 1 - 1e-9)
    is_free = And(Or(is_outer, min_value(x, y) > WIDTH - 1e-9), Not(Or(is_top, is_tip)))
    facets = FunctionSpace(bracket, "HDiv Trace", 0)
    marks = [Function(facets).interpolate(conditional(each, 1, 0)) for each in (is_top, is_tip, is_free)]
    return RelabeledMesh(bracket, marks, [CLAMPED, LOADED, FREE])


def problem(mesh: MeshGeometry, limit: float = 50.0, radius: float = 0.012, sharpness: float = 6.0) -> tr.Problem:
    W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "CG", 1)
    state = Function(W, name="filtered_and_displacement")
    density = Function(FunctionSpace(mesh, "DG", 0), name="density")
    (filtered, u), (w, v), r = split(state), TestFunctions(W), Constant(radius)
    # Beyond a free edge there is no material, so the filter lets none cling to it (Wallin and others).
    smoothing = (r**2 * inner(grad(filtered), grad(w)) + (filtered - density) * w) * dx + r * filtered * w * ds(FREE)
    steepness = Constant(sharpness) * r / sqrt(CellVolume(mesh))
    solid = (1 + tanh(steepness * (filtered - 0.5)) / tanh(steepness / 2)) / 2
    strain = sym(grad(u))
    stress = (strain + POISSON / (1 - POISSON) * div(u) * Identity(2)) / (1 + POISSON)  # of a thin solid plate
    von_mises = sqrt(1.5 * inner(stress, stress) - (stress[0, 0] + stress[1, 1]) ** 2 / 2 + 1e-12)
    elasticity = (VOID + solid**3) * inner(stress, grad(v)) * dx(degree=1) + v[1] / LOADED_LENGTH * ds(LOADED)
    relaxed = solid / (RELAXATION * (1 - solid) + solid) * von_mises
    return tr.Problem(
        state=state,
        control=tr.Control(density, lower=0, upper=1, start=0.5),
        residual=smoothing + elasticity,
        bcs=DirichletBC(W.sub(1), 0, CLAMPED),
        objective=solid * dx(degree=1),
        constraints=tr.Constraint(relaxed, upper=limit, tolerance=0.01 * limit),
    )
