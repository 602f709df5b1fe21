"""What the matrix of features does not reach: nonlinear equations, a method's options, two dimensions and saves."""

import dataclasses
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import command, solve_quietly
from irksome import Dt
from matrix_problem import Dense, stated
from test_matrix import meshes, models_in, optimum

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.reduction.objective import Reduction
from pde_tr.running.taylor import check_derivatives

pytestmark = pytest.mark.long


def with_features(*features):
    return partial(stated, frozenset(features))


def nonlinear(mesh):
    """The first two experiments share their kernels. The third one's source is no linear function of the control."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    m, s, v = Function(V).assign(0.3), Function(R, val=0.5), TestFunction(V)

    def experiment(load, source, *terms):
        u = Function(V)
        residual = ((1 + interpolate(m**2, V)) * inner(grad(u), grad(v)) + (u**3 - Constant(load)) * v) * dx
        objective = [tr.Observation(u, [0.4, 0.5], points=[0.4, 0.9]), *terms]
        residual = [residual, tr.AtPoints(-source * v, [0.6])]
        return tr.Problem(state=u, control=[m, s], residual=residual, bcs=DirichletBC(V, 0, 1), objective=objective)

    return [experiment(1, s, tr.Prior(m, mean=0.3, sigma=1, length=0.5)), experiment(2, s), experiment(0, s**2)]


@pytest.mark.two_ranks
def test_a_reduced_sum_has_its_taylor_orders_and_the_full_slope_at_its_centre():
    model = objective_of(nonlinear(meshes()[-1]), Context())
    here = model.evaluate(model.controls.start)
    start = (reduction := Reduction(model, tr.ROM())).about(here, 1e-3)
    assert list(reduction.kept_full) == [2]
    assert start.value == pytest.approx(here.value, rel=1e-13)
    assert here.space.dual_norm(start.derivative - here.derivative) < 1e-12 * here.criticality
    direction = here.point.like(0.1 + 0 * here.point.array)
    there = start.nearby(here.point + direction)
    slope, curvature = there.derivative(direction), there.hessian(direction)(direction)
    left = [
        there.nearby(there.point + h * direction).value - there.value - h * slope - h**2 / 2 * curvature
        for h in (0.2, 0.1)
    ]
    assert np.log2(left[0] / left[1]) > 2.8


@pytest.mark.parametrize("options", [{}, {"enrichment": "greedy", "residuals": "offline", "sampling": "deim"}], ids=str)
def test_an_experiment_that_cannot_be_reduced_keeps_its_full_model(options):
    result = solve_quietly(nonlinear, meshes(), method=tr.ROM(**options))
    assert result.converged and "reduced" in models_in(result.history)
    assert any("experiment 2 keeps its full model" in note for note in result._record["notes"])
    assert result.objective == pytest.approx(solve_quietly(nonlinear, meshes(), method="newton").objective, rel=1e-6)


@pytest.mark.parametrize("options", [{"coarse": "linearised", "level": 1}, {"gradient": "hybrid"}], ids=str)
def test_space_mapping_aligns_the_states_of_all_experiments(options):
    result = solve_quietly(nonlinear, meshes(), method=tr.SpaceMapping(**options))
    best = solve_quietly(nonlinear, meshes(), method="newton").objective
    assert result.status == "surrogate_converged"
    assert result.objective - best < 0.05 * (result.history[0]["objective"] - best)


@pytest.mark.parametrize(
    ("method", "features"),
    [
        ("rom", ["list", "prior", "time"]),
        ("space-mapping", ["list", "L1"]),
        (tr.Adaptive(error=3e-6), ["list", "prior"]),
        ("auto", ["shape", "time"]),
    ],
    ids=str,
)
def test_a_run_resumes(method, features, tmp_path):
    run = partial(solve_quietly, with_features(*features), meshes(8, 2 * isinstance(method, str)), method=method)
    whole = run()
    assert run(output=tmp_path, max_iterations=whole.iterations - 1).status == "max_iterations"
    result = run(output=tmp_path)
    assert result.status == whole.status
    assert result.objective == pytest.approx(whole.objective, rel=1e-3)
    assert tr.load(tmp_path).objective == pytest.approx(Dense.at(frozenset(features), result).value(), rel=1e-7)


@pytest.mark.parametrize("feature", ["list", "L1", "prior", "point source"])
def test_the_papers_conditions_refine_a_sum(feature):
    result = solve_quietly(with_features(feature), meshes(8, 0), method="adaptive")
    best = optimum(frozenset([feature]), 64)
    assert result.converged and result.dofs > 9
    assert abs(result.objective - best) < abs(result.history[0]["objective"] - best) / 100


def test_the_mesh_is_refined_round_a_point_source_and_the_error_is_met():
    """Green's function of the square is known, and so is the best strength for a mean of 1."""

    def problem(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, s, v = Function(V), Function(FunctionSpace(mesh, "R", 0)), TestFunction(V)
        residual = [inner(grad(u), grad(v)) * dx, tr.AtPoints(-s * v, [(0.3, 0.4)])]
        return tr.Problem(
            state=u, control=s, residual=residual, bcs=DirichletBC(V, 0, "on_boundary"), objective=(u - 1) ** 2 * dx
        )

    i, j = np.meshgrid(*[np.arange(1.0, 2000)] * 2)
    modes = 2 * np.sin(0.3 * np.pi * i) * np.sin(0.4 * np.pi * j) / (np.pi**2 * (i**2 + j**2))
    best = 1 - (modes * 8 * (i % 2) * (j % 2) / (np.pi**2 * i * j)).sum() ** 2 / (modes**2).sum()
    result = solve_quietly(problem, UnitSquareMesh(4, 4), method=tr.Adaptive(error=2e-3))
    assert result.converged
    assert result.error_estimate / 5 < abs(result.objective - best) < 2e-3


def test_members_of_an_ensemble_treat_their_own_experiments():
    script = (
        f"import sys; sys.path.append({str(Path(__file__).parent)!r})\nfrom test_matrix import *\n"
        "ensemble, features = Ensemble(COMM_WORLD, 1), frozenset(['list', 'L1'])\n"
        "for method, levels in ('rom', 2), ('space-mapping', 2), (tr.Adaptive(error=3e-6), 0):\n"
        "    mesh = MeshHierarchy(UnitIntervalMesh(8, comm=ensemble.comm), levels)\n"
        "    result = solve_quietly(partial(stated, features), mesh, method=method, ensemble=ensemble)\n"
        "    COMM_WORLD.rank or print(result.objective)\n"
    )
    done = command("mpiexec", "--oversubscribe", "--bind-to", "none", "-n", 2, "python", "-c", script, timeout=300)
    assert done.returncode == 0, done.stderr
    alone = [
        solve_quietly(with_features("list", "L1"), meshes(8, levels), method=method).objective
        for method, levels in [("rom", 2), ("space-mapping", 2), (tr.Adaptive(error=3e-6), 0)]
    ]
    assert list(map(float, done.stdout.split())) == pytest.approx(alone, rel=1e-6)


def cooling(mesh, scheme="sdirk2", memory=None, moves_boundary_value=True):
    V, x, t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0], Constant(0.0)
    u, v = Function(V), TestFunction(V)
    rate = Dt(u, 2) if scheme == "newmark" else Dt(u + u**3) if scheme == "crank-nicolson" else Dt(u)
    rates = {"initial_rate": x} if scheme == "newmark" else {}
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh, fixed=1),
        residual=(rate * v + inner(grad(u), grad(v)) - t * x * v) * dx,
        bcs=DirichletBC(V, x * (1 - t) if moves_boundary_value else 1, 2),
        time=tr.Time(t, end=0.5, steps=4, initial=x**2, scheme=scheme, memory=memory, **rates),
        objective=(u - x) ** 2 * dx,
        final_objective=u**2 * dx,
    )


@pytest.mark.parametrize("scheme", ["sdirk2", "crank-nicolson", "newmark", "ros3p"])
def test_a_shape_in_time_has_its_taylor_orders(scheme, capsys):
    assert check_derivatives(partial(cooling, scheme=scheme, moves_boundary_value=scheme != "ros3p"), meshes()[0])
    orders = [float(each) for each in re.findall(r"falls with order (\S+),", capsys.readouterr().out)]
    assert orders == pytest.approx([2, 3], abs=0.2)


def test_a_length_is_held_exactly_in_time_and_its_multiplier_is_its_price():
    def problem(mesh, length):
        limit = tr.Constraint(Constant(1.0) * dx(mesh), upper=length)
        return dataclasses.replace(stated(frozenset(["shape", "time"]), mesh), constraints=limit)

    short, long = (solve_quietly(partial(problem, length=each), meshes(8, 1)) for each in (1.02, 1.03))
    assert short.converged and assemble(Constant(1.0) * dx(short.mesh)) == pytest.approx(1.02, rel=1e-11)
    prices = [np.mean([float(each) for each in result.multipliers[0]]) for result in (short, long)]
    assert np.mean(prices) == pytest.approx((short.objective - long.objective) / 0.01, rel=2e-2)


def test_a_number_beside_a_shape_takes_a_prior():
    def problem(mesh):
        """With u = s, the objective is L (s - 1)² + L² - 2 L + s² / 2 on an interval of the length L."""
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
        u, s, v = Function(V), Function(FunctionSpace(mesh, "R", 0)), TestFunction(V)
        objective = [((u - 1) ** 2 + 2 * (x - 1)) * dx, tr.Prior(s, sigma=1.0)]
        return tr.Problem(state=u, control=[s, tr.Shape(mesh, fixed=1)], residual=(u - s) * v * dx, objective=objective)

    result = solve_quietly(problem, meshes()[0])
    s, length = float(result.control[0]), assemble(Constant(1.0) * dx(result.mesh))
    assert result.converged
    assert [2 * length * (s - 1) + s, (s - 1) ** 2 + 2 * (length - 1)] == pytest.approx([0, 0], abs=1e-5)


def with_independent_nodes(mesh):
    problem = stated(frozenset(), mesh)
    return dataclasses.replace(problem, objective=[*problem.objective, tr.Prior(problem.control[0].function, sigma=1)])


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (with_independent_nodes, "adaptive", "no limit under refinement"),
        (with_features("L1"), tr.Adaptive(relative=False), "knows bounds and no L1"),
        (with_features("list"), tr.SpaceMapping(coarse=with_features()), "one for each experiment"),
    ],
)
def test_options_that_do_not_fit_are_refused_before_any_step(problem, method, words):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(problem, meshes(), method=method, callback=pytest.fail)


@pytest.mark.parametrize(
    ("feature", "scheme"),
    [*((each, "sdirk2") for each in ("list", "prior", "interpolate", "L1")), ("list", "implicit-euler")],
)
def test_the_continuous_adjoint_serves_any_sum(feature, scheme):
    def problem(mesh):
        found = stated(frozenset([feature, "time"]), mesh)
        return [with_scheme(each) for each in found] if feature == "list" else with_scheme(found)

    def with_scheme(experiment):
        return dataclasses.replace(experiment, time=dataclasses.replace(experiment.time, scheme=scheme))

    runs = []
    for adjoint in ("continuous", "discrete"):
        runs.append(solve_quietly(problem, meshes(8, 0), method=tr.Adaptive(error=5e-4, adjoint=adjoint)))
        assert runs[-1].converged
    assert runs[0].objective == pytest.approx(runs[1].objective, abs=5e-4)


def interpolating(mesh):
    V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    m, v = Function(V).assign(0.3), TestFunction(V)

    def experiment(load):
        u = Function(V)
        residual = ((1 + interpolate(m**2, V)) * inner(grad(u), grad(v)) + (u**3 - Constant(load) * m) * v) * dx
        objective = ((interpolate(sin(u), cells) - 0.3) ** 2 + m**2 / 10) * dx
        return tr.Problem(state=u, control=m, residual=residual, bcs=DirichletBC(V, 0, 1), objective=objective)

    return [experiment(1), experiment(2)]


@pytest.mark.two_ranks
@pytest.mark.parametrize("problem", [interpolating, with_features("list", "interpolate", "bounds", "point data")])
def test_the_stock_tape_checks_a_list_with_interpolants(problem):
    stock, ours = (solve_quietly(problem, meshes(8, 0), method=tr.Newton(tape=each)) for each in ("stock", "fast"))
    assert stock.converged and len(stock.state) == 2
    assert stock.objective == pytest.approx(ours.objective, rel=1e-8)
    assert stock.history[0]["criticality"] == pytest.approx(ours.history[0]["criticality"], rel=1e-6)


@pytest.mark.parametrize("features", [("prior", "interpolate", "point data"), ("L1", "list", "bounds")], ids=str)
def test_the_stock_tape_takes_priors_and_kinks(features, tmp_path):
    problems = stated(frozenset(features), UnitIntervalMesh(8))
    last = problems[-1] if "list" in features else problems
    last = dataclasses.replace(last, outputs={"total": last.state * dx})
    problems = [problems[0], last] if "list" in features else last
    result = solve_quietly(problems, method=tr.Newton(tape="stock"), rtol=1e-8, output=tmp_path)
    dense = Dense.at(frozenset(features), result)
    assert result.converged
    assert result.objective == pytest.approx(dense.value(), rel=1e-9)
    assert dense.criticality(1e-6) < 1e-6
    assert result.outputs == pytest.approx(
        {"total": assemble((result.state[-1] if "list" in features else result.state) * dx)}
    )
