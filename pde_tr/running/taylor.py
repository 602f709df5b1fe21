"""`pde-tr check`: Taylor tests, in plain words."""

from collections.abc import Sequence
from itertools import pairwise
from math import log

import numpy as np

from pde_tr.errors import NoHessian, SolveError
from pde_tr.fem.context import Context, private_tape
from pde_tr.levels.levels import Levels
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.roundoff import inward, magnitudes
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Primal
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.types import Mesh
from pde_tr.shapes.model import ShapeSolution
from pde_tr.strategies.start import Start

STEPS = [0.1 * 0.25**power for power in range(10)]  # [tuned] of each control's size, from curvature down to noise
AGREEMENT = 1e-4  # [tuned] a right derivative's best difference quotient comes at least so close
ADVICE = (
    "Look for a kink at this control (abs, max_value, conditional), for a value that leaves the tape (float(...), "
    ".dat.data, Constant.assign), or for loose solver tolerances."
)


def check_derivatives(problem: object, mesh: Mesh) -> bool:
    levels = Levels(problem, mesh, None, Context(accuracy=1e-13))
    with private_tape(annotate=False):
        model = levels.finest
        space = model.controls.space
        here: Evaluation = Start().solution(model, with_derivative=False)
        lines = [
            f"At the starting control, with {model.dofs} unknowns of the state, the objective is {here.value:.10g}."
        ]
        if model.controls.l1:
            lines.append("The L1 terms are in that value. They have no derivative, so these tests are of the rest.")
        here, direction = here.smooth(), _direction(space, here.point)
        if isinstance(here, ShapeSolution):  # a displacement has the size of the cells that it strains
            shift = here.model.embedded(here.model.part(direction), Primal)
            direction += shift.like((1 / here.strain(shift) - 1) * shift.array)
        slope, action = here.derivative(direction), None
        try:
            action = here.hessian(direction)
        except NoHessian as error:
            lines.append(f"Hessian: not checked, because {error}. Optimisation will use gradients alone.")
        steps, values, changes = [], [], []
        for step in STEPS:
            try:
                there = here.nearby(here.point + step * direction)
                changes.append(there.derivative - here.derivative)
            except SolveError:
                continue
            steps.append(step)
            values.append(there.value - here.value)
        if len(steps) < 3:
            raise SolveError("the state equation cannot be solved near the starting control. Try another start.")
        # Each size is that of the first-order term, or of the whole change where that term happens to vanish.
        errors = [abs(value / step - slope) for value, step in zip(values, steps, strict=True)]
        verdicts = [_verdict("Gradient", steps, errors, max(abs(slope), abs(values[0]) / steps[0]), 2)]
        if action is not None:
            errors = [space.dual_norm(1 / step * change - action) for change, step in zip(changes, steps, strict=True)]
            size = max(
                space.dual_norm(action), space.dual_norm(changes[0]) / steps[0], 1e-6 * space.dual_norm(here.derivative)
            )
            verdicts.append(_verdict("Hessian", steps, errors, size, 3))
    passed = all(right for right, _ in verdicts)
    if space.comm.rank == 0:
        print(lines[0], *(text for _, text in verdicts), *lines[1:], *[ADVICE] * (not passed), sep="\n")
    return passed


def _direction(space: Space, point: Primal) -> Primal:
    """Random, of the controls' own sizes, and towards the farther bound."""
    return inward(
        space,
        point,
        magnitudes(space, point) * np.random.default_rng(space.comm.rank).uniform(0.5, 1.5, point.array.size),
    )


def _verdict(name: str, steps: Sequence[float], errors: Sequence[float], size: float, order: int) -> tuple[bool, str]:
    """`errors` are those of difference quotients, which fall like the step if the derivative is right."""
    if errors[0] <= HALF_DIGITS * size:
        return True, f"{name}: right. The Taylor remainder is round-off, so the expansion is exact in this direction."
    best = min(range(len(errors)), key=errors.__getitem__)
    rates = [log(a / b) / log(s / t) for (s, a), (t, b) in pairwise(zip(steps, errors, strict=True)) if a and b]
    if errors[best] <= AGREEMENT * size:
        seen = order - 1 + float(np.median(rates[: max(best, 1)]))
        return True, f"{name}: right. The Taylor remainder falls with order {seen:.2f}, where {order} is expected."
    seen = order - 1 + rates[-1]
    return False, (
        f"{name}: WRONG. It differs from finite differences by {errors[best] / size:.2%}, and the Taylor remainder "
        f"falls with order {seen:.2f}, where {order} is expected."
    )
