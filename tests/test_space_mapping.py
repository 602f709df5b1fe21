"""Aggressive space mapping, and what it says of its limit."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import example, independent_criticality, poisson, solve_quietly, squares, triangles
from hypothesis import given
from hypothesis import strategies as st
from irksome import Dt
from matrix_problem import Dense, stated
from time_problems import heat

import pde_tr as tr
from pde_tr.examples.ginzburg_landau import wave
from pde_tr.mapping import surrogate
from pde_tr.optimize.box import Box
from pde_tr.optimize.broyden import Broyden
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.space import Diagonal, Space
from pde_tr.optimize.vectors import Dual, Primal

ginzburg_landau = example("ginzburg_landau")


def mapped(problem, meshes, bounds=None, **options):
    return solve_quietly(problem, meshes, method=tr.SpaceMapping(**options), bounds=bounds)


@given(seed=st.integers(0, 1000), updates=st.integers(1, 40))
def test_broydens_update_meets_the_secant_condition_and_changes_nothing_else(seed, updates):
    generator = np.random.default_rng(seed)
    mass, first = 10 ** generator.uniform(-3, 0, 50), generator.normal(size=(4, 50))
    everything = FeasibleSet.of_box(COMM_SELF, Box(np.full(50, -np.inf), np.full(50, np.inf)))
    space = Space(COMM_SELF, [50], [Diagonal(mass)], [1.0], everything)
    matrix = Broyden(space, lambda x: x.like(first @ x.array), lambda y: y.like(y.array @ first))
    for _ in range(updates):
        step, other, change = (Primal(generator.normal(size=size), COMM_SELF) for size in (50, 50, 4))
        other = other - space.gram(step)(other) / space.norm(step) ** 2 * step
        before, kept = matrix(other), len(matrix.pairs)
        matrix.learn(step, change)
        assert matrix(step).array == pytest.approx(change.array)
    assert len(matrix.pairs) <= kept or matrix(other).array == pytest.approx(before.array)
    slope = Dual(generator.normal(size=4), COMM_SELF)
    assert matrix.transposed(slope)(other) == pytest.approx(slope(matrix(other)))


@pytest.mark.two_ranks
@pytest.mark.parametrize("bounds", [None, (-3.0, 5.0)])
def test_identical_models_give_the_fine_optimum_in_one_step(bounds):
    result = mapped(poisson, triangles(2), bounds, coarse=poisson)
    assert (result.status, result.converged, result.iterations) == ("surrogate_converged", False, 1)
    assert result.objective == pytest.approx(solve_quietly(poisson, triangles(2), bounds=bounds).objective, rel=1e-8)


@pytest.mark.two_ranks
def test_the_papers_example_takes_four_steps_and_one_fine_adjoint():
    options = {"coarse": "linearised", "level": 3, "weights": (100, 100, 1e-5), "penalty": 1e-3, "reference": 0.0}
    result = mapped(ginzburg_landau, triangles(5), **options)
    assert (result.status, result.iterations) == ("surrogate_converged", 4)
    assert (result.counts["state_solves_level_5"], result.counts["adjoint_solves_level_5"]) == (6, 1)
    assert result.criticality == pytest.approx(
        independent_criticality(ginzburg_landau(result.mesh), result.control), rel=1e-4
    )
    alone = mapped(ginzburg_landau, MeshHierarchy(UnitSquareMesh(2, 2, comm=COMM_SELF), 5), **options)
    assert result.objective == pytest.approx(alone.objective, rel=1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"remedy": "coarse-step"}, {"nested": True, "gradient": "hybrid"}, {"sigma": 0}],
    ids=["default", "coarse step", "nested", "classical"],
)
def test_the_limit_beats_the_coarse_optimum(options):
    coarse = solve_quietly(ginzburg_landau, triangles(5)[3])
    result = mapped(ginzburg_landau, triangles(5), **options)
    assert (result.status, result.dofs) == ("surrogate_converged", 65**2)
    assert 8.2995e-5 < result.objective < tr.simulate(ginzburg_landau, triangles(5), coarse.control).objective
    assert result.history[0]["approximate_criticality"] == pytest.approx(0.268, rel=0.2)


def without_the_cube(mesh, sign=1):
    stated = poisson(mesh)
    u, q, v = stated.state, stated.control.function, stated.residual.arguments()[0]
    return dataclasses.replace(stated, residual=(inner(grad(u), grad(v)) - Constant(sign) * q * v) * dx)


@pytest.mark.two_ranks
@pytest.mark.parametrize("bounds", [None, (-20.0, 20.0)])
def test_simpler_physics_on_another_mesh_and_the_hand_over(bounds):
    options = {"coarse": without_the_cube, "mesh": UnitSquareMesh(9, 7)}
    best = solve_quietly(poisson, triangles(3), bounds=bounds)
    near, exact = (mapped(poisson, triangles(3), bounds, hand_over=each, **options) for each in (False, True))
    assert (near.status, exact.status) == ("surrogate_converged", "converged")
    assert best.objective < near.objective < 1.1 * best.objective
    assert exact.objective == pytest.approx(best.objective, rel=1e-9)
    assert [row["iteration"] for row in exact.history] == sorted(row["iteration"] for row in exact.history)


def test_a_poor_coarse_model_is_not_called_converged():
    result = mapped(poisson, triangles(3), coarse=partial(without_the_cube, sign=-1))
    assert not result.converged
    assert result.criticality == pytest.approx(independent_criticality(poisson(result.mesh), result.control), rel=1e-4)
    assert result.criticality > 1000 * result.tolerance
    assert result.objective == pytest.approx(tr.simulate(poisson, triangles(3), result.control).objective)


@pytest.mark.two_ranks
@pytest.mark.parametrize("as_array", [False, True])
def test_a_fine_model_that_is_a_plain_function(as_array, tmp_path):
    def other_code(control):
        state = tr.simulate(poisson, triangles(3), control).state
        return state.dat.data_ro if as_array else state

    result = mapped(without_the_cube, triangles(3), fine=other_code, level=2)
    assert (result.status, result.criticality) == ("surrogate_converged", None)
    assert result.objective == pytest.approx(tr.simulate(poisson, triangles(3), result.control).objective)
    assert result.objective < 1.05 * solve_quietly(poisson, triangles(3)).objective
    result.save(COMM_WORLD.bcast(tmp_path))
    assert tr.load(COMM_WORLD.bcast(tmp_path)).criticality is None


def test_numbers_as_controls():
    assert mapped(example("neumann"), squares(4)).objective == pytest.approx(40.88485494, rel=2e-4)


@pytest.mark.parametrize(
    ("problem", "levels", "options", "words"),
    [
        (heat, 1, {"fine": lambda control: 1.0}, "return a Trajectory"),
        (heat, 1, {"coarse": poisson}, "same start and end"),
        (poisson, 0, {}, "needs a cheaper model"),
        (poisson, 1, {"level": 5}, "finest level is 1"),
        (poisson, 1, {"coarse": example("neumann")}, "controls differ"),
        (poisson, 1, {"fine": lambda control: 1.0}, "Return the state"),
        (poisson, 1, {"fine": abs, "hand_over": True}, "no adjoint"),
    ],
)
def test_what_cannot_be_mapped_is_refused(problem, levels, options, words):
    with pytest.raises(tr.ProblemError, match=words):
        mapped(problem, triangles(levels), **options)


@pytest.mark.parametrize(("oscillating", "limit", "accuracy"), [(False, 8.293399e-5, 2e-5), (True, 1.2570248e-4, 5e-4)])
def test_auto_converges_to_the_limits(oscillating, limit, accuracy):
    coarse, fine = (
        solve_quietly(example("ginzburg_landau", oscillating=oscillating), triangles(7)[each]) for each in (6, 7)
    )
    assert fine.converged
    assert (4 * fine.objective - coarse.objective) / 3 == pytest.approx(limit, rel=accuracy)


@pytest.mark.two_ranks
def test_a_step_in_the_coarse_frame_is_that_of_the_whole_fine_space(monkeypatch):
    """With a reference that the coarse level cannot see."""
    options = {"level": 1, "penalty": 1e-2, "reference": partial(wave, periods=3)}
    in_subspace = mapped(poisson, triangles(3), **options)
    monkeypatch.setattr(surrogate, "has_step_subspace", lambda pair: False)
    whole = mapped(poisson, triangles(3), **options)
    assert in_subspace.history[1]["merit"] == pytest.approx(whole.history[1]["merit"], rel=1e-4)
    assert errornorm(in_subspace.control, whole.control) < 1e-3 * norm(whole.control)


def limited(kind, mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(V), TestFunction(V)
    limits = {
        "field": tr.Constraint(u, lower=0, upper=1),
        "cubic": tr.Constraint(u, upper=1, penalty="moreau-yosida"),
        "equality": tr.Constraint(u**2 * dx, lower=0.3, upper=0.3),  # it has no slope at the start
        "impossible": tr.Constraint(u, lower=1),
        "none": (),
    }
    return tr.Problem(
        state=u,
        control=q,
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 2) ** 2 + 1e-3 * q**2) / 2 * dx,
        constraints=limits[kind],
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("field", {}),
        pytest.param("field", {"remedy": "coarse-step"}, marks=pytest.mark.long),
        pytest.param("field", {"coarse": "linearised", "level": 2}, marks=pytest.mark.long),
        pytest.param("field", {"hand_over": True}, marks=pytest.mark.long),
        pytest.param("cubic", {}, marks=pytest.mark.long),
        pytest.param("equality", {}, marks=pytest.mark.long),
    ],
)
def test_the_fine_state_meets_its_constraint_after_few_fine_solves(kind, options):
    problem = partial(limited, kind)
    result, best = mapped(problem, triangles(4), **options), solve_quietly(problem, triangles(4), method="newton")
    assert result.status == ("converged" if "hand_over" in options else "surrogate_converged")
    if kind == "equality":
        assert assemble(result.state**2 * dx) == pytest.approx(0.3, rel=1e-5)
    else:
        assert result.state.comm.allreduce(result.state.dat.data_ro.max(), max) <= 1 + 2e-4
    assert result.objective - best.objective <= 0.03 * (result.history[0]["objective"] - best.objective)
    assert result.converged or result.counts["state_solves_level_4"] < best.counts["state_solves_level_4"] / 2


@pytest.mark.long
def test_a_constraint_that_cannot_be_met_or_foretold_is_reported():
    result = mapped(partial(limited, "impossible"), triangles(4))
    assert result.status == "stalled"
    assert "the constraint is violated by 1 " in result.message
    with pytest.raises(tr.ProblemError, match="Give it the same"):
        mapped(partial(limited, "field"), triangles(4), coarse=partial(limited, "none"))


def intervals():
    return MeshHierarchy(UnitIntervalMesh(8), 2)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "features",
    [
        "list,prior",
        "L1,interpolate",
        "time,list",
        "wave",
        "state constraint",
        "time,state constraint,linear constraint",
    ],
)
def test_a_fine_function_that_is_the_equation_gives_the_same_limit(features):
    features, meshes = frozenset(features.split(",")), intervals()
    problem = partial(stated, features, steps=4)
    result = mapped(problem, meshes, fine=lambda control: tr.simulate(problem, meshes, control).state)
    assert (result.status, result.criticality) == ("surrogate_converged", None)
    assert result.objective == pytest.approx(Dense.at(features, result).value(), rel=1e-10)
    assert result.objective == pytest.approx(mapped(problem, meshes).objective, rel=1e-6)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("features", ["bounds", "L1", "bounds,L1,linear constraint", "time,bounds"])
def test_coarse_steps_stay_feasible_and_match_the_coarse_optimum(features):
    features, meshes = frozenset(features.split(",")), intervals()
    problem = partial(stated, features, steps=4)
    result, best = mapped(problem, meshes, remedy="coarse-step"), solve_quietly(problem, meshes, method="newton")
    dense, coarse = Dense.at(features, result), solve_quietly(problem, [meshes[0]], method="newton")
    assert result.status == "surrogate_converged"
    assert dense.excesses(dense.point[None]).max(initial=0) < 1e-12
    assert best.objective < dense.value() < (1 + 1e-4) * tr.simulate(problem, meshes, coarse.control).objective
    assert result.objective == pytest.approx(dense.value(), rel=1e-10)


@pytest.mark.long
def test_coarse_steps_keep_a_bound_that_the_coarse_level_cannot_hold():
    problem = partial(poisson, upper=lambda x: 8 - 6 * x[0] ** 2, lower=-5.0)
    result, best = mapped(problem, triangles(4), remedy="coarse-step"), solve_quietly(problem, triangles(4))
    assert result.status == "surrogate_converged"
    assert (result.control.dat.data_ro <= 8 - 6 * result.mesh.coordinates.dat.data_ro[:, 0] ** 2 + 1e-12).all()
    assert 0 < result.objective - best.objective < 0.1 * (result.history[0]["objective"] - best.objective)


def reacting(mesh, steps=4, **keywords):
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=((Dt(u) + u**3 - q) * v + inner(grad(u), grad(v)) / 5) * dx,
        bcs=DirichletBC(V, 0, 1),
        objective=((u - 2 * t * x) ** 2 + 1e-2 * q**2) / 2 * dx,
        time=tr.Time(t, end=1.0, steps=steps, initial=0.0, **keywords),
    )


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_linearisation_in_time_follows_the_fine_states_to_the_optimum():
    result = mapped(reacting, intervals(), coarse="linearised", level=2)
    assert result.status == "surrogate_converged"
    assert result.objective == pytest.approx(solve_quietly(reacting, intervals()).objective, rel=1e-4)


@pytest.mark.long
def test_the_hybrid_gradient_in_time_is_the_fine_one_if_the_models_agree():
    meshes = intervals()
    first = mapped(reacting, meshes, coarse=reacting, gradient="hybrid").history[0]
    exact = solve_quietly(reacting, [meshes[-1]], method="newton").history[0]
    assert first["approximate_criticality"] == pytest.approx(exact["criticality"], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("scheme", ["sdirk2", "crank-nicolson", "ros3p"])
def test_the_hybrid_gradient_reads_other_steps_and_schemes(scheme):
    def driven(mesh, **keywords):
        """The states at the start of the run are far from zero."""
        stated = reacting(mesh, **keywords)
        source = 8 * stated.time.t * stated.residual.arguments()[0] * dx
        return dataclasses.replace(stated, residual=stated.residual - source)

    meshes, fine = intervals(), partial(driven, steps=16, scheme=scheme)
    exact = solve_quietly(fine, [meshes[-1]], method="newton", max_iterations=0).history[0]["criticality"]
    errors = []
    for steps in (3, 12):
        method = tr.SpaceMapping(coarse=partial(driven, steps=steps), gradient="hybrid")
        first = solve_quietly(fine, meshes, method=method, max_iterations=0).history[0]
        errors.append(abs(first["approximate_criticality"] / exact - 1))
    assert errors[1] < min(errors[0] / 4, 1e-2)


@pytest.mark.long
def test_a_rosenbrock_scheme_has_a_linearised_model():
    fine = partial(reacting, steps=8, scheme="ros3p")
    result, best = mapped(fine, intervals(), coarse="linearised", level=2), solve_quietly(fine, intervals()).objective
    assert result.status == "surrogate_converged"
    assert result.objective - best < 1e-2 * (result.history[0]["objective"] - best)
