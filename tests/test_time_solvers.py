"""What is given to the solver of a problem in time is honoured or refused."""

import dataclasses

import numpy as np
import pytest
from firedrake import *
from helpers import values
from irksome import Dt
from test_time_controls import mostly_long, rod
from time_problems import algebraic

import pde_tr as tr


class Watching(PCBase):
    """It does nothing, and keeps what it is given."""

    def initialize(self, pc):
        self.update(pc)

    def update(self, pc):
        operator, preconditioner = (each.getDiagonal().array.copy() for each in pc.getOperators())
        self.get_appctx(pc)["seen"].append((operator, preconditioner))

    def apply(self, pc, source, result):
        source.copy(result)

    applyTranspose = apply


def cubic(scheme="sdirk2", order=1, inside=lambda u: u, **keywords):
    V = FunctionSpace(rod()[0], "CG", 1)
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0)
    return tr.Problem(
        state=u,
        control=q,
        residual=[(Dt(inside(u), order) * v + inner(grad(u), grad(v)) + (u**3 - q) * v) * dx, tr.AtPoints(-v, [0.3])],
        bcs=DirichletBC(V, t, 1),
        time=tr.Time(t, end=1, steps=3, initial=0.0, scheme=scheme),
        objective=u**2 * dx,
        **keywords,
    )


KINDS = {
    "sdirk2": {},
    "crank-nicolson": {"scheme": "crank-nicolson"},
    "differences": {"scheme": "crank-nicolson", "inside": lambda u: u + u**3},
    "newmark": {"scheme": "newmark", "order": 2},
}


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", mostly_long(KINDS, "sdirk2"))
def test_the_users_nonlinear_solver_solves_each_stage(kind, shared_folder):
    log = shared_folder / "snes.txt"
    parameters = {"snes_monitor": f":{log}", "snes_linesearch_type": "bt", "snes_rtol": 1e-10, "snes_stol": 0}
    given = tr.simulate(cubic(**KINDS[kind], solver_parameters=parameters))
    plain = tr.simulate(cubic(**KINDS[kind]))
    assert given.objective == pytest.approx(plain.objective, rel=1e-9)
    COMM_WORLD.barrier()
    assert log.read_text().count(" 0 SNES Function norm") == (6 if kind == "sdirk2" else 3)


def test_a_failure_of_the_users_nonlinear_solver_is_told_and_made_good():
    result = tr.minimize(cubic(solver_parameters={"snes_max_it": 1}), max_iterations=0, verbose=False)
    assert result.objective == pytest.approx(tr.simulate(cubic()).objective, rel=1e-8)
    assert "DIVERGED_MAX_IT" in result._record["notes"][0]


@pytest.mark.parametrize("kind", mostly_long(KINDS))
@pytest.mark.parametrize("more", [{}, {"snes_rtol": 1e-8}])
def test_jp_may_contain_dt_and_appctx_arrives(kind, more):
    problem, seen = cubic(**KINDS[kind]), []
    u, (v,) = problem.state, problem.residual[0].arguments()
    w = TrialFunction(u.function_space())
    stored = (1 + 3 * u**2) * w if kind == "differences" else w
    Jp = 2 * (Dt(stored, KINDS[kind].get("order", 1)) * v + inner(grad(w), grad(v)) + 3 * u**2 * w * v) * dx
    parameters = {"ksp_type": "gmres", "pc_type": "python", "pc_python_type": f"{__name__}.Watching", **more}
    options = {"Jp": Jp, "appctx": {"seen": seen}}
    tr.simulate(dataclasses.replace(problem, solver_parameters=parameters, solver_options=options))
    assert seen
    for operator, preconditioner in seen:
        assert preconditioner[operator != 1] == pytest.approx(2 * operator[operator != 1])


def test_form_compiler_parameters_reach_the_stages():
    def final(measure, options):
        problem = cubic(solver_options=options)
        u, (v,) = problem.state, problem.residual[0].arguments()
        residual = (Dt(u + u**3) * v + inner(grad(u), grad(v)) - problem.control * v) * measure
        return values(tr.simulate(dataclasses.replace(problem, residual=residual)).state[-1])

    assert np.allclose(final(dx, {"form_compiler_parameters": {"quadrature_degree": 1}}), final(dx(degree=1), None))


@pytest.mark.two_ranks
@pytest.mark.parametrize("key", ["nullspace", "transpose_nullspace"])
def test_a_nullspace_that_the_mass_lacks_is_refused(key):
    problem = algebraic(rod()[0])
    W, constants = problem.state.function_space(), VectorSpaceBasis(constant=True, comm=COMM_WORLD)
    with pytest.raises(tr.ProblemError, match=f"does not vanish on {key}"):
        tr.simulate(dataclasses.replace(problem, solver_options={key: MixedVectorSpaceBasis(W, [constants, W.sub(1)])}))


def test_the_explicit_scheme_refuses_a_solver():
    with pytest.raises(tr.ProblemError, match="solves no equations"):
        cubic("explicit", 2, solver_parameters={"ksp_type": "cg"})
