"""`L1` terms: solutions in closed form, exact zeros, the term's value, and what is refused."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, squares, triangles, values
from irksome import Dt

import pde_tr as tr
from pde_tr.running.taylor import check_derivatives


@cache
def line():
    return UnitIntervalMesh(16)


def everyone(function):
    return np.concatenate(COMM_WORLD.allgather(values(function)))


def denoising(data, terms, element=("DG", 0), keywords=None, **control):
    """The state is the control, so the optimum is the terms' proximal map at the data."""
    space = data.function_space() if element is None else FunctionSpace(line(), *element)
    u, q, v = Function(space), Function(space), TestFunction(space)
    return tr.Problem(
        state=u,
        control=tr.Control(q, **control),
        residual=inner(u - q, v) * dx,
        objective=[inner(u - data, u - data) / 2 * dx, *terms(q)],
        **(keywords(q) if keywords else {}),
    )


def cellwise(rule):
    return Function(FunctionSpace(line(), "DG", 0)).interpolate(rule(SpatialCoordinate(line())[0]))


def shrunk(data, amount):
    return np.sign(data) * np.maximum(np.abs(data) - amount, 0)


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", [tr.Newton(hessian="limited-memory"), "auto"])
def test_sparsity_shrinks_the_data_within_the_bounds(method):
    data, centre = cellwise(lambda x: 4 * x - 2), cellwise(lambda x: x / 3)
    problem = denoising(data, lambda q: [tr.L1(q - centre, weight=0.3), tr.L1(q - centre, weight=0.2)], upper=1.0)
    result = solve_quietly(problem, method=method)
    expected = np.minimum(values(centre) + shrunk(values(data) - values(centre), 0.5), 1.0)
    assert result.converged
    assert values(result.control) == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(values(result.control) == values(centre), expected == values(centre))
    integral = assemble(abs(result.control - centre) * dx)
    assert result.terms[1:] == pytest.approx([0.3 * integral, 0.2 * integral], rel=1e-13)
    assert tr.simulate(problem, control=result.control).objective == pytest.approx(result.objective, rel=1e-10)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("weight", "upper", "levels"), [(0.05, 0.5, (0.2, 0.5)), (1.0, None, (0.75,)), (0.05, None, (0.2, 14 / 15))]
)
def test_total_variation_lowers_a_step(weight, upper, levels):
    data = cellwise(lambda x: conditional(x > 0.25, 1.0, 0.0))
    result = solve_quietly(denoising(data, lambda q: [tr.L1(jump(q), weight=weight, measure=dS)], upper=upper))
    assert result.converged
    assert np.unique(everyone(result.control)) == pytest.approx(levels, abs=1e-6)
    assert result.terms[1] == pytest.approx(weight * assemble(abs(jump(result.control)) * dS), abs=1e-14)


def test_a_constraint_shifts_the_plateaus():
    data = cellwise(lambda x: conditional(x > 0.25, 1.0, 0.0))
    terms = lambda q: [tr.L1(jump(q), weight=0.05, measure=dS)]  # noqa: E731
    result = solve_quietly(
        denoising(data, terms, keywords=lambda q: {"constraints": tr.Constraint(q * dx, upper=0.65)})
    )
    assert result.converged
    assert np.unique(everyone(result.control)) == pytest.approx([0.1, 5 / 6], abs=1e-5)


@pytest.mark.long
@pytest.mark.two_ranks
def test_group_sparsity_shrinks_vectors():
    x = SpatialCoordinate(line())[0]
    data = Function(VectorFunctionSpace(line(), "DG", 0, dim=2)).interpolate(as_vector([2 * x, x * x - 0.2]))
    result = solve_quietly(denoising(data, lambda q: [tr.L1(q, weight=0.7)], element=None))
    given, found = data.dat.data_ro, result.control.dat.data_ro
    expected = given * np.maximum(1 - 0.7 / np.linalg.norm(given, axis=1, keepdims=True), 0)
    assert result.converged
    assert found == pytest.approx(expected, abs=1e-5)
    assert np.array_equal(found == 0, expected == 0)


def varied(mesh, term=lambda q: tr.L1(grad(q), weight=1e-5), **control):
    problem = poisson(mesh, alpha=1e-5, **control)
    return dataclasses.replace(problem, objective=[problem.objective, term(problem.control.function)])


@pytest.mark.two_ranks
def test_total_variation_of_a_continuous_control_resumes(shared_folder):
    problem = partial(varied, term=lambda q: tr.L1(grad(q), weight=2e-4), lower=-8.0)
    whole = solve_quietly(problem, triangles(2), method="newton")

    def interrupt(row):
        if row["iteration"] == 1:
            raise StopIteration

    assert not solve_quietly(problem, triangles(2), output=shared_folder, callback=interrupt).converged
    result = solve_quietly(problem, triangles(2), output=shared_folder)
    assert result.converged and whole.converged
    assert result.objective == pytest.approx(whole.objective, rel=1e-9)
    q = result.control
    assert result.terms[1] == pytest.approx(2e-4 * assemble(sqrt(inner(grad(q), grad(q))) * dx), rel=1e-12)
    assert 1 < np.unique(everyone(q)).size < 0.8 * everyone(q).size
    assert solve_quietly(problem, triangles(2), start=whole).iterations == 0


def test_the_example_has_three_regions_and_iterations_do_not_grow():
    results = [solve_quietly(example("sparse_control"), squares(level), method="newton") for level in (3, 4, 5)]
    assert all(each.converged and each.iterations <= results[0].iterations + 1 for each in results)
    for method in ("auto", "hierarchical"):
        result = solve_quietly(example("sparse_control"), squares(5), method=method)
        assert result.converged
        assert result.objective == pytest.approx(results[-1].objective, rel=1e-9)
        assert "hessian_actions_level_5" not in result.counts
    sizes = np.abs(values(result.control))
    assert min(np.mean(sizes == 0), np.mean(sizes == 25), np.mean((sizes > 0) & (sizes < 25))) > 0.05
    nodal = Function(result.control.function_space()).interpolate(abs(result.control))
    assert result.terms[1] == pytest.approx(1e-3 * assemble(nodal * dx), rel=1e-12)


@pytest.mark.long
def test_iterations_for_total_variation_do_not_grow():
    results = [solve_quietly(varied, triangles(level), method="newton") for level in (2, 3, 4)]
    assert all(each.converged and each.iterations <= results[0].iterations + 1 for each in results)


@pytest.mark.long
@pytest.mark.two_ranks
def test_numbers_and_fields_in_several_terms():
    data, cells, numbers = cellwise(lambda x: 4 * x - 2), FunctionSpace(line(), "DG", 0), FunctionSpace(line(), "R", 0)
    u, q, a, b, v = Function(cells), Function(cells), Function(numbers), Function(numbers), TestFunction(cells)
    smooth = ((u - data) ** 2 + (a - 1) ** 2 + (b - 0.2) ** 2) / 2 * dx
    state = partial(tr.Problem, state=u, control=[q, a, b], residual=(u - q) * v * dx)
    result = solve_quietly(state(objective=[smooth, tr.L1(a, weight=0.25), tr.L1(b, weight=0.25)]))
    assert result.converged
    assert [float(each) for each in result.control[1:]] == [pytest.approx(0.75, abs=1e-5), 0.0]
    result = solve_quietly(state(objective=[smooth, tr.L1(q - a, weight=10.0)]))
    assert result.converged
    assert everyone(result.control[0]) == pytest.approx(0.5, abs=1e-5)
    assert float(result.control[1]) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", ["sdirk2", "implicit-euler"])
def test_a_control_in_time_switches_off(scheme):
    cells, t = FunctionSpace(line(), "DG", 0), Constant(0)
    u, q, v = Function(cells), Function(FunctionSpace(line(), "R", 0)), TestFunction(cells)
    result = solve_quietly(
        tr.Problem(
            state=u,
            control=tr.Control(q, in_time=True),
            residual=(Dt(u) - q) * v * dx,
            time=tr.Time(t, end=2.0, steps=16, initial=0, scheme=scheme),
            objective=[(q**2 / 2 - u) * dx, tr.L1(q, weight=1.0)],
        )
    )
    found = np.array([float(result.control[node]) for node in range(17)])
    assert result.converged
    assert found[1:] == pytest.approx(np.maximum(1 - np.linspace(0, 2, 17), 0)[1:], abs=0.13)
    assert not found[10:].any()
    assert result.terms[1] == pytest.approx(
        np.trapezoid(found, dx=0.125) if scheme == "sdirk2" else found[1:].sum() / 8
    )


@pytest.mark.long
def test_total_variation_on_a_mesh_of_its_own_in_two_experiments():
    data = cellwise(lambda x: conditional(x > 0.25, 1.0, 0.0))
    q, cells = Function(FunctionSpace(UnitIntervalMesh(4), "DG", 0)), data.function_space()

    def experiment(*more):
        u, v = Function(cells), TestFunction(cells)
        residual = (u - interpolate(q, cells)) * v * dx(line())
        return tr.Problem(state=u, control=q, residual=residual, objective=[(u - data) ** 2 / 4 * dx, *more])

    result = solve_quietly([experiment(), experiment(tr.L1(jump(q), weight=0.05, measure=dS))])
    assert result.converged
    assert np.unique(values(result.control)) == pytest.approx([0.2, 14 / 15], abs=1e-6)
    assert result.terms[2] == pytest.approx(0.05 * (14 / 15 - 0.2), rel=1e-5)


@pytest.mark.long
def test_a_list_of_problems_climbs_the_levels():
    listed = solve_quietly(lambda mesh: [example("sparse_control")(mesh)], squares(4))
    assert listed.converged
    assert listed.history[0]["level"] < 4
    assert listed.terms == pytest.approx(solve_quietly(example("sparse_control"), squares(4)).terms, rel=1e-5)


def test_check_tests_the_smooth_part(capsys):
    assert check_derivatives(denoising(cellwise(lambda x: 4 * x - 2), lambda q: [tr.L1(q)]), None)
    assert "L1 terms" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda u, q: tr.L1(q * q), "not affine"),
        (lambda u, q: tr.L1(abs(q)), "not affine"),
        (lambda u, q: tr.L1(q + conditional(q > 0, 1, 0)), "not affine"),
        (lambda u, q: tr.L1(q - u), "contains the state"),
        (lambda u, q: tr.L1(q * dx), "is a form"),
        (lambda u, q: tr.L1(grad(q)), r"jump\(q\) with measure=dS"),
        (lambda u, q: tr.L1(jump(q)), "Give measure=dS"),
        (lambda u, q: tr.L1(q, measure=dS), "two values"),
        (lambda u, q: tr.L1(q, weight=-1.0), "at least 0"),
        (lambda u, q: tr.L1(q, weight=q), "given data"),
        (lambda u, q: tr.L1(q, measure=1), "Give a measure"),
    ],
)
def test_mistakes_are_refused(term, words):
    problem = denoising(cellwise(lambda x: 4 * x - 2), lambda q: [])
    with pytest.raises(tr.ProblemError, match=words):
        dataclasses.replace(problem, objective=[*problem.objective, term(problem.state, problem.control.function)])


def test_a_method_that_knows_no_kinks_is_refused():
    with pytest.raises(tr.ProblemError, match="L1"):
        solve_quietly(denoising(cellwise(lambda x: 4 * x - 2), lambda q: [tr.L1(q)]), method="projected")


@pytest.mark.long
def test_a_weight_that_is_negative_somewhere_is_refused():
    data = cellwise(lambda x: 4 * x - 2)
    with pytest.raises(tr.ProblemError, match="negative somewhere"):
        solve_quietly(denoising(data, lambda q: [tr.L1(q, weight=data)]))
