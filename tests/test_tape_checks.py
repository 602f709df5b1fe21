"""A tape is minimised only if its replay is the script, and its derivative that of the replay."""

import gc
import weakref
from contextlib import suppress

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from firedrake.adjoint import EnsembleReducedFunctional, L2TransformedFunctional
from helpers import solve_quietly, triangles
from pyadjoint import AdjFloat, Control, ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
from stored_runs import rod, taped_rod
from tape_scripts import functional_of, least_of, number, rods

import pde_tr as tr
from pde_tr.problem.expressions import constants_in

EXACT = {"solver_parameters": {"snes_rtol": 1e-12}}


def heated(start, mesh=None, before_step=None, source=lambda q, clock: q * clock, **options):
    """Three steps of a rod. `before_step` gets the step's number, a Constant, and the state."""
    V = FunctionSpace(mesh or rods()[0], "CG", 1)
    u, old, v, q, clock = Function(V), Function(V), TestFunction(V), number(V.mesh(), start), Constant(1.0)
    control = Control(q)
    for step in range(3):
        if before_step:
            before_step(step, clock, old)
        solve(((u - old - source(q, clock)) * v + inner(grad(u), grad(v))) * dx == 0, u, **(options or EXACT))
        old.assign(u)
    return assemble(((u - 1) ** 2 + q**2) * dx), control


def walls(start, solver_object=False, overlap=False):
    V = FunctionSpace(triangles(1)[-1], "CG", 1)
    u, v, q = Function(V), TestFunction(V), number(V.mesh(), start)
    control = Control(q)
    bcs = [DirichletBC(V, Function(V).interpolate(q), 1), DirichletBC(V, 2.0, 3 if overlap else 2)]
    residual = (inner(grad(u), grad(v)) - v) * dx
    if solver_object:
        NonlinearVariationalSolver(NonlinearVariationalProblem(residual, u, bcs)).solve()
    else:
        solve(residual == 0, u, bcs)
    return assemble(((u - 1) ** 2 + q**2) * dx), control


def point_source(start):
    V = FunctionSpace(rods()[0], "CG", 1)
    u, v, q = Function(V), TestFunction(V), number(V.mesh(), start)
    control, points = Control(q), FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.3]]), "DG", 0)
    strengths = assemble(Function(points).interpolate(q) * TestFunction(points) * dx)
    load = Cofunction(V.dual()).interpolate(strengths)
    solve(inner(grad(u), grad(v)) * dx - load == 0, u, DirichletBC(V, 0, "on_boundary"))
    return assemble(((u - 1) ** 2 + 0.01 * q**2) * dx), control


def anisotropic(start):
    V = FunctionSpace(triangles(1)[-1], "CG", 1)
    u, v, q = Function(V), TestFunction(V), number(V.mesh(), start)
    control, conductivity = Control(q), Constant([[2.0, 0.5], [0.5, 1.0]])
    solve((inner(conductivity * grad(u), grad(v)) - q * v) * dx == 0, u, DirichletBC(V, 0, 1))
    return assemble(((u - 1) ** 2 + q**2) * dx), control


def in_place(start):
    V = FunctionSpace(rods()[0], "CG", 1)
    u, q = Function(V), number(V.mesh(), start)
    control = Control(q)
    u.interpolate(q)
    u *= 2
    u += 0.25
    return assemble(((u - 1) ** 2 + q**2) * dx), control


SCRIPTS = {
    "in place": in_place,
    "plain": heated,
    "solver object with a controlled wall": lambda start: walls(start, solver_object=True),
    "walls that share a node": lambda start: walls(start, overlap=True),
    "point source": point_source,
    "matrix Constant": anisotropic,
    "Constant assigned the same again": lambda start: heated(start, before_step=lambda _, clock, __: clock.assign(1.0)),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("name", SCRIPTS)
def test_the_optimum_is_that_of_the_script(tape, name, start):
    result = solve_quietly(functional_of(SCRIPTS[name], start))
    assert result.converged
    assert result.objective == pytest.approx(least_of(SCRIPTS[name]), rel=1e-8)


def write_behind_the_tape(step, clock, old):
    old.dat.data[:] += step


UNTAPED = {
    "clock": (lambda step, clock, old: clock.assign(step + 1.0), "Constant"),
    "bc.apply": (lambda step, clock, old: DirichletBC(old.function_space(), 0, 1).apply(old), "bc.apply"),
    "write to the data": (write_behind_the_tape, "not taped"),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("name", UNTAPED)
def test_what_the_tape_missed_is_refused_every_time(tape, name, start):
    before_step, cause = UNTAPED[name]
    functional = functional_of(lambda value: heated(value, before_step=before_step), start)
    for _ in range(2):
        with pytest.raises(tr.ProblemError, match=cause):
            solve_quietly(functional)


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_field_that_is_advanced_off_the_tape_is_refused(tape, start):
    factor = number(rods()[0])

    def advance(step, *_):
        factor.dat.data[:] = step + 1

    functional = functional_of(lambda at: heated(at, before_step=advance, source=lambda q, _: q * factor), start)
    with pytest.raises(tr.ProblemError, match=r"not taped|off the tape"):
        solve_quietly(functional)


def test_a_weight_may_change_after_the_recording_and_another_quadrature_is_kept(tape):
    def functional(**options):
        problem = rod(rods()[0], upper=None)
        control = Control(problem.control.function.assign(5.0))
        solve(problem.residual == 0, problem.state, problem.bcs)
        return ReducedFunctional(assemble(problem.objective, **options), control), constants_in(problem.objective)[0]

    changed, weight = functional()
    with pyadjoint.stop_annotating():
        weight.assign(0.1)
    expected = solve_quietly(rod(rods()[0], upper=None, alpha=0.1)).objective
    assert solve_quietly(changed).objective == pytest.approx(expected, rel=1e-8)
    rough, weight = functional(form_compiler_parameters={"quadrature_degree": 1})
    with pyadjoint.stop_annotating():
        weight.assign(0.1)
    assert solve_quietly(rough).objective != pytest.approx(expected, rel=1e-5)


def test_a_constant_does_not_excuse_a_write_before_the_objective(tape):
    problem = rod(rods()[0])
    problem.control.function.assign(1.0)
    control = Control(problem.control.function)
    solve(problem.residual == 0, problem.state, problem.bcs)
    problem.state.dat.data[:] += 0.1
    with pytest.raises(tr.ProblemError, match="not taped"):
        solve_quietly(ReducedFunctional(assemble(problem.objective), control))


def test_a_constant_that_is_changed_after_the_recording_is_a_new_problem(tape):
    kept = []
    functional = functional_of(lambda start: heated(start, before_step=lambda _, clock, __: kept.append(clock)))
    with pyadjoint.stop_annotating():
        kept[0].assign(2.0)
    doubled = least_of(lambda start: heated(start, before_step=lambda _, clock, __: clock.assign(2.0)))
    assert solve_quietly(functional).objective == pytest.approx(doubled, rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6])
def test_a_noisy_tape_is_not_refused(tape, rtol):
    loose = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": rtol}
    functional = functional_of(lambda start: heated(start, solver_parameters=loose))
    result = solve_quietly(functional, method=tr.Newton(tape="stock"), max_iterations=10)
    assert result.objective == pytest.approx(least_of(heated), rel=10 * rtol)


class Skewed(pyadjoint.Block):
    """The square, whose derivative is wrong by `factor` from `onset` on."""

    def __init__(self, factor, onset):
        super().__init__()
        self.factor, self.onset, self.replays = factor, onset, 0

    def recompute_component(self, inputs, block_variable, idx, prepared):
        self.replays += 1
        return AdjFloat(float(inputs[0]) ** 2)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return 2 * inputs[0] * adj_inputs[0] * (self.factor if inputs[0] > self.onset else 1)


def skewed(tape, factor, onset=-np.inf):
    number, block, square = AdjFloat(0.5), Skewed(factor, onset), AdjFloat(0.25)
    control = Control(number)
    block.add_dependency(number)
    tape.add_block(block)
    block.add_output(square.create_block_variable())
    return ReducedFunctional(square - 4 * number, control), block


@pytest.mark.parametrize(("factor", "onset"), [(0.0, -np.inf), (1.02, -np.inf), (1.5, 1.0)])
def test_a_wrong_derivative_is_refused_and_its_block_named(tape, factor, onset):
    when = "At the start" if onset < 0 else "Where the run has ended"
    with pytest.raises(tr.ProblemError, match=f"derivative is wrong. {when}.*Skewed"):
        solve_quietly(skewed(tape, factor, onset)[0])


def test_the_checks_of_a_right_tape_take_two_replays(tape):
    functional, points = functional_of(heated), []
    functional.eval_cb_post = lambda value, control: points.append(float(control))
    result = solve_quietly(functional)
    assert result.converged
    assert len(set(points)) == 1 + result.iterations + 2


class Doubled(ReducedFunctional):
    def __call__(self, values):
        return 2 * super().__call__(values)

    def derivative(self, adj_input=1.0, apply_riesz=False):
        return super().derivative(2 * adj_input, apply_riesz)


def in_an_ensemble(functional):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size)
    return EnsembleReducedFunctional(functional.functional, functional.controls[0], ensemble)


WRAPPERS = {
    "numpy": (ReducedFunctionalNumPy, 1),
    "ensemble": (in_an_ensemble, 1),
    "transformed": (lambda plain: L2TransformedFunctional(plain.functional, plain.controls[0]), 1),
    "subclass": (lambda plain: Doubled(plain.functional, plain.controls[0]), 2),
}


@pytest.mark.parametrize("on_hierarchy", [False, True])
@pytest.mark.parametrize("name", WRAPPERS)
def test_every_wrapper_gives_the_optimum(tape, name, on_hierarchy):
    wrap, factor = WRAPPERS[name]
    stated = (lambda mesh: wrap(taped_rod(mesh)), rods()) if on_hierarchy else (wrap(taped_rod(rods()[-1])),)
    result = solve_quietly(*stated, rtol=1e-5)
    assert result.converged
    assert result.objective == pytest.approx(factor * solve_quietly(rod(rods()[-1], upper=None)).objective, rel=1e-5)


def test_a_mesh_is_never_left_with_inverted_cells(tape):
    with pyadjoint.stop_annotating():
        mesh = UnitIntervalMesh(4)
        before, move = mesh.coordinates.copy(deepcopy=True), Function(mesh.coordinates.function_space())
        folded = Function(move.function_space()).interpolate(as_vector([-3 * (before[0] - 0.5) ** 2]))
    control = Control(move)
    mesh.coordinates.assign(before + move)
    result = solve_quietly(ReducedFunctional(assemble((move - folded) ** 2 * dx), control), max_iterations=30)
    moved = (before.dat.data_ro + result.control.dat.data_ro).ravel()[np.argsort(before.dat.data_ro.ravel())]
    assert not result.converged
    assert (np.diff(moved) > 0).all()


@pytest.mark.two_ranks
@pytest.mark.parametrize("is_function", [False, True])
@pytest.mark.parametrize("kind", ["minimize", "callback raises", "refused", "posterior"])
def test_a_run_keeps_no_tape_alive(kind, is_function):
    """The next recording would read that tape's copies of the data, and under MPI only on some ranks."""
    mesh = UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", 1)
    data = Function(V)

    def record(_):
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
            pyadjoint.continue_annotation()
            control = Control(q := Function(V))
            functional = ReducedFunctional(assemble((q - data) ** 2 * dx), control)
        return [functional, tr.Prior(q, sigma=1e3, length=0.5)] if kind == "posterior" else functional

    def run(*given):
        if kind == "posterior":
            tr.posterior(*given).sample(1)
        elif kind == "minimize":
            assert solve_quietly(*given).control.dat.data_ro == pytest.approx(level)
        else:
            mistake = {"start": "no such folder"} if kind == "refused" else {"callback": lambda row: 1 / 0}
            with suppress(ZeroDivisionError, tr.ProblemError):
                solve_quietly(*given, **mistake)
                pytest.fail("it has not raised")

    record(mesh)  # compiling leaves cycles of Firedrake's own
    gc.collect()
    for level in (1.0, 2.0):
        data.dat.data_wo[:] = level
        run(record, mesh) if is_function else run(record(mesh))
        is_alive = weakref.ref(data.block_variable)() is not None
        assert not any(mesh.comm.allgather(is_alive))


def conducting(conductivity, target, start):
    u, v, q = Function(target.function_space()), TestFunction(target.function_space()), start
    solve((conductivity * u.dx(0) * v.dx(0) + u * v - q * v) * dx == 0, u, DirichletBC(u.function_space(), 0, 1))
    return assemble(((u - target) ** 2 + 1e-3 * q**2) * dx)


def recorded_with(*fields):
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        try:
            return ReducedFunctional(conducting(*fields), Control(fields[-1]))
        finally:
            pyadjoint.pause_annotation()


def rod_fields(start):
    V = FunctionSpace(rods()[0], "CG", 1)
    return [Function(V).assign(value) for value in (1.0, 0.5, start)]


@pytest.mark.parametrize(("changed", "start"), [(0, 0.0), (0, 0.5), (1, 0.0)])
def test_data_that_an_earlier_tape_has_frozen_are_refused(changed, start):
    fields = rod_fields(start)
    earlier = recorded_with(*fields)
    fields[changed].assign(3.0)
    with pytest.raises(tr.ProblemError, match="create_block_variable"):
        solve_quietly(recorded_with(*fields))
    fields[changed].create_block_variable()
    for functional, value in ((recorded_with(*fields), 3.0), (earlier, (1.0, 0.5)[changed])):
        result = solve_quietly(functional)
        plain = [Function(each).assign(value) if index == changed else each for index, each in enumerate(fields[:2])]
        assert result.converged
        assert result.objective == pytest.approx(conducting(*plain, result.control), rel=1e-8)


def test_data_may_be_updated_on_the_tape_and_a_control_changed_off_it():
    conductivity, target, start = fields = rod_fields(0.0)
    earlier = recorded_with(*fields)
    start.assign(0.5)
    functional, other = recorded_with(*fields), Function(target).assign(2.0)
    Control(target).update(other)
    assert functional.controls[0].block_variable is earlier.controls[0].block_variable
    result = solve_quietly(functional)
    assert result.objective == pytest.approx(conducting(conductivity, other, result.control), rel=1e-8)
