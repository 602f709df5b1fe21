"""Whatever is given to Firedrake's problems, solvers, `solve`, `project` or `assemble` is honoured or refused."""

import ast
import inspect
from functools import partial

import firedrake.solving
import pyadjoint
import pytest
from firedrake import *
from firedrake.assemble import BaseFormAssembler, OneFormAssembler, ZeroFormAssembler
from firedrake.petsc import PETSc
from helpers import solve_quietly
from irksome import Dt
from pyadjoint import Control
from tape_scripts import functional_of, least_of, number, rods

import pde_tr as tr
from pde_tr.problem.solver_checks import HONOURED, REFUSED

LUMPED = {"quadrature_degree": 1}


class Rod:
    """-u'' + 40 u = 10 q (1 + x³), whose solution depends much on the quadrature."""

    def __init__(self, start, mesh=None):
        self.V = FunctionSpace(mesh or rods()[0], "CG", 1)
        self.u, self.v, self.q = Function(self.V), TestFunction(self.V), number(self.V.mesh(), start)
        self.control, self.x = Control(self.q), SpatialCoordinate(self.V.mesh())[0]
        self.walls = DirichletBC(self.V, 0.25, 1)
        self.a, self.L = self.operator(TrialFunction(self.V)), 10 * self.q * (1 + self.x**3) * self.v * dx
        self.F = self.operator(self.u) - self.L
        self.objective = ((self.u - 1) ** 2 + 0.01 * self.q**2) * dx

    def operator(self, u):
        return (inner(grad(u), grad(self.v)) + 40 * u * self.v) * dx

    def nonlinear(self, bcs=None, problem=None, **solver):
        stated = NonlinearVariationalProblem(self.F, self.u, bcs or self.walls, **(problem or {}))
        return NonlinearVariationalSolver(stated, **solver)

    def linear(self, problem=None, **solver):
        stated = LinearVariationalProblem(self.a, self.L, self.u, self.walls, **(problem or {}))
        return LinearVariationalSolver(stated, **solver)


def script_of(solve_it):
    def script(start):
        rod = Rod(start)
        value = solve_it(rod)
        return value if isinstance(value, float) else assemble(rod.objective), rod.control

    return script


def in_a_loop(rod, **problem):
    old = Function(rod.V)
    rod.F -= 20 * old * rod.v * dx
    solver, value = rod.nonlinear(problem=problem), 0.0
    for _ in range(3):
        solver.solve()
        old.assign(rod.u)
        value += assemble(rod.objective)
    return value


def mixed_and_restricted(rod):
    state, (v, w) = Function(rod.V * rod.V), TestFunctions(rod.V * rod.V)
    a, b = split(state)
    residual = (inner(grad(a), grad(v)) - rod.q * v + inner(grad(b), grad(w)) + (b - a) * w) * dx
    walls = [DirichletBC(field, 0.25, 1) for field in state.function_space()]
    NonlinearVariationalSolver(NonlinearVariationalProblem(residual, state, walls, restrict=True)).solve()
    return assemble(((b - 1) ** 2 + 0.01 * rod.q**2) * dx)


def controlled_wall(rod, solver_object):
    walls = DirichletBC(rod.V, Function(rod.V).interpolate(rod.q), 1)
    if solver_object:
        return rod.nonlinear(walls, {"restrict": True}).solve()
    return solve(rod.F == 0, rod.u, walls, restrict=True)


def project_with(rate=30, **keywords):
    """A `rate` of its own keeps a form apart from the other tests', which the same process has compiled."""

    def run(rod):
        rod.u.project(rod.q * exp(rate * (rod.x - 1)), **keywords)

    return run


def objective_with(**keywords):
    def run(rod):
        solve(rod.F == 0, rod.u, rod.walls)
        return assemble(rod.objective, **keywords)

    return run


def load_with_conditions(rod):
    load = assemble(rod.L, bcs=DirichletBC(rod.V, 0, 2))
    solve(rod.a == load, rod.u, rod.walls)


def changing_callback(rod):
    factor = Function(rod.V).assign(1)
    rod.F += factor * rod.u * rod.v * dx

    def update(iterate):
        factor.dat.data[:] = 1 + 50 * iterate.array_r**2

    rod.nonlinear(pre_function_callback=update).solve()


def ignore(*_):
    return None


def adjoint_callbacks():
    return {"adj_cb": ignore, "adj2_cb": ignore} if pyadjoint.annotate_tape() else {}


ON_A_TAPE = {
    "restrict: solver": lambda rod: rod.nonlinear(problem={"restrict": True}).solve(),
    "restrict: linear solver": lambda rod: rod.linear({"restrict": True}).solve(),
    "restrict: solve": lambda rod: solve(rod.F == 0, rod.u, rod.walls, restrict=True),
    "restrict: loop": partial(in_a_loop, restrict=True),
    "restrict: mixed": mixed_and_restricted,
    "restrict: solve with a controlled wall": partial(controlled_wall, solver_object=False),
    "quadrature: solve": lambda rod: solve(rod.F == 0, rod.u, rod.walls, form_compiler_parameters=LUMPED),
    "quadrature: solver": lambda rod: rod.nonlinear(problem={"form_compiler_parameters": LUMPED}).solve(),
    "quadrature: linear solver": lambda rod: rod.linear({"form_compiler_parameters": LUMPED}).solve(),
    "quadrature: assemble": objective_with(form_compiler_parameters=LUMPED),
    "the same condition twice": lambda rod: solve(rod.F == 0, rod.u, [rod.walls, rod.walls]),
    "the same condition twice: solver": lambda rod: rod.nonlinear([rod.walls, rod.walls]).solve(),
    "adj_cb": lambda rod: solve(rod.F == 0, rod.u, rod.walls, **adjoint_callbacks()),
    "adj_cb: solver": lambda rod: rod.nonlinear().solve(**adjoint_callbacks()),
    "another J": lambda rod: solve(rod.F == 0, rod.u, rod.walls, J=1.1 * rod.a, solver_parameters={"snes_rtol": 1e-12}),
    "Jp": lambda rod: rod.nonlinear(problem={"Jp": rod.a}).solve(),
    "constant_jacobian": lambda rod: rod.linear({"constant_jacobian": True}).solve(),
    "pre_apply_bcs": lambda rod: solve(rod.F == 0, rod.u, rod.walls, pre_apply_bcs=False),
    "a callback that only watches": lambda rod: rod.nonlinear(post_function_callback=ignore).solve(),
    "load with bcs": load_with_conditions,
    "project with bcs": lambda rod: project_with(bcs=rod.walls)(rod),
    "project with a quadrature": project_with(29, form_compiler_parameters={"quadrature_degree": 2}),
    "project with a degree": project_with(28, quadrature_degree=2),
}
RIGHT_OR_REFUSED = {
    "restrict: solver with a controlled wall": partial(controlled_wall, solver_object=True),
    "one step with another J": lambda rod: solve(
        rod.F == 0, rod.u, rod.walls, J=2 * rod.a, solver_parameters={"snes_type": "ksponly"}
    ),
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("name", ON_A_TAPE)
def test_a_tape_has_the_optimum_of_its_script(tape, name, start):
    script = script_of(ON_A_TAPE[name])
    result = solve_quietly(functional_of(script, start))
    assert result.converged
    assert result.objective == pytest.approx(least_of(script), rel=1e-7)


@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("name", RIGHT_OR_REFUSED)
def test_what_a_tape_drops_gives_no_other_optimum(tape, name, start):
    """At zero the recording may show nothing, so only running the script again can tell."""
    script = script_of(RIGHT_OR_REFUSED[name])
    try:
        result = solve_quietly(
            functional_of(script, start) if start else lambda _: functional_of(script, 0.0), rods()[0]
        )
    except tr.ProblemError:
        return
    assert result.converged
    assert result.objective == pytest.approx(least_of(script), rel=1e-7)


@pytest.mark.two_ranks
def test_one_projection_with_two_quadratures_is_told_apart_by_its_result_or_refused(tape):
    scripts = [script_of(project_with(27, form_compiler_parameters=rule)) for rule in ({}, {"quadrature_degree": 2})]
    expected = [least_of(each) for each in scripts]
    assert expected[0] != pytest.approx(expected[1], rel=1e-5)
    for script, least in zip(scripts, expected, strict=True):
        with pyadjoint.set_working_tape():
            functional = functional_of(script, 0.5)
            assert [solve_quietly(functional).objective for _ in range(2)] == pytest.approx([least] * 2, rel=1e-7)
    with pytest.raises(tr.ProblemError, match="another quadrature"):
        solve_quietly(functional_of(scripts[1], 0.0))


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_taped_callback_that_changes_the_equation_is_refused(tape, start):
    with pytest.raises(tr.ProblemError, match="callback"):
        solve_quietly(functional_of(script_of(changing_callback), start))


def problem_of(rod, **keywords):
    stated = {"state": rod.u, "control": rod.q, "residual": rod.F, "bcs": rod.walls, "objective": rod.objective}
    return tr.Problem(**stated | keywords)


@pytest.mark.parametrize(
    "options", [{"restrict": True}, {"pre_apply_bcs": False}, {"form_compiler_parameters": LUMPED}], ids=str
)
@pytest.mark.parametrize("parameters", [None, {"snes_rtol": 1e-12, "pc_type": "lu"}], ids=["ours", "own"])
def test_a_problem_has_the_optimum_that_solve_gives_with_its_options(options, parameters):
    result = solve_quietly(problem_of(Rod(0.5), solver_options=options, solver_parameters=parameters))
    least = least_of(script_of(lambda rod: solve(rod.F == 0, rod.u, rod.walls, **options)))
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("key", REFUSED)
def test_an_option_that_cannot_be_honoured_is_refused_by_name(key):
    with pytest.raises(tr.ProblemError, match=f"{key} cannot be used"):
        problem_of(Rod(0.5), solver_options={key: ignore})


@pytest.mark.parametrize("in_time", [False, True])
def test_one_newton_step_is_no_solution_of_a_nonlinear_residual(in_time):
    rod = Rod(0.5)
    residual = rod.F + (rod.u**3 + (Dt(rod.u) if in_time else 0)) * rod.v * dx
    time = tr.Time(Constant(0), end=1, steps=2, initial=0) if in_time else None
    with pytest.raises(tr.ProblemError, match="ksponly"):
        solve_quietly(problem_of(rod, residual=residual, time=time, solver_parameters={"snes_type": "ksponly"}))


def test_the_command_line_reaches_a_problem_by_its_prefix():
    PETSc.Options()["rod_pc_type"] = "jacobi"
    try:
        problem = problem_of(Rod(0.5), solver_options={"options_prefix": "rod"})
    finally:
        del PETSc.Options()["rod_pc_type"]
    assert problem.solver_parameters == {"pc_type": "jacobi"}


def listed_in(function):
    """The keywords that a function takes as `**kwargs`, and lists in its body."""
    body = ast.parse(inspect.getsource(function))
    lists = [each.value for each in ast.walk(body) if isinstance(each, ast.Assign) and "valid_kwargs" in ast.dump(each)]
    return set(ast.literal_eval(lists[0]))


def named_by(*functions):
    return {name for each in functions for name in inspect.signature(each).parameters} - {"self", "args", "kwargs"}


def test_every_argument_of_firedrakes_solvers_has_been_considered():
    """A new one needs a place in `solver_checks.py`, and a case above."""
    problems = NonlinearVariationalProblem, LinearVariationalProblem
    solvers = NonlinearVariationalSolver.__init__, NonlinearVariationalSolver.solve, LinearSolver.__init__
    found = named_by(*(each.__init__ for each in problems), *solvers)
    found |= named_by(project, Projector) - {"v", "V", "v_out", "name", "ad_block_tag", "use_slate_for_inverse"}
    found |= listed_in(firedrake.solving._extract_args) | listed_in(firedrake.solving._extract_linear_solver_args)
    assert found - {"F", "u", "a", "L", "A", "problem", "quadrature_degree"} == {*HONOURED, *REFUSED}


def test_every_argument_of_assemble_has_been_considered():
    """Those of a matrix do not reach a tape, and the others are checked by the replay."""
    kinds = ZeroFormAssembler, OneFormAssembler, BaseFormAssembler
    repaired = {"form", "bcs", "form_compiler_parameters"}
    of_matrices = {
        "mat_type",
        "sub_mat_type",
        "options_prefix",
        "appctx",
        "diagonal",
        "weight",
        "allocation_integral_types",
    }
    replayed = {"needs_zeroing", "zero_bc_nodes"}
    assert named_by(*(each.__init__ for each in kinds)) == repaired | of_matrices | replayed
