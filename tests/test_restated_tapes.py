"""A user's tape on one mesh is recorded anew on coarser ones."""

from functools import cache
from itertools import pairwise

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly
from pyadjoint import ReducedFunctional

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.restate_tape import TapeRestatement
from pde_tr.tapes.model import TapedModel

pytestmark = pytest.mark.two_ranks
POINTS = np.array([(0.2, 0.3), (0.9, 0.8), (0.5, 0.1), (0.4, 0.9)])


@cache
def square(cells):
    return UnitSquareMesh(cells, cells)


def control_on(mesh, **keywords):
    q = Function(V := FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[0] / 2)
    return q, pyadjoint.Control(q, **keywords), Function(V), TestFunction(V)


def steady(mesh):
    q, control, u, v = control_on(mesh)
    solve((inner(grad(u), grad(v)) + (u**3 - q) * v) * dx == 0, u, DirichletBC(u.function_space(), 0, "on_boundary"))
    return ReducedFunctional(assemble((u - 1) ** 2 * dx) / 2 + 1e-3 * assemble(q**2 * dx), control)


def stepping(mesh):
    q, control, u, v = control_on(mesh, riesz_map=RieszMap(FunctionSpace(mesh, "CG", 1), "H1"))
    old, t, value = Function(u.function_space()).assign(2 * q), Function(FunctionSpace(mesh, "R", 0)), 0.0
    wall = DirichletBC(u.function_space(), Function(u.function_space()).assign(0.3), 1)
    residual = ((u - old) * v + inner(grad(u), grad(v)) / 100 + (u**3 - t) * v / 10) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, u, wall))
    for step in range(3):
        t.assign(step)
        solver.solve()
        old.assign(u)
        value += assemble((u - 1) ** 2 * dx)
    return ReducedFunctional(value + 1e-2 * assemble(inner(grad(q), grad(q)) * dx), control)


def mixed(mesh):
    q, control, u, _ = control_on(mesh)
    w = Function(W := u.function_space() * u.function_space())
    w.subfunctions[1].assign(q)
    old, (a, b), (c, d) = w.copy(deepcopy=True), TrialFunctions(W), TestFunctions(W)
    left = (inner(grad(a), grad(c)) + (a - b) * c + inner(grad(b), grad(d)) + b * d) * dx
    solve(left == old[1] * d * dx, w, DirichletBC(W.sub(0), 0, 1))
    u.project(Function(u.function_space()).assign(w.subfunctions[0]) ** 2 + w[0])
    return ReducedFunctional(assemble(((u - 1) ** 2 + 1e-2 * q**2) * dx), control)


def gauges(mesh):
    q, control, u, v = control_on(mesh, riesz_map="H1")
    rate = Function(u.function_space()).interpolate(exp(q))
    solve((rate * inner(grad(u), grad(v)) - 3 * v) * dx == 0, u, DirichletBC(u.function_space(), q, 1))
    at_points = FunctionSpace(points := VertexOnlyMesh(mesh, POINTS), "DG", 0)
    data = Function(at_points).interpolate(1 + SpatialCoordinate(points)[0])
    misfit = assemble((assemble(interpolate(u, at_points)) - data) ** 2 * dx)
    return ReducedFunctional(misfit + 0.1 * assemble((q**2 + inner(grad(q), grad(q))) * dx), control)


SCRIPTS = [steady, *(pytest.param(each, marks=pytest.mark.long) for each in (stepping, mixed, gauges))]


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_restated_tape_is_what_the_script_records_there(script, tape):
    fine, coarse = square(8), square(4)
    given = script(fine)
    blocks = len(tape.get_blocks())
    restated = TapeRestatement(fine, coarse, Prolongations()).tape(given, [(None, None)], [])
    assert len(tape.get_blocks()) == blocks
    with pyadjoint.set_working_tape():
        direct = script(coarse)
    with pyadjoint.stop_annotating():
        assert restated(restated.controls[0].tape_value()) == pytest.approx(direct.functional, rel=1e-6)
        other = Function(FunctionSpace(coarse, "CG", 1)).interpolate(SpatialCoordinate(coarse)[1])
        assert restated(other) == pytest.approx(direct(other), rel=1e-6)
        assert np.allclose(restated.derivative().dat.data_ro, direct.derivative().dat.data_ro, atol=1e-7)
        restated.observed = {}  # or its misfits would be shifted to those of the finer mesh
        model = TapedModel(restated, [(None, None)], Context())
        here = model.evaluate(point := model.controls.primal([other.dat.data_ro.copy()]))
        for _ in range(2):  # an action leaves nothing behind for the next
            assert np.allclose(here.hessian(point).array, direct.hessian(other).dat.data_ro, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("script", [steady, stepping, mixed, gauges])
def test_a_bare_tape_gets_levels(script, tape):
    functional = script(mesh := square(48))
    with pyadjoint.stop_annotating():
        upper = Function(FunctionSpace(mesh, "CG", 1)).interpolate(3 + SpatialCoordinate(mesh)[1])
    found = solve_quietly(functional, bounds=(0, upper))
    assert found.converged
    assert found.history[0]["dofs"] < found.dofs / 4
    assert found.objective == pytest.approx(solve_quietly(functional, [mesh], bounds=(0, upper)).objective, rel=1e-6)


@pytest.mark.long
def test_a_constraint_goes_down_with_a_tape(tape):
    functional = steady(square(48))
    found = solve_quietly(functional, constraints=tr.Constraint(functional.controls[0].control * dx, upper=2.0))
    assert found.history[0]["dofs"] < found.dofs / 4
    assert assemble(found.control * dx) == pytest.approx(2.0)


@pytest.mark.long
def test_a_block_that_cannot_be_restated_is_named(tape, capsys):
    q, control, _, _ = control_on(square(48))
    coarse = FunctionSpace(square(8), "CG", 1)
    elsewhere = Function(coarse).project(assemble(interpolate(q, coarse)))
    found = tr.minimize(ReducedFunctional(assemble((elsewhere - 1) ** 2 * dx) + assemble(q**2 * dx), control))
    assert found.converged
    assert COMM_WORLD.rank or "no coarser mesh, since block" in capsys.readouterr().out


@pytest.mark.long
def test_a_coarse_misfit_is_the_users_at_the_recorded_control(tape):
    functional = gauges(square(48))
    first = solve_quietly(functional).history[0]
    with pyadjoint.set_working_tape():
        unmatched = gauges(square(12)).functional
    assert first["dofs"] == 13**2
    assert abs(first["objective"] - functional.functional) < 1e-3 * abs(unmatched - functional.functional)


class Softened(pyadjoint.Block):
    """A `tanh` at each node, with no second derivative."""

    def __init__(self, field):
        super().__init__()
        self.add_dependency(field)
        self.space = field.function_space()

    def of(self, values, space=None):
        found = Function(space or self.space)
        found.dat.data_wo[:] = values
        return found

    def recompute_component(self, inputs, *_):
        return self.of(np.tanh(inputs[0].dat.data_ro))

    def evaluate_tlm_component(self, inputs, changes, *_):
        return self.of(changes[0].dat.data_ro / np.cosh(inputs[0].dat.data_ro) ** 2)

    def evaluate_adj_component(self, inputs, adjoints, *_):
        return self.of(adjoints[0].dat.data_ro / np.cosh(inputs[0].dat.data_ro) ** 2, self.space.dual())


def with_own_block(mesh):
    q, control, u, v = control_on(mesh)
    pyadjoint.get_working_tape().add_block(block := Softened(q))
    block.add_output((source := block.recompute_component([q])).create_block_variable())
    solve((inner(grad(u), grad(v)) + (u**3 - 20 * source) * v) * dx == 0, u, DirichletBC(u.function_space(), 0, 1))
    return ReducedFunctional(assemble((u - 1) ** 2 * dx) + 0.1 * assemble(q**2 * dx), control)


def test_a_block_of_the_users_own_runs_between_transfers(tape):
    meshes, prolongations = [square(cells) for cells in (16, 8, 4)], Prolongations()
    restated = with_own_block(meshes[0])
    for pair in pairwise(meshes):
        restated = TapeRestatement(*pair, prolongations).tape(restated, [(None, None)], [])
    with pyadjoint.set_working_tape():
        direct = with_own_block(meshes[-1])
    with pyadjoint.stop_annotating():  # nested nodes see the same values
        other = Function(FunctionSpace(meshes[-1], "CG", 1)).interpolate(SpatialCoordinate(meshes[-1])[1])
        assert restated(other) == pytest.approx(direct(other), rel=1e-6)
        assert np.allclose(restated.derivative().dat.data_ro, direct.derivative().dat.data_ro, atol=1e-7)


@pytest.mark.long
def test_a_tape_with_a_block_of_the_users_own_gets_levels(tape, capsys):
    found = tr.minimize(functional := with_own_block(mesh := square(48)))
    assert COMM_WORLD.rank or "(Softened" in capsys.readouterr().out
    assert found.converged
    assert found.history[0]["dofs"] < found.dofs / 4
    assert found.objective == pytest.approx(solve_quietly(functional, [mesh]).objective, rel=1e-6)
