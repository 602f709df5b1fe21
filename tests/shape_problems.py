"""Problems with a `Shape`, and plain Firedrake's answers to them."""

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list

import pde_tr as tr

STARTS = {
    "ellipse": lambda x, y: (1.3 * x, y / 1.3),
    "bean": lambda x, y: (x + 0.3 * y**2 + 0.2, y + 0.1 * x * y),
    "small": lambda x, y: (0.5 * x + 0.1 * y, 0.6 * y),
}


def discs(levels, start="ellipse", size=1.0):
    """The levels refine one polygon, of 16 sides."""
    hierarchy = MeshHierarchy(UnitDiskMesh(1), levels)
    for mesh in hierarchy:
        mesh.coordinates.dat.data[:] = size * np.column_stack(STARTS[start](*mesh.coordinates.dat.data_ro.T))
    return hierarchy


def torsion(mesh, size=1.0, constraints=None, **keywords):
    """Of all bars with the section π, the round one is the stiffest (Saint-Venant), and has the objective -π / 8."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v, x = Function(V, name="u"), TestFunction(V), SpatialCoordinate(mesh)
    area = tr.Constraint(1 * dx(mesh), lower=pi * size**2, upper=pi * size**2)
    centred = [tr.Constraint(each * dx, lower=0, upper=0) for each in x]
    parts = {
        "state": u,
        "control": tr.Shape(mesh),
        "residual": (inner(grad(u), grad(v)) - v) * dx,
        "bcs": DirichletBC(V, 0, "on_boundary"),
        "objective": -u * dx,
        "constraints": [area, *centred] if constraints is None else constraints(u, x),
    }
    return tr.Problem(**parts | {key: value(u, v, x) for key, value in keywords.items()})


def radii(mesh):
    """Of all the nodes on the boundary."""
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, "on_boundary").nodes
    own = np.linalg.norm(mesh.coordinates.dat.data_ro_with_halos[nodes], axis=1)
    return np.concatenate(mesh.comm.allgather(own))


def robin(mesh, degree=1, is_plain=False):
    """Nonlinear, with the position, the normal and boundary integrals. The stock tape can record the plain one."""
    V = FunctionSpace(mesh, "CG", degree)
    u, v, x, n = Function(V), TestFunction(V), SpatialCoordinate(mesh), FacetNormal(mesh)
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh, fixed=() if is_plain else 3),
        residual=(inner(grad(u), grad(v)) + (u**3 - sin(x[0])) * v) * dx(degree=4) + (u - n[0]) * v * ds(2, degree=4),
        bcs=DirichletBC(V, 1 if is_plain else exp(x[0]) * x[1], 1),
        objective=(u - x[1]) ** 2 * dx(degree=4) + dot(grad(u), n) ** 2 * ds(4, degree=4),
    )


def stabilised(mesh):
    V = FunctionSpace(mesh, "DG", 1)
    u, v, n = Function(V), TestFunction(V), FacetNormal(mesh)
    sizes = CellDiameter(mesh) + CellVolume(mesh) + Circumradius(mesh) + MinCellEdgeLength(mesh)
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh),
        residual=(sizes * inner(grad(u), grad(v)) + (u - mesh.coordinates[0] ** 2) * v) * dx(degree=3)
        + inner(jump(u, n), jump(v, n)) / avg(CellVolume(mesh)) * FacetArea(mesh) * dS(degree=2),
        objective=u**2 * dx,
    )


def darcy(mesh):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, x = Function(W), SpatialCoordinate(mesh)
    (flux, head), (t, q) = split(w), TestFunctions(W)
    return tr.Problem(
        state=w,
        control=tr.Shape(mesh),
        residual=(inner(flux, t) + div(t) * head + (div(flux) + x[0]) * q) * dx,
        bcs=[DirichletBC(W.sub(0), as_vector([x[1] ** 2, x[0]]), 1), DirichletBC(W.sub(0), Constant((1, 2)), 4)],
        objective=(inner(flux, flux) + head**2) * dx,
    )


def magnetic(mesh):
    V = FunctionSpace(mesh, "N1curl", 1)
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh),
        residual=(inner(curl(u), curl(v)) + inner(u - x, v)) * dx,
        bcs=DirichletBC(V, as_vector([x[1] ** 2, x[0] * x[1]]), 1),
        objective=inner(u, u) * dx,
    )


def with_numbers(mesh):
    """A multiplier in R for the mean, and a number that is a control too."""
    W = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    w, q, x = Function(W), Function(FunctionSpace(mesh, "R", 0), val=0.5), SpatialCoordinate(mesh)
    (u, mean), (v, m) = split(w), TestFunctions(W)
    return tr.Problem(
        state=w,
        control=[q, tr.Shape(mesh, fixed=1)],
        residual=(inner(grad(u), grad(v)) + (mean - q * x[0] ** 2) * v + u * m) * dx,
        objective=[tr.Observation(u, x[1]), (q**2 + mean**2) * ds],
    )


def two_loads(mesh):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def experiment(load, *more):
        u, v = Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=tr.Shape(mesh),
            residual=(inner(grad(u), grad(v)) - Constant(load) * v) * dx,
            bcs=DirichletBC(V, Constant(load - 1) * x[0], "on_boundary"),
            objective=[-u * dx, *more],
        )

    return [experiment(1.0, inner(x, x) ** 2 * dx), experiment(2.0)]


def plain_objective(problems):
    """On their mesh as it is."""
    value = 0.0
    for each in problems if isinstance(problems, list) else [problems]:
        is_bordered = each.state.function_space()[-1].ufl_element().family() == "Real"
        options = (
            {"mat_type": "matfree", "pc_type": "none", "ksp_rtol": 1e-13, "ksp_gmres_restart": 200}
            if is_bordered
            else {"pc_type": "lu", "ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
        )
        solve(each.residual == 0, each.state, each.bcs, solver_parameters={"snes_rtol": 1e-12, **options})
        for term in each.objective if isinstance(each.objective, list) else [each.objective]:
            value += assemble((term.expression - term.data) ** 2 / 2 * dx if isinstance(term, tr.Observation) else term)
    return value


OUTER, HOLE, LEFT, BOTTOM = 1, 2, 3, 4


def labelled(points, cells, parts, comm=COMM_WORLD, partition=None):
    """`parts` has for each label a function that tells its facets by their vertices' coordinates.

    `partition` gives each cell's rank, from the cells' centres and the number of ranks.
    """
    plex = plex_from_cell_list(len(points[0]), cells, points, comm)
    first, corners = plex.getDepthStratum(0)[0], plex.getCoordinatesLocal().array.reshape(-1, len(points[0]))
    plex.createLabel("Face Sets")
    for facet in (each for each in range(*plex.getHeightStratum(1)) if plex.getSupportSize(each) == 1):
        own = corners[
            [each - first for each in plex.getTransitiveClosure(facet)[0] if 0 <= each - first < len(corners)]
        ]
        plex.setLabelValue("Face Sets", facet, next(label for label, is_on in parts.items() if is_on(*own.T).all()))
    if partition is None or comm.size == 1:
        return Mesh(plex, comm=comm)
    ranks = partition(points[cells].mean(axis=1), comm.size)[: 0 if comm.rank else None]
    shares = np.bincount(ranks, minlength=comm.size).astype(np.int32), np.argsort(ranks, kind="stable").astype(np.int32)
    # Firedrake would put a given partition into a name, which then differs between ranks, and HDF5 waits for ever.
    plex.getPartitioner().setType("shell")
    plex.getPartitioner().setShellPartition(comm.size, *shares)
    plex.distribute(overlap=0)
    return Mesh(plex, comm=comm, distribution_parameters={"partition": False})


def slotted(is_quarter, rays=12, rings=8, half_axes=(0.25, 1.0), size=8.0):
    """A square plate round a slot with rounded corners. `rays` counts for a quarter."""
    count = rays + 1 if is_quarter else 4 * rays
    circle = np.exp(0.5j * pi * np.arange(count) / rays)
    circle = np.column_stack([circle.real, circle.imag])
    slot = half_axes * circle / np.linalg.norm(circle, 4, axis=1, keepdims=True)
    rim = size * circle / np.abs(circle).max(axis=1, keepdims=True)
    points = np.concatenate(
        [slot + share * (rim - slot) for share in np.expm1(np.linspace(0, 3, rings + 1)) / np.expm1(3)]
    )
    cells = []
    for ring, ray in np.ndindex(rings, count - is_quarter):
        a, b = ring * count + ray, ring * count + (ray + 1) % count
        cells += (
            [(a, b, a + count), (b, b + count, a + count)]
            if ray % 2
            else [(a, b, b + count), (a, b + count, a + count)]
        )
    parts = {
        OUTER: lambda x, y: np.maximum(abs(x), abs(y)) > 0.999 * size,
        LEFT: lambda x, y: abs(x) < 1e-9,
        BOTTOM: lambda x, y: abs(y) < 1e-9,
        HOLE: lambda x, y: abs(x) < size,
    }
    return labelled(points, cells, parts)


def plate(mesh, is_quarter, tensions=(2.0, 1.0), degree=2, **keywords):
    """In an infinite plate, the best hole of a given area is an ellipse whose axes are as the tensions (Cherepanov)."""
    V = VectorFunctionSpace(mesh, "CG", degree)
    u, v, x, n = Function(V), TestFunction(V), SpatialCoordinate(mesh), FacetNormal(mesh)
    load, area = dot(Constant(np.diag(tensions)), n), assemble(1 * dx(mesh))
    rigid = VectorSpaceBasis([Function(V).interpolate(as_vector(each)) for each in ([1, 0], [0, 1], [-x[1], x[0]])])
    rigid.orthonormalize()
    parts = {
        "state": u,
        "control": tr.Shape(mesh, fixed=OUTER, sliding=(LEFT, BOTTOM) if is_quarter else ()),
        "residual": (inner(sym(grad(u)), grad(v)) + 0.5 * div(u) * div(v)) * dx - dot(load, v) * ds(OUTER),
        "bcs": [DirichletBC(V.sub(0), 0, LEFT), DirichletBC(V.sub(1), 0, BOTTOM)] if is_quarter else (),
        "objective": dot(load, u) * ds(OUTER),
        "constraints": tr.Constraint(1 * dx(mesh), lower=area, upper=area),
        "solver_options": None if is_quarter else {"nullspace": rigid, "transpose_nullspace": rigid},
    }
    return tr.Problem(**parts | {key: value(u, v, x) for key, value in keywords.items()})


def points_on(mesh, label):
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, label).nodes
    return np.concatenate(mesh.comm.allgather(mesh.coordinates.dat.data_ro_with_halos[nodes]))


def with_data(mesh):
    """In a coefficient, a boundary value and an observation, on the mesh and off it; and interpolants of the position."""
    V, background = FunctionSpace(mesh, "CG", 1), RectangleMesh(9, 9, 2, 2, -1, -1)
    u, v, x, y = Function(V), TestFunction(V), SpatialCoordinate(mesh), SpatialCoordinate(background)
    own = Function(FunctionSpace(mesh, "CG", 2)).interpolate(2 + x[0] * x[1])
    foreign = Function(FunctionSpace(background, "CG", 2)).interpolate(y[0] ** 2 - y[1])
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh, sliding=3),
        residual=(own * inner(grad(u), grad(v)) - interpolate(own * sin(x[0]), V) * v) * dx(degree=2),
        bcs=DirichletBC(V, 2 * own, 1),
        objective=tr.Observation(u, foreign),
    )


def holed(cells, dimension, is_filled=False, partition=None):
    """A channel of 4 by 2 (by 2), with a square hole of width 1 about x = -1; or with an inclusion labelled HOLE."""
    sizes = (2 * cells, cells, cells)[:dimension]
    grid = (UnitSquareMesh if dimension == 2 else UnitCubeMesh)(*sizes, comm=COMM_SELF)
    half = np.array([2, 1, 1][:dimension])
    points, simplices = half * (2 * grid.coordinates.dat.data_ro - 1), grid.coordinates.function_space().cell_node_list
    is_outside = np.abs(points[simplices].mean(axis=1) + np.eye(dimension)[0]).max(axis=1) > 0.5
    used, simplices = np.unique(simplices[is_outside | is_filled], return_inverse=True)
    parts = {OUTER: lambda *x: np.abs(np.transpose(x) / half).max(axis=1) > 0.99, HOLE: lambda *x: abs(x[0]) < 2}
    return labelled(points[used], simplices.reshape(-1, dimension + 1), parts, partition=partition)


def travelling(mesh, weight=1, position=None, constraints=()):
    """The state is the squared distance from x = 1, and the best hole of a given volume is a ball about that point."""
    V, size = FunctionSpace(mesh, "CG", 1), mesh.geometric_dimension
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh) - Constant(np.eye(size)[0])
    squares = inner(x, x) if position is None else position(mesh, inner(x, x))
    volume = assemble(weight * dx(mesh))
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh, fixed=OUTER),
        residual=(u - squares) * v * dx,
        objective=-weight * u * dx,
        constraints=[tr.Constraint(weight * dx(mesh), lower=volume, upper=volume), *constraints],
    )
