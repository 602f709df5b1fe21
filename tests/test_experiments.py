"""Lists of problems, point sources, gaps and weights in data, and controls on meshes of their own."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, command, random_like, solve_quietly, triangles, values

import pde_tr as tr

WELLS = [(0.3, 0.3), (0.7, 0.4), (0.4, 0.8)]
SENSORS = [(x, y) for x in (0.2, 0.45, 0.8) for y in (0.15, 0.55, 0.85)]
HEADS = 0.1 + 0.05 * np.sin(np.arange(27.0)).reshape(3, 9)


def pumping(m, index, *more, heads=None, weight=1e3, reads=None, control=None):
    coefficient = m if reads is None else reads
    V = coefficient.ufl_function_space()
    u, v = Function(V, name="head"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=control or m,
        residual=[exp(coefficient) * inner(grad(u), grad(v)) * dx(V.mesh(), degree=2), tr.AtPoints(-v, [WELLS[index]])],
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=[tr.Observation(u, HEADS[index] if heads is None else heads, points=SENSORS, weight=weight), *more],
    )


def aquifer(mesh, **keywords):
    m = Function(FunctionSpace(mesh, "CG", 1), name="m")
    return [pumping(m, 0, tr.Prior(m, sigma=1.0, length=0.5), **keywords), *(pumping(m, i, **keywords) for i in (1, 2))]


def load_cases(mesh, cubic):
    """Their data differ in every way: as literals, Constants, Functions, Cofunctions and boundary values."""
    V, (x, _) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    q, rate, problems = Function(V), Function(FunctionSpace(mesh, "R", 0)), []
    for case in (2.0, 3.0, 4.5):
        u, v, target = Function(V), TestFunction(V), Function(V).interpolate(Constant(case) * x)
        form = (inner(grad(u), grad(v)) + (Constant(case) * u**3 if cubic else u) * v - (q + case * x) * v) * dx
        problems.append(
            tr.Problem(
                state=u,
                control=[q, rate],
                residual=[form - assemble(target * v * dx), tr.AtPoints(-(rate**2) * v, [(case / 5, 0.4)])],
                bcs=DirichletBC(V, case / 10, 1),
                objective=[(u - target) ** 2 * dx, case * (q**2 + (rate - 1) ** 2) * dx],
            )
        )
    return problems


@pytest.mark.two_ranks
@pytest.mark.parametrize("cubic", [False, True])
def test_a_list_is_the_sum_of_its_problems(cubic):
    problems = load_cases(triangles(1)[-1], cubic)
    whole, parts = tr.reduced_functional(problems), [tr.reduced_functional(each) for each in problems]
    point, direction = random_like(whole, 0), random_like(whole, 1)
    assert whole(point) == pytest.approx(sum(each(point) for each in parts), rel=1e-10)
    assert values(whole.derivative()) == pytest.approx(sum(values(each.derivative()) for each in parts), rel=1e-8)
    assert values(whole.hessian(direction)) == pytest.approx(sum(values(p.hessian(direction)) for p in parts), rel=1e-7)
    assert_taylor_orders(whole)


def test_equal_operators_are_assembled_once():
    result = solve_quietly(load_cases(triangles(1)[-1], cubic=False))
    assert result.converged
    assert (result.counts["matrices"], len(result.state), len(result.terms)) == (1, 3, 6)


@pytest.mark.two_ranks
def test_a_point_source_is_the_test_function_at_that_point():
    problem = aquifer(triangles(2)[-1])[1]
    V = problem.state.function_space()
    points = FunctionSpace(VertexOnlyMesh(V.mesh(), [WELLS[1]]), "DG", 0)
    load = assemble(interpolate(TestFunction(V), Cofunction(points.dual()).assign(1)))
    expected = Function(V)
    solve(inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx == load, expected, problem.bcs)
    assert values(tr.simulate(problem).state) == pytest.approx(values(expected), abs=1e-10)


def test_missing_data_count_for_nothing_and_each_datum_has_its_weight():
    m, heads, weights = Function(FunctionSpace(triangles(2)[-1], "CG", 1)), HEADS[0].copy(), np.arange(9.0)
    heads[[2, 5]] = np.nan
    run = tr.simulate(pumping(m, 0, heads=heads, weight=weights))
    seen = PointEvaluator(m.function_space().mesh(), SENSORS).evaluate(run.state)
    assert run.objective == pytest.approx(np.nansum(weights * (seen - heads) ** 2) / 2, rel=1e-10)


def test_a_field_of_data_may_have_holes():
    V = FunctionSpace(mesh := triangles(1)[-1], "CG", 1)
    data, u, q, v = Function(FunctionSpace(mesh, "DG", 0)), Function(V), Function(V).assign(3), TestFunction(V)
    data.interpolate(SpatialCoordinate(mesh)[0])
    data.dat.data[:] = np.where(data.dat.data < 0.25, np.nan, 1.0)
    problem = tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=tr.Observation(u, data))
    assert tr.simulate(problem).objective == pytest.approx(0.75 * 2**2 / 2)


@pytest.mark.two_ranks
def test_levels_and_gauss_newton_find_the_optimum_of_plain_newton_and_resume(shared_folder):
    meshes, stated = triangles(4), partial(aquifer, weight=1e4)
    stopped = solve_quietly(stated, meshes, output=shared_folder, max_iterations=4)
    result = solve_quietly(stated, meshes, output=shared_folder)
    plain = solve_quietly(stated(meshes[-1]), method="newton")
    assert (stopped.status, result.converged, plain.converged) == ("max_iterations", True, True)
    assert result.terms == pytest.approx(plain.terms, rel=1e-4)
    assert result.objective == pytest.approx(plain.objective, rel=1e-9)
    stored = tr.load(shared_folder)
    assert [norm(each) for each in stored.state] == pytest.approx([norm(each) for each in result.state])
    assert solve_quietly(stated, meshes, start=stored).iterations == 0


def test_the_constraints_of_all_experiments_hold():
    def stated(mesh):
        V, problems = FunctionSpace(mesh, "CG", 1), []
        q = Function(V)
        for sign in (1, -1):
            u, v = Function(V), TestFunction(V)
            residual = (u - q - Constant(sign)) * v * dx
            limit = tr.Constraint(u * dx, upper=2 + 1.5 * sign)
            problems.append(
                tr.Problem(state=u, control=q, residual=residual, objective=(u - 5) ** 2 * dx, constraints=limit)
            )
        return problems

    result = solve_quietly(stated, triangles(1))
    assert result.converged
    assert values(result.control) == pytest.approx(1.5, rel=1e-4)
    assert result.multipliers == pytest.approx([0, 14], abs=1e-2)


def on_pixels(mesh, read=lambda m, V: interpolate(m, V)):
    m = Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1), name="m")
    reads = read(m, FunctionSpace(mesh, "CG", 1))
    return [pumping(m, 0, (m - Constant(0.1)) ** 2 * dx, reads=reads), pumping(m, 1, reads=reads)]


@pytest.mark.two_ranks
def test_a_control_on_its_own_mesh_stays_there_on_every_level():
    result = solve_quietly(on_pixels, triangles(4))
    assert result.converged
    assert result.control.function_space().dim() == 16
    assert len({row["level"] for row in result.history}) > 1
    m = Function(FunctionSpace(triangles(4)[-1], "CG", 1)).interpolate(result.control)
    misfit = tr.simulate([pumping(m, 0), pumping(m, 1)]).objective
    assert result.objective == pytest.approx(misfit + assemble((result.control - 0.1) ** 2 * dx), rel=1e-9)
    assert result.objective == pytest.approx(
        solve_quietly(on_pixels, triangles(4), method="newton").objective, rel=1e-9
    )


def test_derivatives_pass_through_nonlinear_interpolants():
    assert_taylor_orders(tr.reduced_functional(on_pixels(triangles(1)[-1], lambda m, V: interpolate(m**2, V))))
    V = FunctionSpace(mesh := triangles(1)[-1], "CG", 1)
    m = Function(V)
    problem = pumping(m, 0, reads=interpolate(interpolate(m**2, V) ** 2, V))
    points = VertexOnlyMesh(mesh, SENSORS)
    at_points = FunctionSpace(points, "DG", 0)
    data = Function(at_points).assign(0.2)
    misfit = (interpolate(problem.state**2, at_points) - data) ** 2 * dx(points)
    assert_taylor_orders(tr.reduced_functional(replace_in(problem, objective=1e3 * misfit)))


def replace_in(problem, **changes):
    return tr.Problem(**vars(problem) | changes)


def on(mesh, family="CG"):
    return Function(FunctionSpace(mesh, family, 1), name="m")


MISTAKES = {
    r"data has the shape \(8,\)": lambda m: pumping(m, 0, heads=HEADS[0][1:]),
    "all the data are missing": lambda m: pumping(m, 0, heads=np.full(9, np.nan)),
    r"weight\[3\]=-1 is not": lambda m: pumping(m, 0, weight=[1, 1, 1, -1, 1, 1, 1, 1, 1]),
    "does not broadcast": lambda m: pumping(m, 0, weight=[1, 2]),
    "not those of experiment 0": lambda m: [pumping(m, 0), pumping(m.copy(deepcopy=True), 1)],
    "another lower": lambda m: [pumping(m, 0), pumping(m, 1, control=tr.Control(m, lower=0))],
    "experiment 1 is a NoneType": lambda m: [pumping(m, 0), None],
    "experiments is empty": lambda m: [],
    "does not reach the objective": lambda m: pumping(m, 0, control=[m, m.copy(deepcopy=True)]),
    "no control of this problem": lambda m: pumping(m, 0, tr.Prior(m.copy(deepcopy=True), sigma=1)),
    "would count 2 times": lambda m: [pumping(m, i, tr.Prior(m, sigma=1)) for i in (0, 1)],
    "sigma=0.0 is no positive": lambda m: pumping(m, 0, tr.Prior(m, sigma=0)),
    "length=-1.0 is no positive": lambda m: pumping(m, 0, tr.Prior(m, sigma=1, length=-1)),
    "contains the state": lambda m: replace_in(
        p := pumping(m, 0), residual=[p.residual[0], tr.AtPoints(p.state * p.residual[1].expression, WELLS)]
    ),
    "outside the domain": lambda m: replace_in(
        p := pumping(m, 0), residual=[p.residual[0], tr.AtPoints(p.residual[1].expression, [(3, 0)])]
    ),
    "outside its mesh": lambda m: pumping(
        own := on(SquareMesh(1, 1, 0.3)), 0, reads=interpolate(own, m.function_space())
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_any_solve(message):
    with pytest.raises(tr.ProblemError, match=message):
        solve_quietly(MISTAKES[message](on(triangles(1)[-1])), callback=pytest.fail)


def test_an_ensemble_finds_the_same_optimum_from_the_command_line(tmp_path):
    script = tmp_path / "wells.py"
    script.write_text(
        f"import sys\nsys.path.append({str(Path(__file__).parent)!r})\nfrom test_experiments import *\n"
        "def mesh(comm=None): return UnitSquareMesh(2, 2, comm=comm)\ndef problem(mesh): return aquifer(mesh, weight=1e4)\n"
    )
    words = (
        "mpiexec",
        "-n",
        2,
        "pde-tr",
        "run",
        script,
        "--levels",
        3,
        "--option",
        "ensemble=2",
        "--out",
        tmp_path / "run",
    )
    done = command(*words, "--posterior", timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Converged") == 1
    shared, alone = tr.load(tmp_path / "run"), solve_quietly(partial(aquifer, weight=1e4), triangles(3))
    assert shared.terms == pytest.approx(alone.terms, rel=1e-5)
    assert [norm(each) for each in shared.state] == pytest.approx([norm(each) for each in alone.state], rel=1e-5)
