"""IPOPT on the whole discrete system of a steady problem: one field, one control, and bounds on both."""

import os
import subprocess
from collections.abc import Callable
from math import inf
from multiprocessing import Pipe
from pathlib import Path
from time import perf_counter
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.objective.steady import SteadyExperiment

NEAR, FEASIBLE = (
    1e-4,
    1e-6,
)  # it has arrived once its objective is no further above ours. No criticality is asked of it.
OPTIONS = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "tol": 1e-10, "mumps_pivot_order": 0}


def interpreter() -> Path | None:
    """That of `workflows/environment/peers`, if that has been run."""
    path = Path(os.environ.get("PDE_TR_CACHE", ""), "ipopt", "bin", "python")
    return path if path.exists() else None


def _matrix(form: Any, shape: tuple[int, int]) -> Any:
    if ufl.algorithms.expand_derivatives(form).empty():
        return sparse.csr_matrix(shape)
    return sparse.csr_matrix(fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()[::-1], shape=shape)


class System:
    """The unknowns are the state and the control. A Dirichlet value is either given, or the control itself."""

    def __init__(self, stated: Any, goal: float) -> None:
        self.began, self.seconds, self.stated, self.goal = perf_counter(), inf, stated, goal
        self.model = model = SteadyExperiment(stated, Context())
        self.fields, self.block = (stated.state, stated.control.function), model.controls.blocks[0]
        self.size, self.fixed = model.dofs, model.boundary.fixed
        self.columns = np.append(np.arange(self.size), self.size + np.flatnonzero(self.block.unknown))
        self.free = np.setdiff1d(np.arange(self.size), self.fixed)
        self.multiplier = fd.Function(stated.state.function_space())
        self.weight = fd.Constant(1.0)
        self.lagrangian = self.weight * stated.objective + fd.action(stated.residual, self.multiplier)
        both = sparse.hstack([sparse.identity(self.size), -sparse.identity(self.size)], format="csr")
        self.ties = both[self.fixed if model.boundary.controlled else []][:, self.columns]
        self.patterns: dict[str, Any] = {}
        self.feasible: list[tuple[float, float]] = []
        """The seconds and the objective of each such iterate."""

    def statement(self) -> tuple[Any, ...]:
        model, (limit,) = self.model, self.model.limits
        lower, upper, box = limit.lower[0].copy(), limit.upper[0].copy(), model.controls.box
        if not model.boundary.controlled:
            lower[self.fixed] = upper[self.fixed] = model.equation.given_values
        start = np.append(model.first_guess, model.controls.start.array)
        self._load(start)
        options = OPTIONS | {"obj_scaling_factor": float(self.size)}  # which makes its multipliers densities
        return start, np.append(lower, box.lower), np.append(upper, box.upper), len(self.constraints(start)), options

    def _load(self, point: Any) -> None:
        self.fields[0].dat.data_wo[:], self.fields[1].dat.data_wo[:] = (
            point[: self.size],
            self.block.filled(point[self.size :]),
        )

    def objective(self, point: Any) -> float:
        self._load(point)
        return float(fd.assemble(self.stated.objective))

    def gradient(self, point: Any) -> Any:
        self._load(point)
        parts = [fd.assemble(fd.derivative(self.stated.objective, each)).dat.data_ro for each in self.fields]
        return np.concatenate(parts)[self.columns]

    def constraints(self, point: Any) -> Any:
        self._load(point)
        return np.append(fd.assemble(self.stated.residual).dat.data_ro[self.free], self.ties @ point)

    def _derivative(self, form: Any) -> Any:
        blocks = [_matrix(fd.derivative(form, each), (self.size, self.size)) for each in self.fields]
        return sparse.hstack(blocks, format="csr")[:, self.columns]

    def _jacobian(self) -> Any:
        return sparse.vstack([self._derivative(self.stated.residual)[self.free], self.ties], format="csr")

    def _hessian(self) -> Any:
        rows = [self._derivative(fd.derivative(self.lagrangian, each)) for each in self.fields]
        return sparse.tril(sparse.vstack(rows, format="csr")[self.columns], format="csr")

    def _structure(self, name: str, matrix: Any) -> Any:
        entries = matrix.tocoo()
        return self.patterns.setdefault(name, (entries.row, entries.col))

    def jacobianstructure(self) -> Any:
        return self.patterns.get("jacobian") or self._structure("jacobian", self._jacobian())

    def hessianstructure(self) -> Any:
        return self.patterns.get("hessian") or self._structure("hessian", self._hessian())

    def jacobian(self, point: Any) -> Any:
        self._load(point)
        return np.asarray(self._jacobian()[self.patterns["jacobian"]]).ravel()

    def hessian(self, point: Any, multipliers: Any, weight: float) -> Any:
        self._load(point)
        self.weight.assign(weight)
        self.multiplier.dat.data_wo[self.free] = multipliers[: len(self.free)]
        return np.asarray(self._hessian()[self.patterns["hessian"]]).ravel()

    def intermediate(self, mode: int, iteration: int, objective: float, infeasibility: float, *_: Any) -> bool:
        print(f"  {iteration}: {objective:.8g}, infeasible by {infeasibility:.1e}", flush=True)
        if infeasibility <= FEASIBLE:
            self.feasible.append((perf_counter() - self.began, objective))
        self.seconds = self.reached(self.goal)
        return self.seconds == inf

    def reached(self, goal: float) -> float:
        return min((seconds for seconds, value in self.feasible if value - goal <= NEAR * abs(goal)), default=inf)


def ipopt_seconds(state: Callable[[], tr.Problem], goal: float, limit: float) -> float:
    """Infinite if it has not reached the objective `goal` by the limit. The start of its process is not counted."""
    ours, theirs = Pipe()
    command = [str(interpreter()), "-I", str(Path(__file__).with_name("ipopt_process.py")), str(theirs.fileno())]
    with subprocess.Popen(command, pass_fds=[theirs.fileno()]) as process:
        theirs.close()
        ours.poll(None)
        system = System(state(), goal)
        try:
            while system.seconds == inf and ours.poll(max(system.began + limit - perf_counter(), 0.0)):
                name, arguments = ours.recv()
                ours.send(getattr(system, name)(*arguments))
        except EOFError:  # it has converged above our objective, which gains from the violation that we allow
            return system.reached(system.feasible[-1][1]) if system.feasible else inf
        process.kill()
    return system.seconds
