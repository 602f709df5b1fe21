"""Residual indicators, marking and refinement, each on its own."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import example, solve_quietly, squares
from hypothesis import given
from hypothesis import strategies as st
from matrix_problem import stated

from pde_tr import ProblemError
from pde_tr.estimate.errors import Request, relative
from pde_tr.estimate.in_time import halved_in_time, time_errors
from pde_tr.estimate.marking import rounds_of_refinement, split_steps
from pde_tr.estimate.residuals import residual_indicators
from pde_tr.estimate.step_control import FACTORISATION, controlled, merged
from pde_tr.fem.context import Context
from pde_tr.fem.forms import prepare
from pde_tr.fem.hierarchy import meshes_up_to
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.levels import Levels
from pde_tr.levels.refinement import refined


def indicators(form, bc=None):
    fixed = [] if bc is None else bc.nodes[bc.nodes < bc.function_space().dof_dset.size]
    return residual_indicators(prepare(form, {}), fixed)()


def whole(values):
    return np.sqrt(COMM_WORLD.allreduce(values.sum()))


@pytest.mark.two_ranks
def test_indicators_are_those_written_by_hand():
    mesh = UnitSquareMesh(3, 3)
    V, D = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, y = SpatialCoordinate(mesh)
    u, v, w, n = Function(V).interpolate(x * y + y**2), TestFunction(V), TestFunction(D), FacetNormal(mesh)
    form = ((1 + x) * inner(grad(u), grad(v)) + (u - y) * v) * dx - x * v * ds(3)
    width, flux = sqrt(1 / 18), (1 + x) * grad(u)
    by_hand = width**2 * (u - y - div(flux)) ** 2 * w * dx + width * jump(flux, n) ** 2 * avg(w) * dS
    by_hand += width * (dot(flux, n) - x) ** 2 * w * ds(3) + width * dot(flux, n) ** 2 * w * ds((1, 2, 4))
    assert np.allclose(indicators(form)[0], assemble(by_hand).dat.data_ro, rtol=1e-6)


@pytest.mark.parametrize("how", ["conditional", "labels"])
def test_an_exact_solution_across_a_jumping_coefficient_has_no_residual(how):
    mesh = UnitSquareMesh(4, 4)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    mesh = RelabeledMesh(mesh, [left], [1])
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    u, v = Function(V).interpolate(conditional(x < 0.5, x, 5 * x - 2)), TestFunction(V)
    stiffness = inner(grad(u), grad(v))
    form = (
        conditional(x < 0.5, 5, 1) * stiffness * dx if how == "conditional" else stiffness * dx + 4 * stiffness * dx(1)
    )
    assert whole(indicators(form - 5 * v * ds(2), DirichletBC(V, 0, 1))) < 1e-12
    assert whole(indicators(form - 5 * v * ds(2))) > 1


@pytest.mark.parametrize("kind", ["stokes", "interior penalty"])
def test_indicators_fall_at_the_rate_of_the_energy_error(kind):
    totals = []
    for cells in (8, 16):
        mesh = UnitSquareMesh(cells, cells)
        x, y = SpatialCoordinate(mesh)
        n, wave = FacetNormal(mesh), sin(3 * x) * y
        if kind == "stokes":
            W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
            w, exact = Function(W), as_vector([wave.dx(1), -wave.dx(0)])
            (u, p), (v, s) = split(w), TestFunctions(W)
            form = (inner(grad(u - exact), grad(v)) + inner(u - exact, v) - p * div(v) - div(u) * s) * dx(degree=4)
        else:
            w = Function(FunctionSpace(mesh, "DG", 1))
            v = TestFunction(w.function_space())
            form = (inner(grad(w - wave), grad(v)) + (w - wave) * v) * dx(degree=4)
            form += (Constant(10 * cells) * jump(w) * jump(v) - inner(avg(grad(w - wave)), jump(v, n))) * dS(degree=4)
        solve(form == 0, w)
        totals.append(whole(indicators(form)))
    assert np.log2(totals[0] / totals[1]) == pytest.approx(2 if kind == "stokes" else 1, abs=0.2)


@pytest.mark.two_ranks
@given(seed=st.integers(0, 1000), fraction=st.floats(0.05, 0.99))
def test_marking_takes_the_fewest_cells_that_hold_the_fraction(seed, fraction):
    everything = 10 ** np.random.default_rng(seed).uniform(-6, 0, 50)
    ours = np.array_split(np.sort(everything), COMM_WORLD.size)[COMM_WORLD.rank]
    marked = rounds_of_refinement(COMM_WORLD, ours, fraction, 16, 3) > 0
    needed = 1 + np.searchsorted(np.cumsum(np.sort(everything)[::-1]), fraction * everything.sum())
    assert COMM_WORLD.allreduce(marked.sum()) == needed
    assert (marked == (ours >= np.sort(everything)[-needed])).all()


def test_steps_are_halved_and_keep_their_nodes():
    assert split_steps(np.array([0, 1, 3, 4.0]), [0, 2, 1]).tolist() == [0, 1, 1.5, 2, 2.5, 3, 3.5, 4]


@pytest.mark.two_ranks
@pytest.mark.parametrize("shape", [(4,), (3, 3), (2, 2, 2)])
def test_refinement_keeps_a_moved_shape_and_the_users_hierarchy(shape):
    hierarchy = MeshHierarchy({1: UnitIntervalMesh, 2: UnitSquareMesh, 3: UnitCubeMesh}[len(shape)](*shape), 0)
    mesh = hierarchy[0]
    mesh.coordinates.dat.data[:] *= 2
    rounds = np.arange(mesh.cell_set.size) % 3
    fine = refined(refined(mesh, rounds))
    assert assemble(1 * dx(fine)) == pytest.approx(2 ** len(shape))
    assert (len(hierarchy), len(meshes_up_to(fine))) == (1, 3)
    low, high = (
        Function(FunctionSpace(m, "CG", d)).interpolate(SpatialCoordinate(m)[0] ** 2) for m, d in ((mesh, 2), (fine, 3))
    )
    transfer = Prolongations().between(low.function_space(), FunctionSpace(fine, "CG", 2))
    raised = Prolongations().between(FunctionSpace(fine, "CG", 2), high.function_space())
    assert np.allclose(raised.prolong(transfer.prolong(low.dat.data_ro.copy())), high.dat.data_ro)


def test_a_boundary_that_folds_the_mesh_is_refused():
    with pytest.raises(ProblemError, match="inside out"):
        refined(UnitSquareMesh(2, 2), None, lambda points: -points)


@pytest.mark.parametrize(("name", "limit"), [("semilinear", 34.7917614), ("neumann", 40.842621)])
def test_auto_estimates_its_error_from_its_levels(name, limit):
    result = solve_quietly(example(name), squares(5))
    assert 0.5 < result.error_estimate / abs(result.objective - limit) < 2
    assert solve_quietly(example(name), squares(1)).error_estimate is None


@pytest.mark.parametrize("reduction", [0.5, 0.1])
@pytest.mark.parametrize("order", [1, 2])
def test_the_step_controller_meets_its_reduction_with_few_steps(order, reduction):
    def squares_on(times):
        """Of a scheme whose error's constant peaks in the middle."""
        middles, lengths = (times[1:] + times[:-1]) / 2, np.diff(times)
        return lengths * (lengths**order / (0.02 + (middles - 0.5) ** 2)) ** 2

    times = np.linspace(0, 1, 33)
    finer = controlled(times, squares_on(times), reduction, order)
    assert set(times) < set(finer)
    assert reduction / 2**order < np.sqrt(squares_on(finer).sum() / squares_on(times).sum()) < 1.05 * reduction
    assert len(finer) - 1 < 32 / reduction ** (1 / order)


@pytest.mark.parametrize("seed", range(5))
def test_merged_grids_take_the_least_work_in_steps_and_factorisations(seed):
    def work(lengths):
        return len(lengths) + FACTORISATION * np.count_nonzero(np.diff(lengths))

    lengths = 0.5 ** np.random.default_rng(seed).integers(0, 5, 6)
    times = np.append(0.0, np.cumsum(lengths))
    found = merged([times[::2], np.append(0.0, times[1::2])])
    splits = (2 ** np.array(each) for each in np.ndindex((4,) * 6))
    assert set(times) <= set(found)
    assert work(np.diff(found)) == min(work(np.repeat(lengths / each, each)) for each in splits)


def test_the_step_controller_grades_a_layer_at_the_start():
    times, shares = np.linspace(0, 1, 17), np.array([1.0, *[1e-4] * 15])
    finer = controlled(times, shares, 0.1, 2)
    assert len(finer) < 30
    assert np.diff(finer)[0] <= np.diff(times)[0] / 16


def test_the_error_of_a_waves_adjoint_is_of_second_order_on_steps_of_unequal_lengths():
    problem, errors = stated(frozenset(["wave"]), UnitIntervalMesh(2)), []
    for halvings in (3, 4):
        times = split_steps(np.linspace(0, 1, 5), halvings + np.array([0, 2, 0, 1]))
        timed = dataclasses.replace(problem, time=dataclasses.replace(problem.time, steps=times))
        levels = Levels(timed, None, None, Context())
        here = levels.finest.evaluate(levels.finest.controls.start)
        found = time_errors(halved_in_time(levels, levels.finest), Request(here, None, None, True))
        errors.append(relative(found.adjoint))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
