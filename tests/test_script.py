"""A function that records a tape is run again, and the tape is held to what it computes."""

from functools import partial

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly
from pyadjoint import AdjFloat, Control, MinimizationProblem, ReducedFunctional
from tape_scripts import functional_of, least_of, number, rods

import pde_tr as tr


def script(start, mesh=None, spoil=None, finish=None):
    """`spoil` may change the state off the tape. `finish` makes the objective from the state and the control."""
    V = FunctionSpace(mesh or rods()[0], "CG", 1)
    u, v, q = Function(V), TestFunction(V), number(V.mesh(), start)
    control = Control(q)
    solve((inner(grad(u), grad(v)) + (u - q) * v) * dx == 0, u, DirichletBC(V, 0, 1))
    if spoil:
        spoil(u)
    return (finish or plain)(u, q), control


def plain(u, q):
    return assemble(((u - 1) ** 2 + 0.01 * q**2) * dx)


def function_of(script, start):
    return lambda mesh: functional_of(partial(script, mesh=mesh), start)


def clip(u):
    u.dat.data[:] = np.minimum(u.dat.data_ro, 0.5)


def double(u):
    u.dat.data[:] *= 2


def untaped_copy(u, q):
    with pyadjoint.stop_annotating():
        copy = u.copy(deepcopy=True)
    return plain(u, q) + assemble(copy**2 * dx)


def branch(u, q):
    return plain(u, q) if float(q) < 1 else plain(u, 3 * q)


LEAKS = {
    "float in a form": {"finish": lambda u, q: plain(u - float(assemble(u * dx)), q)},
    "float as a term": {"finish": lambda u, q: plain(u, q) + float(assemble(u**2 * dx))},
    "float of the control": {"finish": lambda u, q: plain(u, q) + 0.1 * float(q) ** 2},
    "Constant": {"finish": lambda u, q: plain(u - Constant(assemble(u * dx)), q)},
    "largest entry": {"finish": lambda u, q: plain(u, q) + 0.1 * float(u.dat.norm) ** 2},
    "clipped, but not at the start": {"spoil": clip},
    "scaled": {"spoil": double},
    "copy off the tape": {"finish": untaped_copy},
    "branch": {"finish": branch},
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.parametrize("name", LEAKS)
def test_a_tape_that_is_not_its_script_is_refused(tape, name, start):
    with pytest.raises(tr.ProblemError, match=r"tape|fixed"):
        solve_quietly(function_of(partial(script, **LEAKS[name]), start), rods()[0])


def test_a_number_that_is_copied_off_a_bare_tape_is_refused(tape):
    with pytest.raises(tr.ProblemError, match="takes for fixed"):
        solve_quietly(functional_of(partial(script, **LEAKS["float in a form"]), 0.3))


def test_a_leak_shows_before_the_finest_level_is_optimised(tape):
    rows = []
    with pytest.raises(tr.ProblemError, match="run again"):
        solve_quietly(function_of(partial(script, spoil=double), 0.0), rods(), callback=rows.append)
    assert len(rows) <= 2


def twin(start, mesh=None):
    """Makes its data with the control's own `Function`, before that is a control."""
    V = FunctionSpace(mesh or rods()[0], "CG", 1)
    u, v, q = Function(V), TestFunction(V), number(V.mesh())
    residual = (inner(grad(u), grad(v)) + (u - q) * v) * dx
    with pyadjoint.stop_annotating():
        q.assign(2.0)
        solve(residual == 0, u, DirichletBC(V, 0, 1))
        data = u.copy(deepcopy=True)
        q.assign(start)
    control = Control(q)
    solve(residual == 0, u, DirichletBC(V, 0, 1))
    return assemble(((u - data) ** 2 + 0.01 * q**2) * dx), control


def plain_number(start, mesh=None):
    first = AdjFloat(start)
    control, q = Control(first), number(mesh or rods()[0]).assign(first)
    return plain(Function(FunctionSpace(q.function_space().mesh(), "CG", 1)).interpolate(2 * q), q), control


def assigned(start, mesh=None):
    q = number(mesh or rods()[0]).assign(start)
    value = plain(Function(FunctionSpace(q.function_space().mesh(), "CG", 1)).interpolate(2 * q), q)
    return value, Control(q)


def overwritten(start, mesh=None):
    V = FunctionSpace(mesh or rods()[0], "CG", 1)
    q = number(V.mesh(), start)
    control, u = Control(q), Function(V).interpolate(q)
    q.assign(0.5 * q + 1)
    return plain(u, q), control


SOUND = {"plain": script, "twin": twin, "AdjFloat": plain_number, "assigned": assigned, "overwritten": overwritten}


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_script_passes(tape, name):
    result = solve_quietly(function_of(SOUND[name], 0.3), rods())
    assert result.converged
    assert result.objective == pytest.approx(least_of(partial(SOUND[name], mesh=rods()[-1])), rel=1e-8)


def test_an_objective_may_be_divided_by_its_first_value(tape):
    def scaled(u, q):
        value = plain(u, q)
        return value / float(value)

    result, unscaled = (
        solve_quietly(function_of(partial(script, finish=each), 0.3), rods()[0]) for each in (scaled, plain)
    )
    assert result.converged
    assert float(result.control) == pytest.approx(float(unscaled.control), rel=1e-6)


def test_a_constraints_tape_is_held_to_the_script_too(tape):
    def problem(mesh):
        states = []
        value, control = script(0.0, mesh, spoil=states.append)
        mean = assemble(states[0] * dx)
        limit = tr.Constraint(ReducedFunctional(mean + float(mean), control), upper=0.2)
        return MinimizationProblem(ReducedFunctional(value, control), constraints=[limit])

    with pytest.raises(tr.ProblemError, match="run again"):
        solve_quietly(problem, rods()[0])


def test_a_function_that_moves_its_mesh_finds_it_unmoved_again(tape):
    def moving(start, mesh=None):
        mesh = mesh or UnitIntervalMesh(4)
        shift, X = number(mesh, start), mesh.coordinates.function_space()
        control = Control(shift)
        mesh.coordinates.assign(mesh.coordinates + Function(X).interpolate(as_vector([shift + 1])))
        return assemble(((SpatialCoordinate(mesh)[0] - 3) ** 2 + shift**2) * dx), control

    result = solve_quietly(function_of(moving, 0.3), UnitIntervalMesh(4))
    assert result.converged
    assert result.objective == pytest.approx(least_of(moving), rel=1e-8)
