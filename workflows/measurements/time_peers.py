"""Any time-dependent example as an expert would give it to SciPy, ROL or TAO: our scheme, on the stock tape."""

from collections.abc import Callable
from math import sqrt
from typing import Any, cast

import firedrake as fd
import numpy as np
import pyadjoint
import ufl

import pde_tr as tr
from pde_tr.equations.in_time.controls import TimeBlock
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.optimize.space import lumped
from pde_tr.optimize.vectors import Dual, Primal
from pde_tr.problem.expressions import time_derivatives
from pde_tr.problem.statement import as_list

from . import peers

GAMMA = 1 - 1 / sqrt(2)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "snes_rtol": 1e-6}
PIVOTING = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": 100}
LAGGED = {"snes_rtol": 1e-8, "snes_lag_jacobian": 40, "snes_lag_jacobian_persists": None}
NO_BOUND = 1e20


def integrate(stated: Any, controls: list[Any], forward: dict[str, Any] = LAGGED) -> Any:
    """The objective by the default scheme, with one solver for all stages. There is a control for each time node."""
    state, control, step = stated.state, stated.control.function, stated.time.end / (len(controls) - 1)
    known, old = (fd.Function(state.function_space()) for _ in range(2))
    t = fd.Function(fd.FunctionSpace(state.function_space()[0].mesh(), "R", 0))  # the tape does not record a Constant
    rate = {state: (state - known) / fd.Constant(GAMMA * step)}
    rates = {each: ufl.replace(each.ufl_operands[0], rate) for each in time_derivatives(stated.residual)}
    residual, running, *final = (
        ufl.replace(form, {stated.time.t: t})
        for form in (ufl.replace(stated.residual, rates), stated.objective, *as_list(stated.final_objective))
    )
    parameters = LU | (PIVOTING if stated.solver_options else {})
    problem = fd.NonlinearVariationalProblem(residual, state, stated.bcs)
    solver = fd.NonlinearVariationalSolver(
        problem, solver_parameters=parameters | forward, **(stated.solver_options or {})
    )
    with pyadjoint.stop_annotating():
        for field, initial in zip(state.subfunctions, as_list(stated.time.initial), strict=True):
            field.interpolate(ufl.as_ufl(0.0 if initial is None else initial))
    adjoint = {"adj_kwargs": {"solver_parameters": parameters}} if pyadjoint.annotate_tape() else {}  # it may not lag
    value = 0.0
    for index in range(len(controls) - 1):
        old.assign(state)
        for share, weight in ((GAMMA, 1 - GAMMA), (1.0, GAMMA)):
            known.assign(old if share < 1 else old + (1 - GAMMA) / GAMMA * (state - old))
            control.assign((1 - share) * controls[index] + share * controls[index + 1])
            t.assign((index + share) * step)
            solver.solve(**adjoint)
            value += step * weight * fd.assemble(running)
    return value + sum(map(fd.assemble, final))


class Layout:
    """Between our unknowns, and all the entries of a `Function` for each time node."""

    def __init__(self, stated: Any) -> None:
        self.controls = objective_of(stated, Context()).controls
        self.block, box = cast(TimeBlock, self.controls.blocks[0]), self.controls.box
        mass = self.block.mass
        self.is_unknown = self.filled(mass.diagonal) > 0
        self.lumped = np.where(self.is_unknown, self.filled(lumped(self.controls.comm, mass.diagonal, mass.apply)), 1.0)
        self.start = self.filled(self.controls.start.array)
        self.bounds = [self.filled(np.clip(side, -NO_BOUND, NO_BOUND)) for side in (box.lower, box.upper)]

    def filled(self, unknowns: Any) -> Any:
        return self.block.spatial.filled(unknowns.reshape(self.block.shape), background=False).reshape(-1)

    def functions(self, entries: Any) -> list[Any]:
        functions = [fd.Function(self.block.space) for _ in self.block.times]
        peers.fill(functions, entries)
        return functions

    def criticality(self, point: Any, derivative: Any) -> float:
        comm = self.controls.comm
        point = self.controls.snap(Primal(point[self.is_unknown], comm))
        return float(self.controls.space.criticality(point, Dual(derivative[self.is_unknown], comm)))


def recorded(stated: Any, controls: list[Any], riesz_map: Any, factors: list[Any] | None = None) -> Any:
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape() as tape:
        pyadjoint.continue_annotation()
        handles = [pyadjoint.Control(each, riesz_map=riesz_map) for each in controls]
        scaled = [_product(*pair) for pair in zip(factors, controls, strict=True)] if factors else controls
        return pyadjoint.ReducedFunctional(integrate(stated, scaled), handles, tape=tape)


def _product(factor: Any, control: Any) -> Any:
    space = control.function_space()
    if space.ufl_element().family() == "Real":
        return fd.Function(space).assign(float(factor) * control)
    return fd.assemble(fd.interpolate(ufl.elem_mult(factor, control), space))


def peer_seconds(name: str, state: Callable[[], Any], rtol: float, limit: float) -> float:
    """The peers work in variables scaled by the lumped mass, so that their Euclidean metric is the right one."""
    layout = Layout(state())
    scale = np.sqrt(layout.lumped)

    def optimise() -> None:
        if name == "SciPy":  # it can scale outside the tape
            functional = recorded(state(), layout.functions(layout.start), "l2")
        else:
            functional = recorded(state(), layout.functions(layout.start * scale), "l2", layout.functions(1 / scale))
            referee.criticality = lambda point, derivative: layout.criticality(point / scale, derivative * scale)
        with pyadjoint.set_working_tape(functional.tape):
            if name == "SciPy":
                return peers.scipy_lbfgsb(functional, referee, layout.lumped, layout.bounds)
            bounds = list(zip(*(layout.functions(side * scale) for side in layout.bounds), strict=True))
            return (
                peers.rol(functional, referee, bounds, "l2")
                if name == "ROL"
                else peers.tao(functional, referee, bounds)
            )

    referee = peers.Referee(layout.criticality, rtol, limit)
    return referee.time(optimise)


def own_tape_seconds(state: Callable[[], Any], rtol: float) -> float:
    """`minimize` on the tape that SciPy gets. The peers' referee says when it has reached their target."""
    layout, stated = Layout(state()), state()
    space, mesh = layout.block.space, layout.block.mesh
    mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))

    def optimise() -> None:
        # A trace of the other entries makes a boundary's inner product definite.
        riesz_map = fd.RieszMap(mass * (stated.control.measure or fd.dx)(domain=mesh) + 1e-6 * mass * fd.dx(mesh))
        functional = peers.watched(recorded(stated, layout.functions(layout.start), riesz_map), referee)
        bounds = list(zip(*map(layout.functions, layout.bounds), strict=True))
        tr.minimize(functional, bounds=bounds, rtol=rtol / 2, verbose=False)

    referee = peers.Referee(layout.criticality, rtol)
    return referee.time(optimise)
