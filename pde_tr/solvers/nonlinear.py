"""Newton's method for the state. Its tests compare corrections with the state, so they are free of all units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite
from typing import Protocol

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.errors import SolveError
from pde_tr.optimize.vectors import Array, length, total
from pde_tr.precision import BACKWARD_ERROR
from pde_tr.problem.types import Comm
from pde_tr.safeguards import LOOSEST_SOLVE, MOST_ITERATIONS
from pde_tr.solvers.linear import Accuracy, or_unlimited, share_of_correction

MOST_DAMPINGS = 14  # [tuned] a shorter step of the optimiser is cheaper than going on
KEEP_JACOBIAN = 0.02  # [tuned] while each step cuts the residual by this factor
# [tuned] solves in a row that go by an earlier one's contraction, which grows as the Jacobian ages
UNCHECKED_SOLVES = 4
# [tuned] A state that is this many times its variation, as in kelvin, may cost the tolerance that factor. A far larger offset
# shows in so small a first correction.
OFFSET, SMALL = 300.0, 1e-6
# [tuned] a field that each step changes by this share may vanish, and then no new Jacobian would settle it
ALL_NOISE = 0.1


class Equation(Protocol):
    comm: Comm

    def residual(self, state: Array) -> Array: ...

    def refresh(self) -> None:
        """Take the Jacobian at the state of the last residual."""

    def solve(self, rhs: Array, accuracy: Accuracy) -> Array: ...


@dataclass
class Contraction:
    """What an iteration left of the error in the solves before, with the same Jacobian. It spares a last residual."""

    rate: float = 1.0
    uses: int = 0

    def recall(self) -> float:
        self.uses += 1
        return self.rate if self.uses <= UNCHECKED_SOLVES else 1.0


@np.errstate(over="ignore", invalid="ignore")  # a diverging iteration is reported as that
def newton(
    equation: Equation,
    state: Array,
    layout: Field,
    tolerance: float,
    fresh: bool = False,
    keep: float = KEEP_JACOBIAN,
    origin: Array | None = None,
    known: Contraction | None = None,
) -> Array:
    """Solve to a relative `tolerance` in each field. Unless `fresh`, the Jacobian at hand is from a nearby point.

    A small change from the `origin`, which is the first `state` unless that is a forecast, is resolved further.
    """
    comm = layout.comm
    residual = equation.residual(state)
    defect = length(comm, residual)
    if not isfinite(defect):
        raise SolveError("the residual is not finite at the solver's first guess")
    scales = layout.lengths(state)
    least = 1e-4 * scales + 1e-150  # a state that tends to zero is measured against the guess
    first_forcing = min(max(1e-4, share_of_correction(tolerance) / 10), LOOSEST_SOLVE)
    goal, last_size, last_length, contraction, was_fresh = tolerance, inf, inf, 0.0, False
    for iteration in range(MOST_ITERATIONS):
        if defect == 0:
            return state
        if fresh or (contraction > keep and last_size > BACKWARD_ERROR):
            equation.refresh()
            fresh = True
        scales = layout.lengths(state) if iteration else scales
        forcing = (
            min(LOOSEST_SOLVE, last_size / 10)
            if iteration
            else first_forcing
            if np.count_nonzero(scales)
            else LOOSEST_SOLVE
        )
        accuracy = Accuracy(forcing, floor=(goal if iteration else 1e-15) * scales, scale=or_unlimited(scales))
        step = equation.solve(-residual, accuracy)
        ahead = state + step
        measure = partial(_relative_size, layout, np.maximum(layout.lengths(ahead), least))
        size = measure(step)
        if iteration == 0:
            change = size if origin is None else measure(ahead - origin)
            # Less than this step, so that an old Jacobian must show that it still contracts.
            goal = min(tolerance, share_of_correction(tolerance) * change, size / 2)
            if size < SMALL:  # either a small correction, or a state that is nearly all offset
                variation = _relative_size(layout, np.maximum(scales, least), _centred(layout, state))
                goal = min(goal, OFFSET * tolerance * max(size, variation))
            goal = max(goal, 1e-15)
        # What this step leaves, if the iteration goes on as fast as it has.
        rate = max(contraction, size / last_size, forcing) if last_size < inf else 1.0
        if known and not iteration:
            rate = max(known.recall(), forcing)
        if size <= goal or (size < 1e-3 and size * rate * 10 <= goal):
            return ahead
        attempt, step_length = (equation, layout, state, step, size, accuracy), length(comm, step)
        # A step with an old Jacobian may have left as much as it removed.
        has_stagnated = size > last_size / 2 and ((fresh and was_fresh) or last_size <= BACKWARD_ERROR)
        if (has_stagnated or (iteration and size > ALL_NOISE)) and _is_round_off(*attempt):
            return state
        found = _line_search(equation, state, step, defect, measure, size, MOST_DAMPINGS if fresh else 0)
        if found is None:
            if fresh and _is_round_off(*attempt):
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
        if known:
            known.rate, known.uses = max(contraction, known.rate / 3), 0
        if size < 1e-3 and size * max(contraction, 0.0 if fresh else size / last_size, forcing) * 10 <= goal:
            return state
        last_size, last_length, was_fresh, fresh = size, step_length, fresh, False
    raise SolveError(f"Newton's method did not converge in {MOST_ITERATIONS} iterations; its residual is {defect:.2e}")


def _centred(layout: Field, state: Array) -> Array:
    sums = total(layout.comm, np.array([[state[part].sum(), state[part].size] for part in layout.components]))
    centred = state.copy()
    for part, (summed, size) in zip(layout.components, sums, strict=True):
        centred[part] -= summed / size
    return centred


def _relative_size(layout: Field, sizes: Array, step: Array) -> float:
    shares = layout.lengths(step) / sizes
    return float(shares[shares.argmax()])  # a third of the time of `max`, for so few


def _is_round_off(
    equation: Equation, layout: Field, state: Array, step: Array, size: float, accuracy: Accuracy
) -> bool:
    """A field that is tiny beside the others may vanish, or have small units. Only round-off changes with the last bits."""
    if size < 1e-8:
        return True
    if not length(layout.comm, step) < 1e-11 * length(layout.comm, state):
        return False
    shaken = state * (1 + 1e-15 * np.random.default_rng(0).uniform(-1, 1, state.size))
    noise = layout.lengths(equation.solve(-equation.residual(shaken), accuracy) - step)
    return bool((layout.lengths(step) <= np.maximum(30 * noise, 1e-8 * layout.lengths(state))).all())


def _line_search(
    equation: Equation,
    state: Array,
    step: Array,
    defect: float,
    measure: Callable[[Array], float],
    size: float,
    halvings: int,
) -> tuple[Array, Array] | None:
    comm, damping = equation.comm, 1.0
    for _ in range(halvings + 1):
        trial = state + damping * step
        residual = equation.residual(trial)
        growth = length(comm, residual) / defect
        if growth < 1 - damping / 100 or (size < 1e-7 and isfinite(growth)):
            return trial, residual
        # The residual's norm depends on how the equations are scaled. Deuflhard's test does not.
        if halvings and growth < 1e8:
            again = equation.solve(-residual, Accuracy(LOOSEST_SOLVE))
            if min(length(comm, again) / length(comm, step), measure(again) / size) < 1 - damping / 4:
                return trial, residual
        damping *= 0.5 if growth < 1e3 else 0.1
    return None
