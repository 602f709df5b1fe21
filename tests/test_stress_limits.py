"""The least material under a limit in every cell."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, poisson, solve_quietly, triangles

import pde_tr as tr
from pde_tr.examples import bracket
from pde_tr.fem.context import Context
from pde_tr.levels.levels import Levels
from pde_tr.objective.designs import is_limited_everywhere


@cache
def rods():
    return MeshHierarchy(UnitIntervalMesh(32), 1)


def bars(mesh, loads=((1.0, 0.0),), unit=1.0, offset=0.0, limit=2.0):
    """Under its weight w and a pull p at its end, a bar carries w (1 - x) + p. The lightest is fully stressed."""
    area = Function(FunctionSpace(mesh, "DG", 0), name="area")

    def under(weight, pull):
        V = FunctionSpace(mesh, "CG", 1)
        u, v = Function(V), TestFunction(V)
        return tr.Problem(
            state=u,
            control=tr.Control(area, lower=0.05, upper=1, start=0.3),
            residual=(area * u.dx(0) * v.dx(0) - Constant(weight) * v) * dx - Constant(pull) * v * ds(2),
            bcs=DirichletBC(V, 0, 1),
            objective=Constant(unit / len(loads)) * area * dx,
            constraints=tr.Constraint(Constant(unit) * (u.dx(0) + Constant(offset)), upper=unit * (limit + offset)),
        )

    return under(*loads[0]) if len(loads) == 1 else [under(*each) for each in loads]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("keywords", "least"),
    [({}, 0.05), ({"unit": 1e7, "offset": -2.0}, 0.05), ({"loads": [(1.0, 0.0), (0.0, 0.5)]}, 0.25)],
    ids=["one load", "other units", "two loads"],
)
def test_the_lightest_bar_is_fully_stressed(keywords, least):
    result = solve_quietly(partial(bars, **keywords), rods())
    (x,) = SpatialCoordinate(result.mesh)
    exact = Function(result.control.function_space()).interpolate(max_value((1 - x) / 2, least))
    assert result.converged, result.message
    assert result.violation <= 1e-3 * keywords.get("unit", 1)
    assert result.objective / keywords.get("unit", 1) == pytest.approx(assemble(exact * dx), rel=2e-3)
    assert {row["model"] for row in result.history} == {None, "mirror"}


def test_a_limit_that_no_design_meets_is_infeasible():
    assert solve_quietly(partial(bars, limit=0.8), rods()).status == "infeasible"


def test_a_run_under_a_pointwise_limit_resumes(tmp_path):
    def stop(row):
        if row["iteration"] == 3:
            raise StopIteration

    assert solve_quietly(bars, rods(), output=tmp_path, callback=stop).status == "interrupted"
    resumed, whole = solve_quietly(bars, rods(), output=tmp_path), solve_quietly(bars, rods())
    assert resumed.converged
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-3)


def test_a_bounded_control_under_a_limit_on_the_state_is_no_design():
    stated = poisson(triangles(1)[-1], lower=-1, upper=1)
    limited = tr.Problem(**{**vars(stated), "constraints": tr.Constraint(stated.state, upper=0.01)})
    assert not is_limited_everywhere(Levels(limited, None, None, Context()).finest)
    assert is_limited_everywhere(Levels(bars, rods(), None, Context()).finest)


def test_load_cases_share_each_matrix():
    def problem(mesh, count):
        first, (_, y) = bracket.problem(mesh), SpatialCoordinate(mesh)
        v = TestFunctions(first.state.function_space())[1]

        def under(push):
            state = Function(first.state.function_space())
            residual = first.residual + Constant(push) * y * v[0] * ds(bracket.LOADED)
            residual, objective, stress = (
                replace(each, {first.state: state})
                for each in (residual, first.objective, first.constraints.expression)
            )
            limit = tr.Constraint(stress, upper=50)
            return dataclasses.replace(first, state=state, residual=residual, objective=objective, constraints=limit)

        return [under(push) for push in range(count)]

    counts = solve_quietly(partial(problem, count=3), [bracket.mesh(15)], max_iterations=2).counts
    assert counts["matrices"] <= counts["state_solves"] + 1


@pytest.mark.long
def test_the_bracket_is_a_part_that_keeps_to_its_limit(tmp_path):
    result = solve_quietly(example("bracket"), MeshHierarchy(bracket.mesh(), 3))
    assert result.converged
    assert result.violation <= 0.5
    filtered, displacement = result.state.subfunctions
    steepness = 6 * 0.012 / sqrt(CellVolume(result.mesh))
    solid = Function(result.control.function_space()).interpolate(tanh(steepness * (filtered - 0.5)))
    assert np.mean(np.abs(solid.dat.data_ro) < 0.8) < 0.05
    # The corner is rounded, so the material has left both of its edges.
    assert np.max(PointEvaluator(result.mesh, [(0.44, 0.399), (0.399, 0.44)]).evaluate(filtered)) < 0.5

    result.export(tmp_path / "part.msh", field="state_0")
    part = Mesh(str(tmp_path / "part.msh"))
    V = VectorFunctionSpace(part, "CG", 1)
    u, v, poisson_ratio = Function(V), TestFunction(V), bracket.POISSON
    stress = (sym(grad(u)) + poisson_ratio / (1 - poisson_ratio) * div(u) * Identity(2)) / (1 + poisson_ratio)
    traction = 1 / assemble(1 * ds(bracket.LOADED, domain=part))
    residual = inner(stress, grad(v)) * dx + traction * v[1] * ds(bracket.LOADED)
    solve(residual == 0, u, DirichletBC(V, 0, bracket.CLAMPED), solver_parameters={"snes_type": "ksponly"})
    compliance = assemble(displacement[1] / bracket.LOADED_LENGTH * ds(bracket.LOADED))
    assert assemble(1 * dx(part)) == pytest.approx(result.objective, rel=0.02)
    assert assemble(traction * u[1] * ds(bracket.LOADED)) == pytest.approx(compliance, rel=0.05)
