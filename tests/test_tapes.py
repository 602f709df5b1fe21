"""`minimize` on tapes that the user recorded."""

import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from helpers import poisson, solve_quietly, triangles, values
from pyadjoint import AdjFloat, Control, ReducedFunctional

import pde_tr as tr


def record(mesh, riesz_map=None, through=lambda value: value):
    problem = poisson(mesh)
    control = Control(problem.control.function, riesz_map=riesz_map)
    solve(problem.residual == 0, problem.state, problem.bcs, solver_parameters={"snes_rtol": 1e-12})
    return ReducedFunctional(through(assemble(problem.objective)), control)


@pytest.mark.two_ranks
@pytest.mark.parametrize("bounds", [None, (-10.0, 15.0)])
def test_tape_gives_the_problems_optimum_and_is_left_as_found(tape, bounds):
    functional = record(triangles(3)[-1])
    blocks, slope = len(tape.get_blocks()), values(functional.derivative())
    result, expected = solve_quietly(functional, bounds=bounds), solve_quietly(poisson, triangles(3), bounds=bounds)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-9)
    assert result.history[0]["criticality"] == pytest.approx(expected.history[0]["criticality"])
    assert len(tape.get_blocks()) == blocks
    assert np.allclose(values(functional.derivative()), slope)


@pytest.mark.parametrize("kind", ["L2", "H1", "l2", "object"])
def test_each_control_is_measured_with_its_own_riesz_map(tape, kind):
    V = FunctionSpace(triangles(2)[-1], "CG", 1)
    riesz_map = RieszMap(V, "H1", bcs=[DirichletBC(V, 0, 1)]) if kind == "object" else kind
    functional = record(V.mesh(), riesz_map)
    expected = np.sqrt(values(functional.derivative()) @ values(functional.derivative(apply_riesz=True)))
    assert solve_quietly(functional, max_iterations=0).criticality == pytest.approx(expected)


@pytest.mark.parametrize("method", ["newton", "hierarchical", "auto"])
def test_function_of_the_mesh_may_return_a_tape(method):
    result = solve_quietly(record, triangles(4), method=method)
    assert result.converged
    assert result.objective == pytest.approx(solve_quietly(poisson, triangles(4)).objective, rel=1e-9)
    assert not pyadjoint.annotate_tape()
    assert "hessian_actions_level_4" in result.counts or method != "newton"


@pytest.mark.two_ranks
def test_plain_numbers_with_bounds(tape):
    a, b = AdjFloat(-1.2), AdjFloat(1.0)
    functional = ReducedFunctional(100 * (b - a**2) ** 2 + (1 - a) ** 2, [Control(a), Control(b)])
    assert solve_quietly(functional, rtol=1e-10).control == pytest.approx([1, 1], abs=1e-6)
    result = solve_quietly(functional, bounds=[(None, 0.5), (None, None)], rtol=1e-10)
    assert result.control == pytest.approx([0.5, 0.25], abs=1e-7)
    assert all(isinstance(each, AdjFloat) for each in result.control)


class FirstOrderOnly(pyadjoint.Block):
    def recompute_component(self, inputs, block_variable, idx, prepared):
        return AdjFloat(float(inputs[0]))

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return adj_inputs[0]


def test_a_block_without_second_derivative_gets_a_limited_memory_model(tape, capsys):
    def through(value):
        block, output = FirstOrderOnly(), AdjFloat(float(value))
        block.add_dependency(value)
        tape.add_block(block)
        block.add_output(output.create_block_variable())
        return output

    result = tr.minimize(record(triangles(3)[-1], through=through), bounds=(-10, 15))
    assert "limited-memory" in capsys.readouterr().out
    assert result.converged
    assert result.objective == pytest.approx(solve_quietly(poisson, triangles(3), bounds=(-10, 15)).objective, rel=1e-8)


def test_a_tape_with_a_checkpoint_schedule(tape, capsys):
    def heat(schedule):
        tape = pyadjoint.get_working_tape()
        if schedule:
            tape.enable_checkpointing(schedule)
        V = FunctionSpace(triangles(2)[-1], "CG", 1)
        u, old, q, v = Function(V), Function(V), Function(V), TestFunction(V)
        control = Control(q)
        equation = NonlinearVariationalProblem((5 * (u - old) * v + inner(grad(u), grad(v)) + (u**3 - q) * v) * dx, u)
        solver = NonlinearVariationalSolver(equation, solver_parameters={"snes_rtol": 1e-12})
        for _ in tape.timestepper(iter(range(4))):
            solver.solve()
            old.assign(u)
            value = assemble(((u - SpatialCoordinate(V.mesh())[0]) ** 2 + 0.01 * q**2) * dx)
        return ReducedFunctional(value, control)

    expected = solve_quietly(heat(None))
    with pyadjoint.set_working_tape():
        result = tr.minimize(heat(Revolve(4, 2)))
    assert result.history[1]["model"] == "gauss-newton"
    assert "Compiling the tape's adjoint" in capsys.readouterr().out
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)


def test_a_diverging_replay_is_rejected(tape):
    mesh = triangles(3)[-1]
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(mesh, "R", 0)).assign(0.5), TestFunction(V)
    control = Control(q)
    solve((inner(grad(u), grad(v)) - q * exp(u) * v) * dx == 0, u, DirichletBC(V, 0, "on_boundary"))
    result = solve_quietly(ReducedFunctional((assemble(u * dx) - 0.4) ** 2, control))
    assert result.history[1]["accepted"] is False
    assert result.converged
    assert result.objective < 1e-12


def test_a_control_that_does_not_reach_the_objective(tape):
    functional = record(triangles(1)[-1])
    stranger = Function(functional.controls[0].control.function_space(), name="stranger")
    with pytest.raises(tr.ProblemError, match=r'"stranger": it does not reach the objective.*continue_annotation'):
        solve_quietly(ReducedFunctional(functional.functional, Control(stranger)))


def test_a_boundary_value_that_is_an_expression_is_put_on_the_tape(tape):
    problem = poisson(triangles(1)[-1])
    q = problem.control.function
    control = Control(q)
    solve(problem.residual == 0, problem.state, DirichletBC(q.function_space(), 2 * q, 1))
    result = solve_quietly(ReducedFunctional(assemble(problem.objective), control))
    q.assign(result.control)
    solve(problem.residual == 0, problem.state, DirichletBC(q.function_space(), 2 * q, 1))
    assert result.converged
    assert result.iterations < 10
    assert result.objective == pytest.approx(assemble(problem.objective))


def test_our_own_functional_is_a_tape_like_any_other():
    problem = poisson(triangles(3)[-1])
    assert solve_quietly(tr.reduced_functional(problem)).objective == pytest.approx(solve_quietly(problem).objective)
