"""Outputs: their values against plain Firedrake, and their posterior against dense algebra."""

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from inverse_problems import DenseRod, cooling_problem, in_order, rod, source_problem
from scipy.stats import truncnorm
from test_experiments import replace_in

import pde_tr as tr
from pde_tr.results.report import write_report
from pde_tr.results.sweeps import sweeps_in

DENSE = DenseRod()
DATA = DENSE.drawn(0)[1]


def moments(posterior):
    return np.array([(each.mean, each.deviation) for each in posterior.outputs.values()]).T


@pytest.mark.two_ranks
@pytest.mark.parametrize("more", [(), [lambda u, m: 1e-12 * m**2 * dx]], ids=["by rows", "by actions"])
def test_outputs_have_the_dense_mean_and_covariance(more, shared_folder):
    problem = source_problem(DATA, weight=2500.0, more=more)
    result = solve_quietly(problem, rtol=1e-9, output=shared_folder)
    mean, covariance = DENSE.posterior(DATA, 2500.0)
    assert list(result.outputs) == ["middle", "total"]
    assert list(result.outputs.values()) == pytest.approx(DENSE.outputs @ mean, rel=1e-4)
    loaded = tr.load(shared_folder)
    assert loaded.outputs == result.outputs
    found, expected = tr.posterior(problem, control=loaded), DENSE.outputs @ covariance @ DENSE.outputs.T
    assert found.covariance == pytest.approx(expected, rel=5e-3)
    assert moments(found) == pytest.approx(np.array([DENSE.outputs @ mean, np.diag(expected) ** 0.5]), rel=5e-3)
    found.save(shared_folder)
    if COMM_WORLD.rank == 0:
        write_report([shared_folder], shared_folder / "report.html")
        assert f"{found.outputs['total'].deviation:.6g}" in (shared_folder / "report.html").read_text()


@pytest.mark.two_ranks
def test_in_time_an_output_is_taken_at_the_end():
    problem = cooling_problem(np.array([[0.5, 0.4], [0.4, 0.4], [0.4, 0.3]]), weight=400.0)
    result = solve_quietly(problem)
    assert result.outputs["end"] == pytest.approx(in_order(result.state[-1])[0])
    assert result.outputs["total"] == pytest.approx(assemble(result.control * dx))
    found = tr.posterior(problem, control=result)
    # A vague datum of the output's own number tells its variance: the fit moves by that times the datum's pull.
    pull = tr.Observation(problem.state, [result.outputs["end"] + 1e6], points=[0.0], weight=1e-6)
    moved = solve_quietly(replace_in(problem, final_objective=pull), rtol=1e-9).outputs
    assert found.covariance[0] == pytest.approx([moved[name] - result.outputs[name] for name in moved], rel=1e-2)


def numbers(load, name):
    V = FunctionSpace(rod(), "CG", 1)
    u, v = Function(V), TestFunction(V)
    return lambda q, *more: tr.Problem(
        state=u,
        control=tr.Control(q, lower=[0, None]),
        residual=(u - Constant(load) * q[0]) * v * dx,
        objective=[tr.Observation(u, [-0.05], points=[0.5], weight=20.0), *more],
        outputs={name: u * dx, "first": q[0], "second": q[1]},
    )


@pytest.mark.two_ranks
def test_an_output_may_be_a_multiple_of_a_number():
    q = Function(VectorFunctionSpace(rod(), "R", 0, dim=2))
    problem = numbers(1.0, "mean")(q, tr.Prior(q, mean=[1.0, 2.0], sigma=0.5))
    problem = replace_in(problem, outputs={"plain": q[1], "scaled": -q[1] * 1e3 / 4})
    found = tr.posterior(problem, control=solve_quietly(problem)).outputs
    assert found["scaled"].mean == pytest.approx(-250 * found["plain"].mean)
    assert found["scaled"].deviation == pytest.approx(250 * found["plain"].deviation)
    assert found["plain"].mean == pytest.approx(2.0, abs=0.05)


@pytest.mark.two_ranks
def test_each_experiment_has_its_outputs_and_bounds_count_in_them():
    q = Function(VectorFunctionSpace(rod(), "R", 0, dim=2))
    problems = [numbers(1, "one")(q, tr.Prior(q, mean=[0, 3], sigma=[1, 2])), numbers(2, "two")(q)]
    result = solve_quietly(problems)
    assert result.outputs == pytest.approx({"one": 0, "first": 0, "second": 3, "two": 0}, abs=1e-5)
    first = truncnorm(3 / 101**0.5, np.inf, -3 / 101, 101**-0.5)
    expected = [[first.mean(), first.mean(), 3, 2 * first.mean()], [first.std(), first.std(), 2, 2 * first.std()]]
    assert moments(tr.posterior(problems, control=result)) == pytest.approx(np.array(expected), rel=0.03)
    with pytest.raises(tr.ProblemError, match="Give each a name of its own"):
        solve_quietly([problems[0], numbers(2, "one")(q)])


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    ["auto", "projected", "hierarchical", "rom", tr.Adaptive(error=1e-5), tr.SpaceMapping(), tr.Newton(tape="stock")],
)
def test_every_method_gives_the_outputs_of_its_result(method):
    def problem(mesh):
        plain = source_problem(DATA, mesh)
        u, m = plain.state, plain.control.function
        return replace_in(plain, objective=((u - 1) ** 2 + 1e-3 * m**2) * dx)

    result = solve_quietly(problem, MeshHierarchy(UnitIntervalMesh(16), 2), method=method)
    middle = PointEvaluator(result.mesh, [[0.5]]).evaluate(result.state).item()
    assert result.outputs == pytest.approx({"middle": middle, "total": assemble(result.control * dx)})


@pytest.mark.long
@pytest.mark.two_ranks
def test_an_adaptive_inversion_meets_the_error_in_its_outputs():
    places = np.array([0.07, 0.11, 0.17, 0.23])
    data = DenseRod(places=places).drawn(5)[1]
    result = solve_quietly(
        source_problem(data, UnitIntervalMesh(7), places, weight=2500.0), method=tr.Adaptive(error=2e-4)
    )
    fine = DenseRod(1024, places)
    error = np.abs(list(result.outputs.values()) - fine.outputs @ fine.posterior(data, 2500.0)[0]).max()
    assert result.converged
    assert "outputs' largest estimated error" in result.message
    assert result.error_estimate / 20 < error < 2e-4


@pytest.mark.long
def test_time_steps_are_refined_for_an_output_after_the_last_datum():
    def run(steps, method):
        problem = cooling_problem(np.array([[0.9, 0.1]]), times=[0.05], weight=400.0)
        time = tr.Time(problem.time.t, end=0.2, steps=steps, initial=problem.control, scheme="implicit-euler")
        return solve_quietly(replace_in(problem, time=time), method=method)

    result = run(4, tr.Adaptive(error=2e-3))
    limits = [
        2 * fine - coarse for coarse, fine in zip(*(run(n, "auto").outputs.values() for n in (100, 200)), strict=True)
    ]
    assert result.converged
    assert list(result.outputs.values()) == pytest.approx(limits, abs=4e-3)


@pytest.mark.long
def test_with_a_shape_an_integral_is_over_the_moved_mesh():
    V = FunctionSpace(mesh := UnitSquareMesh(4, 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    result = solve_quietly(
        tr.Problem(
            state=u,
            control=tr.Shape(mesh, fixed=[1, 3]),
            residual=(inner(grad(u), grad(v)) - v) * dx,
            bcs=DirichletBC(V, 0, "on_boundary"),
            objective=-u * dx + 0.03 * dx(mesh),
            outputs={"area": 1 * dx(mesh), "total": u * dx},
        ),
        max_iterations=2,
    )
    assert result.outputs == pytest.approx(
        {"area": assemble(1 * dx(result.mesh)), "total": assemble(result.state * dx)}
    )
    assert abs(result.outputs["area"] - 1) > 1e-3


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        (lambda u: [u * dx], "Name each in a dict"),
        (lambda u: {"a": u}, "Give an integral"),
        (lambda u: {"a": TestFunction(u.function_space()) * dx}, "test or trial function"),
        (lambda u: {"a": tr.AtPoints(grad(u), [0.5])}, "must be a scalar"),
        (lambda u: {"a": u * ds(7)}, "7"),
        (lambda u: {"a": tr.AtPoints(u, [3.0])}, r"outputs\['a'\]: points\[0\] = \(3.0,\) is outside"),
    ],
)
def test_a_wrong_output_is_refused_before_the_run(outputs, words):
    problem = source_problem(DATA)
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(replace_in(problem, outputs=outputs(problem.state)), callback=pytest.fail)


def test_a_sweep_plots_each_output():
    def case(alpha):
        settings = {"script": "rod", "method": "auto", "levels": 2, "options": {}, "set": {"alpha": alpha}}
        figures = {"objective": 1.0, "seconds": 1.0, "iterations": 3, "outputs": {"flux": -alpha}}
        return {"settings": settings, "ranks": 1, **figures}

    (sweep,) = sweeps_in([case(1), case(2)])
    assert sweep["plots"][-1] == {"x": "alpha", "y": "flux", "log": "", "series": {"": ([1, 2], [-1, -2])}}
