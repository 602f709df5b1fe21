"""What libraries put on a tape, and adaptivity for a function of the mesh that returns one."""

import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from helpers import poisson, solve_quietly
from irksome import Dt, GaussLegendre, MeshConstant, QinZhang, TimeStepper
from pyadjoint import Control, ReducedFunctional
from test_tapes import record

import pde_tr as tr
from pde_tr.tapes import outlines

pytestmark = pytest.mark.long


def stepped_by_irksome(q, tableau, stage_type):
    """Its stages' boundary values are expressions of the state and the time."""
    V = q.function_space()
    u, v, numbers = Function(V), TestFunction(V), MeshConstant(V.mesh())
    t, dt, (x,) = numbers.Constant(0.0), numbers.Constant(0.1), SpatialCoordinate(V.mesh())
    residual = (Dt(u) * v + inner(grad(u), grad(v)) - q * v) * dx
    stepper = TimeStepper(residual, tableau, t, dt, u, bcs=DirichletBC(V, t**2, 1), stage_type=stage_type)
    for step in pyadjoint.get_working_tape().timestepper(iter(range(3))):
        stepper.advance()
        t.assign(0.1 * (step + 1))
    return assemble(((u - x) ** 2 + 1e-3 * q**2) * dx)


@pytest.mark.parametrize(
    ("tableau", "stage_type", "schedule"),
    [(QinZhang(), "dirk", None), (QinZhang(), "dirk", Revolve(3, 2)), (GaussLegendre(2), "deriv", None)],
)
def test_a_runge_kutta_stepper_has_the_optimum_of_its_script(tape, tableau, stage_type, schedule):
    if schedule:
        tape.enable_checkpointing(schedule)
    control = Control(q := Function(FunctionSpace(UnitIntervalMesh(2100), "CG", 1)))
    result = solve_quietly(ReducedFunctional(stepped_by_irksome(q, tableau, stage_type), control))
    assert result.converged
    assert result.history[0]["dofs"] < result.dofs
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        below, at, above = (
            stepped_by_irksome(Function(q.function_space()).assign(each * result.control), tableau, stage_type)
            for each in (0.9, 1.0, 1.1)
        )
    assert result.objective == pytest.approx(at, rel=1e-7)
    assert abs(above - below) < 1e-3 * (above - at)


def test_the_fields_of_a_mixed_function_may_be_written_one_by_one(tape):
    V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    q, w = Function(V).assign(0.5), Function(V * V)
    control = Control(q)
    w.subfunctions[0].project(2 * q)
    w.subfunctions[1].project(q + 1)
    result = solve_quietly(ReducedFunctional(assemble(((w[0] - 1) ** 2 + (w[1] - 4) ** 2) * dx), control))
    assert result.converged
    assert result.control.dat.data_ro == pytest.approx(1.0)


class WeightedMass(AuxiliaryOperatorPC):
    seen = ()

    def form(self, pc, test, trial):
        viscosity = self.get_appctx(pc)["viscosity"]
        WeightedMass.seen += (viscosity,)
        return -test * trial / viscosity * dx, None


def test_a_large_system_keeps_its_preconditioner_which_sees_the_present_coefficients(tape, monkeypatch):
    mesh = UnitSquareMesh(3, 3)
    W, q = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), Function(FunctionSpace(mesh, "CG", 1))
    control, w, (v, s), (x, y) = Control(q), Function(W), TestFunctions(W), SpatialCoordinate(mesh)
    (u, p), viscosity = split(w), exp(q)
    parameters = {
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
        "fieldsplit_1": {"pc_type": "python", "pc_python_type": f"{__name__}.WeightedMass", "aux_pc_type": "lu"},
    }
    residual = (viscosity * inner(grad(u), grad(v)) - p * div(v) - s * div(u) - 30 * y * v[0]) * dx
    walls = DirichletBC(W.sub(0), 0, (1, 3, 4))
    problem = NonlinearVariationalProblem(residual, w, walls)
    NonlinearVariationalSolver(problem, solver_parameters=parameters, appctx={"viscosity": viscosity}).solve()
    functional = ReducedFunctional(assemble(((u[0] - x * y / 2) ** 2 + 1e-3 * q**2) * dx), control)
    factored = solve_quietly(functional)
    monkeypatch.setattr(outlines, "is_worth_factoring", lambda space: False)
    result = solve_quietly(functional)
    assert result.converged
    assert result.objective == pytest.approx(factored.objective, rel=1e-7)
    assert not result._record["notes"]
    assert np.ptp(WeightedMass.seen[-1].ufl_operands[0].dat.data_ro) > 0


@pytest.mark.two_ranks
@pytest.mark.parametrize("error", [2e-5, None])
def test_a_function_that_returns_a_tape_is_adapted(error):
    method = tr.Adaptive(error=error, space_tolerance=None if error else 0.15)
    result = solve_quietly(record, UnitSquareMesh(6, 6), method=method)
    truth = solve_quietly(poisson, MeshHierarchy(UnitSquareMesh(12, 12), 4)).objective
    assert result.converged
    assert result.dofs > 49
    assert 0.5 < result.error_estimate / abs(result.objective - truth) < 3


def test_a_bare_tape_cannot_be_adapted(tape):
    with pytest.raises(tr.ProblemError, match="function of the mesh that returns it"):
        solve_quietly(record(UnitSquareMesh(6, 6)), method="adaptive")
