"""Density designs: mirror descent, fields that are solved in turn, and adjoints that need no solve."""

import dataclasses
from functools import cache, partial

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import example, solve_quietly, values

import pde_tr as tr
from pde_tr.examples import cantilever, diffuser, heat_sink
from pde_tr.fem.context import Context, private_tape
from pde_tr.objective.steady import SteadyExperiment
from pde_tr.optimize.vectors import Primal
from pde_tr.tapes.stock import stock_functional
from workflows.measurements import design_speed

sink = example("heat_sink", radius=0.04)
RTOL = 3e-3


@cache
def plates(levels):
    return MeshHierarchy(heat_sink.mesh(), levels)


@cache
def sink_optimum():
    return solve_quietly(sink, plates(1), rtol=RTOL)


def bar(mesh, degree=0, share=0.5, limit=lambda density: density, scale=1.0, offset=0.0):
    """A hanging bar of the cross-section a carries the force 1 - x. So its best a is min(c (1 - x), 1)."""
    V = FunctionSpace(mesh, "CG", 2)
    u, v, a = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "DG", degree), name="a")
    return tr.Problem(
        state=u,
        control=tr.Control(a, lower=1e-3, upper=1, start=0.3),
        residual=(a * u.dx(0) * v.dx(0) - v) * dx,
        bcs=DirichletBC(V, 0, 1),
        objective=Constant(scale) * (u + Constant(offset)) * dx,
        constraints=tr.Constraint(limit(a) * dx, upper=share),
    )


@cache
def rods():
    return MeshHierarchy(UnitIntervalMesh(64), 1)


@pytest.mark.two_ranks
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e9, 1e3)])
def test_the_best_bar_is_found_in_any_units(scale, offset):
    result = solve_quietly(partial(bar, share=0.75, scale=scale, offset=offset), rods())
    (x,) = SpatialCoordinate(result.mesh)
    assert result.converged
    assert errornorm(min_value(2 * (1 - x), 1), result.control) < 5e-3
    assert result.objective / scale - offset == pytest.approx(7 / 24 + 1 / 16, rel=1e-3)
    assert result.multipliers[0] / scale == pytest.approx(1 / 4, rel=1e-3)
    assert result.history[1]["cg_iterations"] == result.history[2]["cg_iterations"] == 0
    assert max(row["violation"] for row in result.history) < 1e-12


def test_a_limit_that_is_not_linear():
    """With the integral of a² at most 0.1, a is a multiple of (1 - x)^(2/3)."""
    result = solve_quietly(partial(bar, share=0.1, limit=lambda a: a**2), rods())
    assert result.converged
    assert result.objective == pytest.approx(3 / 7 / (0.7 / 3) ** 0.5, rel=1e-3)


def test_a_design_that_passes_its_bounds_between_nodes_says_so():
    curved, flat = (
        solve_quietly(partial(bar, degree=each, share=0.7), UnitIntervalMesh(4), rtol=1e-3) for each in (2, 0)
    )
    assert 'control "a" keeps its bounds at its nodes, but passes them' in curved.message
    assert "bounds" not in flat.message


@pytest.mark.two_ranks
def test_a_filtered_design_is_certified_by_the_stock_tape():
    result = sink_optimum()
    assert result.converged
    assert {row["level"] for row in result.history} == {0, 1}
    assert (np.diff([row["objective"] for row in result.history if row["level"] == 1]) < 1e-9).all()
    stated = dataclasses.replace(sink(result.mesh), constraints=())
    stated.state.assign(result.state)
    functional = stock_functional(stated, [result.control])
    assert float(functional.functional) == pytest.approx(result.objective, rel=1e-9)
    left = functional.derivative().riesz_representation("L2")
    slope, density = left.dat.data, values(result.control)
    slope += result.multipliers[0]
    slope[((density == 0) & (slope > 0)) | ((density == 1) & (slope < 0))] = 0
    assert norm(left) <= 1.01 * result.tolerance
    assert assemble(result.control * dx) == pytest.approx(0.4, rel=1e-12)


@pytest.mark.two_ranks
def test_fields_that_are_solved_in_turn_have_exact_derivatives_and_the_filter_is_set_up_once():
    model = SteadyExperiment(sink(plates(1)[0]), Context())
    size, comm = model.controls.start.array.size, model.comm
    point, direction = (Primal(np.random.default_rng(seed).uniform(0.2, 0.8, size), comm) for seed in (0, 1))
    here, ahead, behind = (model.evaluate(point + step * direction) for step in (0, 1e-5, -1e-5))
    assert model.context.counts["matrices"] == 1 + 3
    assert (ahead.value - behind.value) / 2e-5 == pytest.approx(here.derivative(direction), rel=1e-7)
    change = (ahead.derivative - behind.derivative).array / 2e-5
    assert here.hessian(direction).array == pytest.approx(change, abs=1e-6 * np.abs(change).max())


@pytest.mark.parametrize(("objective", "is_self_adjoint"), [("compliance", True), ("energy", True), ("other", False)])
def test_a_self_adjoint_objective_needs_no_adjoint_solve(objective, is_self_adjoint):
    mesh = plates(2)[-1]
    V = FunctionSpace(mesh, "CG", 1)
    u, v, k = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "DG", 0))
    k.interpolate(1 + SpatialCoordinate(mesh)[0])
    form = {"compliance": 3 * u, "energy": k * inner(grad(u), grad(u)), "other": u * k}[objective] * dx
    stated = tr.Problem(
        state=u, control=k, residual=(k * inner(grad(u), grad(v)) - v) * dx, bcs=DirichletBC(V, 0, 1), objective=form
    )
    model = SteadyExperiment(stated, Context())
    start = model.controls.start
    here = model.evaluate(start)
    # The state is inversely proportional to the conductivity.
    assert here.derivative(start) == pytest.approx(-here.value * is_self_adjoint, abs=1e-9)
    assert model.context.counts["linear_solves"] == 2 - is_self_adjoint


@pytest.mark.two_ranks
def test_a_design_run_resumes(shared_folder):
    def stop(row):
        if row["iteration"] == 8:
            raise StopIteration

    assert solve_quietly(sink, plates(1), rtol=RTOL, output=shared_folder, callback=stop).status == "interrupted"
    resumed = solve_quietly(sink, plates(1), rtol=RTOL, output=shared_folder)
    assert resumed.converged
    assert resumed.objective == pytest.approx(sink_optimum().objective, rel=1e-6)
    assert tr.load(shared_folder).multipliers == pytest.approx(resumed.multipliers)


@pytest.mark.parametrize("start", [lambda result: result, lambda result: result.control], ids=["result", "function"])
def test_continuation_goes_on_from_the_design_on_its_level(start):
    harder = partial(sink, power=4.0)
    result = solve_quietly(harder, plates(1), start=start(sink_optimum()), max_iterations=3)
    first = tr.simulate(harder, plates(1), sink_optimum().control).objective
    assert result.history[0]["objective"] == pytest.approx(first)
    assert result.objective < first


def test_two_loads_share_a_filtered_design():
    def problem(mesh):
        first = sink(mesh)
        state = Function(first.state.function_space())
        other = {key: replace(getattr(first, key), {first.state: state}) for key in ("residual", "objective")}
        return [first, dataclasses.replace(first, state=state, constraints=(), **other)]

    both, one = (solve_quietly(each, plates(1)[0], max_iterations=5) for each in (problem, sink))
    assert both.objective == pytest.approx(2 * one.objective, rel=1e-6)


@pytest.mark.two_ranks
def test_a_taped_design_takes_the_same_steps():
    stated = sink(mesh := plates(1)[0])
    stated.state.assign(0.4)
    expected = solve_quietly(sink, mesh, max_iterations=5)
    density = stated.control.function.assign(0.4)
    with private_tape(annotate=True):
        control = pyadjoint.Control(density)
        solve(stated.residual == 0, stated.state, stated.bcs)
        functional = pyadjoint.ReducedFunctional(assemble(stated.objective), control)
    result = solve_quietly(functional, bounds=(0, 1), constraints=stated.constraints, max_iterations=5)
    assert result.objective == pytest.approx(expected.objective, rel=1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_cantilever_is_symmetric_and_far_stiffer_than_grey(dimension):
    result = solve_quietly(example("cantilever", radius=0.03), cantilever.mesh(dimension), rtol=1e-4)
    height = SpatialCoordinate(result.mesh)[1]
    assert result.converged
    assert result.objective < result.history[0]["objective"] / 2.5
    assert assemble(result.control * (height - 0.5) * dx) == pytest.approx(0, abs=1e-4)


def test_the_diffuser_is_the_one_that_newton_finds():
    mirrored, newton = (solve_quietly(diffuser.problem, diffuser.mesh(), method=each) for each in ("auto", "newton"))
    assert (mirrored.status, newton.status) == ("converged", "converged")
    assert mirrored.objective == pytest.approx(newton.objective, rel=1e-4)


def on_filtered(mesh, through=lambda filtered: filtered):
    stated = sink(mesh)
    return dataclasses.replace(stated, constraints=tr.Constraint(through(split(stated.state)[0]) * dx, upper=0.4))


@pytest.mark.two_ranks
def test_the_volume_of_the_filtered_density_is_held_exactly_too():
    """The filter keeps the volume, so this is the same problem."""
    result = solve_quietly(on_filtered, plates(1), rtol=RTOL)
    assert max(row["violation"] for row in result.history) < 1e-10
    assert [result.objective, *result.multipliers] == pytest.approx(
        [sink_optimum().objective, *sink_optimum().multipliers], rel=1e-3
    )


def test_a_filter_before_a_flow_with_a_nullspace():
    def problem(mesh, **keywords):
        W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        state, q = Function(W), Function(FunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh)[0])
        (r, u, p), (w, v, s) = split(state), TestFunctions(W)
        flow = 100 * r * inner(u, v) + inner(grad(u), grad(v)) - p * div(v) - s * div(u)
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        return tr.Problem(
            state=state,
            control=q,
            residual=(0.01 * inner(grad(r), grad(w)) + (r - q) * w + flow) * dx,
            bcs=DirichletBC(W.sub(1), Constant([1, 0]), "on_boundary"),
            objective=(u[1] ** 2 + p**2) * dx,
            solver_options={"nullspace": MixedVectorSpaceBasis(W, [W.sub(0), W.sub(1), constants])},
            **keywords,
        )

    mesh = UnitSquareMesh(4, 4)
    whole = {"solver_parameters": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}}
    models = [SteadyExperiment(problem(mesh, **keywords), Context()) for keywords in ({}, whole)]
    ours, theirs = (each.evaluate(each.controls.start) for each in models)
    assert len(models[0].equation.stages) == 2
    assert ours.value == pytest.approx(theirs.value, rel=1e-9)
    assert ours.derivative.array == pytest.approx(theirs.derivative.array, rel=1e-6)
    assert ours.hessian(ours.point).array == pytest.approx(theirs.hessian(ours.point).array, rel=1e-5)


def test_the_volume_of_a_projected_density_is_met():
    result = solve_quietly(partial(on_filtered, through=lambda r: r**2 * (3 - 2 * r)), plates(1)[0], rtol=RTOL)
    filtered = result.state.subfunctions[0]
    assert result.converged
    assert assemble(filtered**2 * (3 - 2 * filtered) * dx) == pytest.approx(0.4, rel=1e-5)
    assert result.objective < result.history[0]["objective"] / 4


def test_the_peers_of_the_benchmark_find_designs_as_good_as_ours():
    rows = design_speed.measure({"cantilever": {"levels": 0, "most": 40}}, repeats=1)["sections"][0]["rows"]
    ours, criteria, asymptotes = (float(row[3]) for row in rows[:3])
    assert [criteria, asymptotes] == pytest.approx([ours, ours], rel=0.03)
