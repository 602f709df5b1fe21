"""Each row of the manual's table of refusals, with words of its error and a call that raises it."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from matrix_problem import stated

import pde_tr as tr


def run(*features, method="auto", mesh=lambda: MeshHierarchy(UnitIntervalMesh(8), 1), **parts):
    """Of the matrix's problem. Each of the `parts` is a function of its symbols."""

    def problem(mesh):
        if not parts:
            return stated(frozenset(features), mesh, 4)
        plain = stated(frozenset(features), mesh, 4)
        u, V, x = plain.state, plain.state.function_space(), SpatialCoordinate(mesh)[0]
        symbols = SimpleNamespace(
            problem=plain, mesh=mesh, V=V, u=u, v=TestFunction(V), q=plain.control[0].function, x=x
        )
        return dataclasses.replace(plain, **{name: each(symbols) for name, each in parts.items()})

    return lambda: tr.minimize(problem, mesh(), method=method, callback=pytest.fail, verbose=False)


def taped(method):
    return lambda: tr.minimize(
        tr.reduced_functional(stated(frozenset(), UnitIntervalMesh(8))), method=method, verbose=False
    )


def plus(term):
    return lambda p: [*p.problem.objective, term(p)]


def scheme(name):
    return lambda p: dataclasses.replace(p.problem.time, scheme=name)


def function_term(state, control):
    return assemble(state * dx)


def flux_on_its_own_mesh():
    V = VectorFunctionSpace(mesh := UnitSquareMesh(1, 1), "CG", 1)
    u, m = Function(V), Function(FunctionSpace(UnitSquareMesh(1, 1), "RT", 1))
    residual = inner(u - interpolate(m, V), TestFunction(V)) * dx(mesh)
    return tr.Problem(state=u, control=[m, tr.Shape(mesh)], residual=residual, objective=u[0] * dx)


def periodic_data():
    V = FunctionSpace(mesh := PeriodicUnitSquareMesh(3, 3, direction="x"), "CG", 1)
    u, data = Function(V), Function(V).interpolate(SpatialCoordinate(mesh)[0])
    return tr.Problem(state=u, control=tr.Shape(mesh), residual=(u - data) * TestFunction(V) * dx, objective=u * dx)


REFUSALS = [
    ("any", "a `Shape` with a `Prior`", "another distribution on each domain", run("shape", "prior")),
    (
        "any",
        "a `Shape` with `L1` of a difference from data, or of a part of a gradient",
        "kinks of a part",
        run("shape", objective=plus(lambda p: tr.L1(p.q.dx(0)))),
    ),
    (
        "any",
        "a `Shape` with a point in a cell of a moving surface",
        "shares a cell with a point",
        run("shape", objective=plus(lambda p: tr.Observation(p.u, [0.0], points=[0.99]))),
    ),
    (
        "any",
        "a `Shape` with a `Cofunction`, or a term that is a function",
        "does not follow a mesh",
        run("shape", residual=lambda p: [p.problem.residual, assemble(p.v * dx)]),
    ),
    (
        "any",
        "a `Shape` with elements such as Hermite, sizes of other cells than straight simplices, or normals in nodal values",
        "has a normal",
        run("shape", constraints=lambda p: tr.Constraint(FacetNormal(p.mesh)[0] * p.u, upper=1, measure=ds)),
    ),
    (
        "any",
        'a `Shape` with Firedrake\'s `"pc_type": "mg"`',
        "multigrid",
        run("shape", solver_parameters=lambda p: {"pc_type": "mg"}),
    ),
    (
        "any",
        "a `Shape` with bounds of its own",
        "many displacements",
        lambda: tr.minimize(stated(frozenset(["shape"]), UnitIntervalMesh(4)), bounds=[None, (0, 1)]),
    ),
    (
        "any",
        "a `Shape` with a nullspace that is not linear in the position",
        "not linear in the position",
        run("shape", solver_options=lambda p: {"nullspace": VectorSpaceBasis([Function(p.V).interpolate(p.x**2)])}),
    ),
    (
        "any",
        "a `Shape` of a surface, of tetrahedra above degree 3, of a periodic mesh that is curved or extruded, "
        "or with forms or controls on another submesh",
        "cannot be moved",
        lambda: tr.Shape(CircleManifoldMesh(4)),
    ),
    (
        "any",
        "a `Shape` with a mixed or Piola-mapped control on a mesh of its own",
        "a Piola-mapped field",
        lambda: tr.simulate(flux_on_its_own_mesh()),
    ),
    (
        "any",
        "a `Shape` with data other than materials on a periodic mesh, if its own is too",
        "on a plain mesh",
        lambda: tr.simulate(periodic_data()),
    ),
    (
        "any",
        "`interpolate` of the state in a residual that has time, numbers in `R`, two meshes or `solver_parameters`",
        "cannot stand in a residual in time",
        run("time", residual=lambda p: p.problem.residual + interpolate(p.u**2, p.V) * p.v * dx),
    ),
    (
        "any",
        "`interpolate` of what jumps between cells, at nodes that they share",
        "no single value",
        run(objective=plus(lambda p: interpolate(p.u.dx(0), p.V) ** 2 * dx)),
    ),
    (
        "any",
        "`interpolate` of what varies in time [in some places](inverse/index.md#where-interpolate-may-stand)",
        "cannot stand in Dt",
        run("time", objective=plus(lambda p: Dt(interpolate(p.u**2, p.V)) * dx)),
    ),
    (
        "any",
        "a wave with a `nullspace`, or with a multiplier such as a pressure",
        "leaves a step no nullspace",
        run("wave", solver_options=lambda p: {"nullspace": VectorSpaceBasis(constant=True, comm=COMM_WORLD)}),
    ),
    (
        "any",
        "a time scheme with an equation that it [does not suit](time.md#what-stands-inside-dt-is-conserved)",
        "Rosenbrock scheme cannot be used",
        run("time", time=scheme("ros3p"), objective=plus(lambda p: Dt(p.u) ** 2 * dx)),
    ),
    (
        "`posterior`, `Fitted`",
        "`L1`, or a `Shape`",
        "no posterior",
        lambda: tr.posterior(stated(frozenset(["shape"]), UnitIntervalMesh(4))),
    ),
    (
        "`reduced_functional`",
        "`L1`",
        "no derivative at zero",
        lambda: tr.reduced_functional(stated(frozenset(["L1"]), UnitIntervalMesh(4))),
    ),
    (
        "`newton`",
        'a `Shape` with `hessian="assembled"` or `"limited-memory"`',
        "neither assembled",
        run("shape", method=tr.Newton(hessian="assembled")),
    ),
    (
        "`newton`",
        '`tape="stock"` with time, a `Shape`, constraints, `Fitted`, a state-interpolating residual, or a source '
        "that is no integral",
        "is for steady problems",
        run("time", method=tr.Newton(tape="stock")),
    ),
    ("`hierarchical`", "a `Shape`", "cannot take a Shape", run("shape", method="hierarchical")),
    ("`projected`", "`L1`", "cannot take an L1", run("L1", method="projected")),
    ("`projected`", "a `Shape`", "cannot take a Shape", run("shape", method="projected")),
    ("`rom`, `space-mapping`", "a tape", "which a tape", taped("rom")),
    (
        "`rom`",
        "a `Shape` with the options for sampling, enrichment and the error estimate",
        "samples and estimates nothing",
        run("shape", method=tr.ROM(sampling="deim")),
    ),
    ("`space-mapping`", "a `Shape`", "cannot take a Shape", run("shape", method="space-mapping")),
    (
        "`space-mapping`",
        "`fine=` with `hand_over`, `nested` or the hybrid gradient",
        "one level and no adjoint",
        lambda: tr.SpaceMapping(fine=function_term, hand_over=True),
    ),
    (
        "`space-mapping`",
        "the hybrid gradient of a wave, with a `coarse=` of other steps or another scheme",
        "the fine steps and scheme",
        run("wave", method=tr.SpaceMapping(gradient="hybrid", coarse=lambda mesh: stated({"wave"}, mesh, 2))),
    ),
    (
        "`adaptive`",
        "a bare tape, a `Cofunction` or a submesh in a bare `Problem`, or a term that is a function",
        "cannot be recorded on a finer mesh",
        taped("adaptive"),
    ),
    (
        "`adaptive`",
        "a `Prior` of a field without a length, or an objective that sees the state's nullspace",
        "no limit under refinement",
        run(method="adaptive", objective=plus(lambda p: tr.Prior(p.q, sigma=1))),
    ),
    ("`adaptive`", "the explicit scheme", "needs equal steps", run("wave", method="adaptive", time=scheme("explicit"))),
    (
        "`adaptive`",
        "no `error`, for a wave with data at points and single times",
        "singular fronts",
        run("wave", "point data", method="adaptive"),
    ),
    (
        "`adaptive`",
        "`relative=False` with `L1`",
        "knows bounds and no L1",
        run("L1", method=tr.Adaptive(relative=False)),
    ),
    (
        "`adaptive`",
        "`boundary=` for a part that a `Shape` moves",
        "only for fixed parts",
        run("shape", method=tr.Adaptive(boundary={2: np.asarray})),
    ),
    (
        "`adaptive`",
        '`adjoint="continuous"` with a control in time inside the residual\'s `Dt`, or a nonlinear one in the objective',
        "cannot serve",
        run("time", method=tr.Adaptive(adjoint="continuous"), objective=plus(lambda p: Dt(p.u**2) ** 2 * dx)),
    ),
    (
        "`adaptive`",
        "periodic meshes that were moved, extruded ones from `Mesh(coordinates)`, `boundary=` on either kind, a state "
        "on a submesh, or a tape with checkpoints",
        "cannot move the nodes",
        run(
            method=tr.Adaptive(boundary=np.asarray),
            mesh=lambda: PeriodicUnitIntervalMesh(8),
            bcs=lambda p: (),
            objective=lambda p: (p.u**2 + p.q**2) * dx,
        ),
    ),
]
