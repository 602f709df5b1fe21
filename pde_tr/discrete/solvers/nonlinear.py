"""Newton's method for the state. Its tests compare corrections with the state, so they are free of all units."""

from collections.abc import Callable
from math import inf, isfinite, sqrt
from typing import Any, Protocol

import numpy as np

from pde_tr.discrete.internals.storage import Field
from pde_tr.discrete.solvers.linear import Accuracy, share_of_correction
from pde_tr.errors import SolveError
from pde_tr.trust_region.vectors import Array, length, total

MAX_ITERATIONS, MAX_HALVINGS = 60, 14
KEEP_JACOBIAN = 0.02  # while each step cuts the residual by this factor
LOOSEST_SOLVE = 0.01
NEAR_ROUND_OFF = 1e-13  # after so small a step, a new Jacobian would not help


class Equation(Protocol):
    comm: Any

    def residual(self, state: Array) -> Array: ...

    def refresh(self) -> None:
        """Take the Jacobian at the state of the last residual."""

    def solve(self, rhs: Array, accuracy: Accuracy) -> Array: ...


@np.errstate(over="ignore", invalid="ignore")  # a diverging iteration is reported as that
def newton(
    equation: Equation, state: Array, layout: Field, tolerance: float, fresh: bool = False, keep: float = KEEP_JACOBIAN
) -> Array:
    """Solve to a relative `tolerance` in each field. Unless `fresh`, the Jacobian at hand is from a nearby point."""
    comm = layout.comm
    residual = equation.residual(state)
    defect = length(comm, residual)
    if not isfinite(defect):
        raise SolveError("the residual is not finite at the solver's first guess")
    measure = _relative_size(layout, state)
    goal, last_size, last_length, contraction = tolerance, inf, inf, 0.0
    for iteration in range(MAX_ITERATIONS):
        if defect == 0:
            return state
        if fresh or (contraction > keep and last_size > NEAR_ROUND_OFF):
            equation.refresh()
            fresh = True
        scale = length(comm, state)
        forcing = min(LOOSEST_SOLVE, last_size / 10) if iteration else 1e-4 if scale else LOOSEST_SOLVE
        step = equation.solve(
            -residual, Accuracy(forcing, floor=(goal if iteration else 1e-15) * scale, scale=scale or inf)
        )
        size, step_length = measure(step, state + step), length(comm, step)
        if iteration == 0:
            goal = max(min(tolerance, share_of_correction(tolerance) * size), 1e-15)
        # What this step leaves, if the iteration goes on as fast as it has.
        rate = max(contraction, step_length / last_length, forcing) if iteration and last_length < inf else 1.0
        if size <= goal or (size < 1e-3 and size * rate * 10 <= goal):
            return state + step
        is_tiny = size < 1e-8 or step_length < 1e-11 * scale
        if is_tiny and size > last_size / 2 and (fresh or last_size <= NEAR_ROUND_OFF):
            return state  # round-off
        found = _line_search(equation, state, step, defect, halvings=MAX_HALVINGS if fresh else 0, small=size < 1e-7)
        if found is None:
            if fresh and is_tiny:  # a field that vanishes is all round-off
                return state
            if fresh:
                raise SolveError(
                    f"Newton's line search failed in iteration {iteration + 1}, at the residual {defect:.2e}"
                )
            equation.residual(state)
            fresh = True
            continue
        state, residual = found
        before, defect = defect, length(comm, residual)
        contraction = max(defect / before, step_length / last_length if not fresh else 0.0)
        if size < 1e-3 and size * max(contraction, forcing) * 10 <= goal:
            return state
        last_size, last_length, fresh = size, step_length, False
    raise SolveError(f"Newton's method did not converge in {MAX_ITERATIONS} iterations; its residual is {defect:.2e}")


def _relative_size(layout: Field, guess: Array) -> Callable[[Array, Array], float]:
    def squares(values: Array) -> Array:
        return total(layout.comm, np.array([values[part] @ values[part] for part in layout.parts]))

    # A state that tends to zero is measured against the guess.
    least = 1e-8 * squares(guess) + 1e-300

    def measure(step: Array, state: Array) -> float:
        return sqrt((squares(step) / np.maximum(squares(state), least)).max())

    return measure


def _line_search(
    equation: Equation, state: Array, step: Array, defect: float, halvings: int, small: bool
) -> tuple[Array, Array] | None:
    comm, damping = equation.comm, 1.0
    for _ in range(halvings + 1):
        trial = state + damping * step
        residual = equation.residual(trial)
        growth = length(comm, residual) / defect
        if growth < 1 - damping / 100 or (small and isfinite(growth)):
            return trial, residual
        # The residual's norm depends on how the equations are scaled. Deuflhard's test does not.
        if halvings and growth < 1e8:
            again = equation.solve(-residual, Accuracy(LOOSEST_SOLVE))
            if length(comm, again) < (1 - damping / 4) * length(comm, step):
                return trial, residual
        damping *= 0.5 if growth < 1e3 else 0.1
    return None
