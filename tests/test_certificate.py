"""`converged` is about the problem that the user meant, whatever its units, offsets and start."""

from dataclasses import replace as changed
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles, values
from irksome import WSODIRK
from stored_runs import rod, warming

import pde_tr as tr
from pde_tr.fem.forms import prepare
from workflows.measurements.generated import trial, tried
from workflows.measurements.generated_cases import case_of
from workflows.measurements.generated_kinds import KINDS


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 35, 69])
def test_a_generated_problem_ends_at_the_oracles_optimum(seed):
    finding = tried(case_of(seed))
    assert finding.verdict == "right", finding.detail


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [579, 705, 751, 810, 1258, 1603, 2068, 5374],
    ids=[
        "held at zero",
        "restricted, with a quadrature",
        "far offset",
        "old Jacobian",
        "offset numbers",
        "kinks",
        "a limit on two units",
        "active at a point",
    ],
)
def test_a_generated_problem_with_two_rare_traits(seed):
    _, case, finding = trial(seed)
    assert finding.verdict == "right", (case, finding.detail)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_generated_invitation_to_a_fault_is_declined(kind):
    _, case, finding = trial(0, kind)
    assert finding.verdict == "right", (case, finding.detail)


@pytest.mark.two_ranks
@pytest.mark.parametrize("void", [1e-2, 1e-5, 1e-8])
def test_a_steep_start_does_not_loosen_the_tolerance(void):
    V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
    u, v, area = Function(V), TestFunction(V), Function(FunctionSpace(V.mesh(), "DG", 0)).assign(void)
    bar = tr.Problem(
        state=u,
        control=tr.Control(area, lower=void),
        residual=(area * inner(grad(u), grad(v)) - v) * dx,
        bcs=DirichletBC(V, 0, 1),
        objective=u * dx,
        constraints=[tr.Constraint(area * dx, upper=2)],
    )
    result = solve_quietly(bar)
    assert result.converged
    assert result.objective == pytest.approx(0.5**2 / 2, rel=1e-5)  # the area follows the force


def test_a_resonance_of_the_coarsest_level_does_not_loosen_the_tolerance():
    meshes = MeshHierarchy(UnitIntervalMesh(64), 4)
    angle = 20 * pi / 64
    eigenvalue = 6 * 64**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))

    def helmholtz(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) - (Constant(1.00001 * eigenvalue) * u + q) * v) * dx,
            bcs=[DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)],
            objective=(u**2 + 1e-4 * q**2) / 2 * dx,
        )

    result, alone = solve_quietly(helmholtz, meshes), solve_quietly(helmholtz, meshes[-1], method="newton")
    assert result.converged
    assert result.criticality <= 3e-6 * alone.history[0]["criticality"]
    assert result.objective == pytest.approx(alone.objective, rel=1e-6)


@pytest.mark.two_ranks
@pytest.mark.parametrize("wall", [1300.0, -1e6])
def test_a_limit_holds_whatever_the_offset_of_the_state(wall):
    def limited(wall):
        V = FunctionSpace(UnitIntervalMesh(16), "CG", 1)
        u, q, v = Function(V).assign(wall), Function(V), TestFunction(V)
        problem = tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) - q * v) * dx,
            bcs=DirichletBC(V, wall, "on_boundary"),
            objective=((u - Constant(wall + 1)) ** 2 + 1e-3 * q**2) / 2 * dx,
            constraints=[tr.Constraint(u, upper=wall + 0.5)],
        )
        return solve_quietly(problem)

    result = limited(wall)
    assert result.converged
    assert (values(result.state) < wall + 0.5 + 1e-4).all()
    assert result.objective == pytest.approx(limited(0.0).objective, rel=3e-4)


@pytest.mark.two_ranks
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_one_component_of_a_vector_does_not_hide_the_other(unit):
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 1, dim=2)
    u, q, v = Function(V), Function(V), TestFunction(V)
    plain, source = (as_vector([each[0], each[1] / Constant(unit)]) for each in (u, q))
    residual = (inner(grad(plain), grad(v)) + sum((plain[i] ** 3 - source[i]) * v[i] for i in range(2))) * dx
    objective = sum((plain[i] - 1) ** 2 + 1e-3 * source[i] ** 2 for i in range(2)) / 2 * dx
    bcs = DirichletBC(V, 0, "on_boundary")
    result = solve_quietly(tr.Problem(state=u, control=q, residual=residual, bcs=bcs, objective=objective))
    assert result.converged
    assert result.objective == pytest.approx(2 * solve_quietly(rod(V.mesh(), upper=None)).objective, rel=1e-8)


def test_the_solvers_quadrature_does_not_reach_the_objective():
    options = {"solver_options": {"form_compiler_parameters": {"quadrature_degree": 1}}}
    problem = poisson(triangles(1)[-1], objective=lambda u, q: ((u - 1) ** 2 + q**2) * dx, keywords=options)
    result = solve_quietly(problem)
    problem.control.function.assign(result.control)
    solve(problem.residual == 0, problem.state, problem.bcs, **options["solver_options"])
    assert result.objective == pytest.approx(assemble(problem.objective), rel=1e-9)


def test_a_pinned_form_has_the_value_that_assemble_gives():
    mesh = triangles(0)[-1]
    x, y = SpatialCoordinate(mesh)
    form = sin(9 * x) * dx + x**5 * y**3 * dx + cos(7 * y) * ds + y**6 * ds(1)
    assert all("quadrature_degree" in each.metadata() for each in prepare(form, {}).integrals())
    assert assemble(prepare(form, {})) == pytest.approx(assemble(form), rel=1e-13)


def test_a_hierarchy_that_has_lost_its_curvature_is_refused():
    square = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(square)
    bent = Mesh(Function(VectorFunctionSpace(square, "CG", 2)).interpolate(as_vector([x, y * (1 + x * (1 - x))])))
    with pytest.raises(tr.ProblemError, match=r"coordinates|curved"):
        solve_quietly(poisson, MeshHierarchy(bent, 1))


@pytest.mark.two_ranks
def test_the_users_own_multigrid_serves_on_every_level():
    multigrid = partial(poisson, keywords={"solver_parameters": {"ksp_type": "gmres", "pc_type": "mg"}})
    result = solve_quietly(multigrid, triangles(4))
    assert result.converged
    assert result.objective == pytest.approx(solve_quietly(poisson, triangles(4)).objective, rel=1e-8)


def test_a_negative_weight_outside_the_step_earns_the_optimiser_nothing():
    problem = warming(UnitIntervalMesh(8))
    problem = changed(problem, control=changed(problem.control, upper=None))
    expected = solve_quietly(problem).objective
    problem = changed(problem, time=changed(problem.time, scheme=WSODIRK(4, 3, 3), steps=8))
    result = solve_quietly(problem)
    assert result.converged
    assert result.objective == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("is_interpolated", [False, pytest.param(True, marks=pytest.mark.two_ranks)])
def test_the_error_asked_for_holds_where_materials_meet_beside_an_edge(is_interpolated):
    def layered(mesh, interface=0.255):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V), TestFunction(V)
        conductivity = conditional(SpatialCoordinate(mesh)[0] < Constant(interface), 1.0, 100.0)
        if is_interpolated:
            conductivity = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conductivity)
        return tr.Problem(
            state=u,
            control=q,
            residual=(conductivity * inner(grad(u), grad(v)) - q * v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=((u - 1) ** 2 + 1e-3 * q**2) / 2 * dx,
        )

    fitted = solve_quietly(layered, UnitIntervalMesh(2000)).objective
    result = solve_quietly(layered, UnitIntervalMesh(8), method=tr.Adaptive(error=3e-4))
    assert result.converged
    assert abs(result.objective - fitted) < 3e-4
