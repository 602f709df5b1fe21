"""Any steady example as an expert would give it to SciPy, ROL or TAO: on the stock tape, or on `reduced_functional`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.petsc import PETSc

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.optimize.space import lumped
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.statement import as_list, controls_of

from . import peers


class SharedHypre:
    """One set-up of hypre for all the state and adjoint solves of a run."""

    cycle: Any = None

    def setUp(self, pc: Any) -> None:
        if SharedHypre.cycle is None:
            SharedHypre.cycle = PETSc.PC().create(pc.comm)
            SharedHypre.cycle.setOperators(pc.getOperators()[1].copy())
            SharedHypre.cycle.setType("hypre")

    def apply(self, pc: Any, source: Any, target: Any) -> None:
        SharedHypre.cycle.apply(source, target)


def stock_functional(stated: Any) -> Any:
    """Tuned: one hypre set-up, a cached Riesz map, and Newton's method started from the last state."""
    SharedHypre.cycle = None
    functions = [each.function for each in controls_of(stated)]
    are_numbers = is_number_space(functions[0].function_space())
    krylov = "gmres" if are_numbers else "cg"  # one of those examples is not symmetric
    parameters = {"ksp_type": krylov, "pc_type": "python", "pc_python_type": f"{__name__}.SharedHypre"}
    forward = {**parameters, "snes_rtol": 1e-7, "snes_atol": 1e-11, "snes_stol": 1e-7, "ksp_rtol": 1e-4}
    mass_solver = {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-6}
    space = functions[0].function_space()
    riesz = "L2" if are_numbers else fd.RieszMap(space, "L2", solver_parameters=mass_solver, constant_jacobian=True)
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        controls, guess = [pyadjoint.Control(each, riesz_map=riesz) for each in functions], stated.state.block_variable
        equation = fd.NonlinearVariationalProblem(stated.residual, stated.state, stated.bcs)
        adjoint = {"solver_parameters": {**parameters, "ksp_rtol": 1e-8}}
        fd.NonlinearVariationalSolver(equation, solver_parameters=forward).solve(adj_kwargs=adjoint)
        value = sum(map(_assembled, as_list(stated.objective)))

    def keep_state(*_: Any) -> None:
        guess.checkpoint = stated.state.block_variable.saved_output.copy(deepcopy=True)

    return pyadjoint.ReducedFunctional(
        value, controls if are_numbers else controls[0], tape=tape, eval_cb_post=keep_state
    )


def _assembled(term: Any) -> Any:
    if not isinstance(term, tr.Observation):
        return fd.assemble(term)
    points = fd.VertexOnlyMesh(term.expression.function_space().mesh(), term.points)
    space, data = fd.FunctionSpace(points, "DG", 0), fd.Function(fd.FunctionSpace(points.input_ordering, "DG", 0))
    data.dat.data_wo[:] = term.data
    with pyadjoint.stop_annotating():
        data = fd.Function(space).interpolate(data)
    return fd.assemble(term.weight / 2 * (fd.assemble(fd.interpolate(term.expression, space)) - data) ** 2 * fd.dx)


def peer_seconds(
    name: str, state: Callable[[], Any], rtol: float, limit: float, record: Callable[[Any], Any] = stock_functional
) -> float:
    """Infinite if the peer has not reached the criticality by the limit."""
    controls = objective_of(state(), Context()).controls
    space, box, first = controls.space, controls.box, controls_of(state())[0]
    masses = np.concatenate([lumped(space.comm, mass.diagonal, mass.apply) for mass in space.metrics])
    is_bounded = first.lower is not None

    def criticality(point: Any, derivative: Any) -> float:
        return float(space.criticality(controls.snap(Primal(point, space.comm)), Dual(derivative, space.comm)))

    def optimise() -> None:
        functional = record(state())
        bounds = (float(fd.Constant(first.lower)), 1e20) if is_bounded else None
        with pyadjoint.set_working_tape(functional.tape):
            if name == "SciPy":
                peers.scipy_lbfgsb(functional, referee, masses, (box.lower, box.upper) if is_bounded else None)
            else:
                {"ROL": peers.rol, "TAO": peers.tao}[name](functional, referee, bounds)

    referee = peers.Referee(criticality, rtol, limit)
    return referee.time(optimise)
