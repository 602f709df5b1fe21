"""Optimality criteria, the method of moving asymptotes and IPOPT, for a density between 0 and 1 with a given volume.

They get pde_tr's own values and derivatives on the finest mesh, which cost less than the stock tape's. So what is
compared is the methods.
"""

import subprocess
from collections.abc import Callable
from functools import partial
from multiprocessing import Pipe
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pde_tr.fem.context import Context
from pde_tr.levels.levels import Levels
from pde_tr.optimize.vectors import Array

from .ipopt_peer import interpreter
from .peers import Reached

SOLVES, FEASIBLE = 1e-6, 1e-6  # the relative errors of a solve and of the volume
STEADY, WINDOW = 2e-4, 10  # a peer has come to rest when so many evaluations change its objective by less


class Density:
    """The objective as a share of the start's, with a record of each feasible point."""

    def __init__(self, problem: Any, hierarchy: Any, most: int, limit: float) -> None:
        """A peer gets at `most` so many evaluations, and IPOPT `limit` seconds."""
        self.began, self.most, self.limit, self.evaluations = perf_counter(), most, limit, 0
        self.model = Levels(problem, hierarchy, None, Context(accuracy=SOLVES)).finest
        self.start = self.model.controls.start.array
        self.volumes = self.model.controls.l2.diagonal / self.model.controls.l2.diagonal.sum()
        self.volume, self.unit = self.volumes @ self.start, 0.0
        self.here: Any = None
        self.trace: list[tuple[float, int, float]] = []
        """Seconds, evaluations and objective."""

    def __call__(self, x: Array) -> tuple[float, Array]:
        here = self.here
        if here is None or not np.array_equal(here.point.array, x):
            values = [each[2] for each in self.trace[-WINDOW:]]
            if self.evaluations >= self.most or (len(values) == WINDOW and np.ptp(values) < STEADY * values[-1]):
                raise Reached
            here = self.here = self.model.evaluate(self.model.controls.primal([x]), here and here.guess)
            self.evaluations, self.unit = self.evaluations + 1, self.unit or here.value
            if self.volumes @ x <= self.volume * (1 + FEASIBLE):
                self.trace.append((perf_counter() - self.began, self.evaluations, here.value))
        return here.value / self.unit, here.derivative.array / self.unit

    def at_its_volume(self, design: Callable[[float], Array]) -> Array:
        """From the design for each price of the material."""
        price = brentq(lambda each: self.volumes @ design(np.exp(each)) - self.volume, -40, 40, xtol=1e-9)
        return design(np.exp(price))


def optimality_criteria(density: Density, move: float, damping: float) -> None:
    x = density.start
    while True:
        wanted = np.maximum(x, 1e-6) * np.maximum(-density(x)[1] / density.volumes, 1e-30) ** damping
        low, high = np.maximum(x - move, 0), np.minimum(x + move, 1)
        x = density.at_its_volume(partial(_rescaled, wanted, damping, low, high))


def _rescaled(wanted: Array, damping: float, low: Array, high: Array, price: float) -> Array:
    return np.asarray(np.clip(wanted / price**damping, low, high))


def moving_asymptotes(density: Density, move: float, first: float) -> None:
    """With the parameters of Svanberg's note of 2007, but the volume as the linear function that it is."""
    x, before, reach = density.start, 0 * density.start, np.full(density.start.size, first)
    while True:
        slope = density(x)[1] / density.volumes
        up, down = ((0.001 * np.abs(slope) + np.maximum(sign * slope, 0) + 1e-5) * reach**2 for sign in (1, -1))
        low, high = np.maximum(-np.minimum(0.9 * reach, move), -x), np.minimum(np.minimum(0.9 * reach, move), 1 - x)

        def design(price: float, at: tuple[Array, ...] = (x, up, down, reach, low, high)) -> Array:
            # The price goes into the upper asymptote's term, where its slope is the same.
            x, up, down, reach, low, high = at
            above, below = np.sqrt(up + price * reach**2), np.sqrt(down)
            return np.asarray(x + np.clip(reach * (below - above) / (below + above), low, high))

        step = density.at_its_volume(design) - x
        reach = np.clip(reach * np.select([step * before > 0, step * before < 0], [1.2, 0.7], 1.0), 0.01, 10.0)
        x, before = x + step, step


def ipopt(density: Density, barrier: float, history: int) -> None:
    """With limited-memory Hessians, scaled so that derivatives and multipliers are densities."""
    size = density.start.size
    options = {
        "print_level": 0,
        "sb": "yes",
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": history,
        "mu_strategy": "monotone",
        "mu_init": barrier,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
        "jac_c_constant": "yes",
        # For a diagonal matrix with one dense row.
        "mumps_pivot_order": 6,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_pivtol": 0.0,
    }
    answers: dict[str, Callable[..., Any]] = {
        "statement": lambda: (density.start, np.zeros(size), np.ones(size), 1, options),
        "objective": lambda x: size * density(x)[0],
        "gradient": lambda x: size * density(x)[1],
        "constraints": lambda x: [size * (density.volumes @ x - density.volume)],
        "jacobian": lambda x: size * density.volumes,
        "jacobianstructure": lambda: (np.zeros(size, dtype=int), np.arange(size)),
        "hessianstructure": lambda: (np.zeros(1, dtype=int),) * 2,
        "intermediate": lambda *_: True,
    }
    ours, theirs = Pipe()
    command = [str(interpreter()), "-I", str(Path(__file__).with_name("ipopt_process.py")), str(theirs.fileno())]
    with subprocess.Popen(command, pass_fds=[theirs.fileno()]) as process:
        theirs.close()
        waiting = perf_counter()
        ours.poll(None)
        density.began += perf_counter() - waiting  # the start of its process is not counted
        try:
            while (left := density.began + density.limit - perf_counter()) > 0 and ours.poll(left):
                name, arguments = ours.recv()
                ours.send(answers[name](*arguments))
        except EOFError:
            raise Reached from None
        finally:
            process.kill()


SETTINGS: dict[str, tuple[Callable[..., None], list[tuple[float, float]]]] = {
    "optimality criteria": (optimality_criteria, [(0.2, 0.5), (0.4, 0.5), (0.3, 0.8)]),
    "MMA": (moving_asymptotes, [(0.2, 0.5), (0.5, 0.5), (0.5, 0.2)]),
    "IPOPT": (ipopt, [(0.1, 6), (1e-3, 6), (1e-3, 25)]),
}
