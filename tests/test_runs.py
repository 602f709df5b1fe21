"""Endings, callbacks, failed trial points and the choice of linear solvers."""

import gc
from functools import partial

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, squares, triangles, values
from steady_problems import stokes

import pde_tr as tr
from pde_tr.levels import garbage
from pde_tr.objective.steady import SteadyExperiment

METHODS = ["newton", "hierarchical", "auto"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [0, 2])
def test_iteration_limit_returns_the_finest_levels_values(method, limit):
    result = solve_quietly(example("semilinear"), squares(5), method=method, max_iterations=limit)
    assert (result.status, result.converged, result.iterations) == ("max_iterations", False, limit)
    assert "max_iterations" in result.message
    assert result.objective == pytest.approx(tr.simulate(example("semilinear"), squares(5), result.control).objective)
    assert result.history[-1]["objective"] == result.objective


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", METHODS)
def test_callback_sees_every_row_and_may_stop_on_one_rank(method):
    rows = []

    def callback(row):
        rows.append(row)
        if row["iteration"] == 2 and COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise StopIteration

    result = solve_quietly(example("semilinear"), squares(5), method=method, callback=callback)
    assert (result.status, result.iterations, result.dofs) == ("interrupted", 2, 4225)
    assert rows == result.history


def test_live_table_has_a_line_for_each_row(capsys):
    result = tr.minimize(example("semilinear"), squares(4))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(result.history) + 2
    assert "criticality" in lines[0]
    assert lines[-1] == result.message


def test_a_kink_ends_as_stalled():
    R = FunctionSpace(triangles(0)[0], "R", 0)
    V = FunctionSpace(R.mesh(), "CG", 1)
    u, q, v = Function(V), Function(R), TestFunction(V)
    objective = (conditional(u > 0.3, 2 * (u - 0.3), 0.3 - u) + u**2 / 10) * dx
    result = solve_quietly(tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=objective))
    assert (result.status, result.converged) == ("stalled", False)
    assert float(result.control) == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_an_optimal_start_converges_at_once(method, start):
    def problem(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V).assign(start), TestFunction(V)
        exact = 1 + SpatialCoordinate(mesh)[0] / 3
        return tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) + (u**3 - exact**3 - q + Constant(start)) * v) * dx,
            bcs=DirichletBC(V, exact, "on_boundary"),
            objective=((u - exact) ** 2 + 1e-3 * (q - Constant(start)) ** 2) * dx,
        )

    result = solve_quietly(problem, triangles(4), method=method)
    assert (result.status, result.iterations) == ("converged", 0)
    assert result.criticality <= result.tolerance < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_round_off_is_raised_to_it(method):
    result = solve_quietly(example("semilinear"), squares(4), method=method, rtol=0.0)
    assert result.converged
    assert result.criticality <= result.tolerance < 1e-11


@pytest.mark.parametrize("method", METHODS)
def test_start_from_an_earlier_result(method):
    problem = example("semilinear")
    first = solve_quietly(problem, squares(5), method=method)
    assert solve_quietly(problem, squares(5), method=method, start=first).iterations == 0
    elsewhere = solve_quietly(problem, UnitSquareMesh(11, 13, quadrilateral=True))
    again = solve_quietly(problem, squares(5), method=method, start=elsewhere)
    assert again.converged
    assert again.history[0]["objective"] < 35
    assert again.objective == pytest.approx(first.objective, rel=1e-10)


def ignition(mesh, start=0.0, **keywords):
    """-Δu = q exp(u) has no solution for q above 6.8, and the first Newton step goes beyond that."""
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(mesh, "R", 0)).assign(start), TestFunction(V)
    return tr.Problem(
        state=u,
        control=q,
        residual=(inner(grad(u), grad(v)) - q * exp(u) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=tr.Observation(u, [0.9], points=[(0.5, 0.5)]),
        **keywords,
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", METHODS)
def test_a_diverging_trial_is_rejected(method):
    result = solve_quietly(partial(ignition, start=0.5), triangles(4), method=method)
    assert any(row["accepted"] is False and row["ratio"] is None for row in result.history)
    assert result.converged
    assert result.objective < 1e-10


@pytest.mark.two_ranks
@pytest.mark.parametrize("parameters", [None, {"snes_max_it": 5}])
def test_an_unsolvable_start_is_a_solve_error_with_the_reason(parameters):
    with pytest.raises(tr.SolveError, match="DIVERGED" if parameters else "Newton"):
        solve_quietly(partial(ignition, start=20, solver_parameters=parameters), triangles(4))


@pytest.mark.two_ranks
@pytest.mark.parametrize("failure", ["nan", "exception"])
def test_a_failure_or_a_last_bit_on_one_rank_is_shared(failure):
    def objective(u, q):
        def term(state, control):
            value, size = assemble((state - 1) ** 2 * dx), assemble(control**2 * dx)
            if COMM_WORLD.rank == COMM_WORLD.size - 1:
                if size > 1 and not failed:
                    failed.append(size)
                    return value * float("nan") if failure == "nan" else value / 0.0
                return value * (1 + 3e-16)
            return value * 1.0

        return [term, 1e-3 * q**2 * dx]

    failed = []
    result = solve_quietly(poisson(triangles(2)[-1], objective=objective))
    assert result.history[1]["accepted"] is False
    assert result.converged
    assert len(set(COMM_WORLD.allgather((result.iterations, result.objective)))) == 1


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2, "snes_rtol": 1e-2},
        {"ksp_type": "cg", "pc_type": "mg"},
        {"mat_type": "matfree", "ksp_type": "cg", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    ],
)
def test_users_solvers_give_the_same_optimum_however_loose(parameters):
    reference = solve_quietly(poisson, triangles(3), rtol=1e-8)
    result = solve_quietly(partial(poisson, keywords={"solver_parameters": parameters}), triangles(3), rtol=1e-8)
    assert result.converged
    assert not result._record["notes"]
    assert errornorm(reference.control, result.control) <= 1e-6 * norm(result.control)


def test_users_fieldsplit_with_a_nullspace_and_a_preconditioning_form():
    plain = stokes(triangles(2)[-1])
    W = plain.state.function_space()
    (u, p), (v, s) = TrialFunctions(W), TestFunctions(W)
    tuned = tr.Problem(
        **{key: getattr(plain, key) for key in ("state", "control", "residual", "bcs", "objective")},
        solver_parameters={
            "ksp_type": "fgmres",
            "pc_type": "fieldsplit",
            "fieldsplit": {"ksp_type": "preonly", "pc_type": "lu"},
        },
        solver_options={**plain.solver_options, "Jp": (inner(grad(u), grad(v)) + p * s) * dx},
    )
    result = solve_quietly(tuned)
    assert not result._record["notes"]
    assert result.objective == pytest.approx(solve_quietly(plain).objective, rel=1e-8)


@pytest.mark.two_ranks
def test_a_failing_iterative_solver_gives_way_to_a_direct_one():
    def helmholtz(mesh, parameters=None):
        V = FunctionSpace(mesh, "CG", 1)
        u, q, v = Function(V), Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=q,
            residual=(inner(grad(u), grad(v)) - (3000 * u + q + 1) * v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=(u**2 + 1e-6 * q**2) * dx,
            solver_parameters=parameters,
        )

    given = ({"pc_type": "lu"}, None, {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3})
    direct, *others = (solve_quietly(partial(helmholtz, parameters=p), triangles(6), method="newton") for p in given)
    for result, name in zip(others, ("multigrid", "solver_parameters"), strict=True):
        assert name in result._record["notes"][0]
        assert result.objective == pytest.approx(direct.objective, rel=1e-8)


def test_a_singular_problem_without_its_nullspace_says_so():
    V = FunctionSpace(triangles(2)[-1], "CG", 1)
    u, q, v = Function(V), Function(V).assign(1), TestFunction(V)
    with pytest.raises(tr.SolveError, match="nullspace"):
        solve_quietly(
            tr.Problem(state=u, control=q, residual=(inner(grad(u), grad(v)) - q * v) * dx, objective=u**2 * dx)
        )


def test_an_extruded_hierarchy_has_the_optimum_of_its_finest_mesh():
    meshes = ExtrudedMeshHierarchy(MeshHierarchy(UnitIntervalMesh(8), 2), 1.0, base_layer=8)
    result, alone = solve_quietly(poisson, meshes), solve_quietly(poisson, [meshes[-1]])
    assert (result.converged, result.dofs) == (True, 33 * 33)
    assert result.objective == pytest.approx(alone.objective, rel=1e-8)


def test_auto_leaves_out_levels_that_the_problem_function_cannot_serve(capsys):
    def problem(mesh):
        if mesh is not triangles(4)[-1]:
            raise ValueError("the data are for the finest mesh")
        return poisson(mesh)

    assert tr.minimize(problem, triangles(4)).converged
    assert "left out: the data are for the finest mesh" in capsys.readouterr().out


def test_a_hierarchy_still_serves_after_another_was_built_on_its_mesh():
    first = MeshHierarchy(UnitSquareMesh(2, 2), 1)
    MeshHierarchy(first[0], 2)
    assert solve_quietly(stokes, first, method="hierarchical").converged


def test_many_runs_leave_nothing_behind():
    def census():
        gc.collect()
        kinds = (pyadjoint.Tape, Function, PETSc.Mat)
        return np.array([sum(isinstance(each, kind) for each in gc.get_objects()) for kind in kinds])

    def optimise():
        return values(solve_quietly(example("bilinear"), squares(4)).control)

    first, before = optimise(), census()
    for _ in range(5):
        assert np.array_equal(optimise(), first)
    assert np.all(census() <= before)


def test_large_runs_are_collected_without_being_asked(monkeypatch):
    monkeypatch.setattr(garbage, "WORTH_COLLECTING", 1)
    gc.collect()
    gc.disable()
    try:
        for _ in range(4):
            solve_quietly(example("bilinear"), squares(2), method="newton")
        assert sum(isinstance(each, SteadyExperiment) and each.dofs == 81 for each in gc.get_objects()) <= 1
    finally:
        gc.enable()
