"""Time and memory of one gradient and one Hessian action on `radiation`, as the steps grow, with and without a budget."""

import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .timing import example, in_own_process, peak_so_far, timed


def measure(steps: Sequence[int], megabytes: float) -> dict[str, Any]:
    rows = []
    for budget in (4000, 20 * megabytes, megabytes):
        for count in steps:
            kept, seconds, growth = in_own_process(__name__, count, budget)
            rows.append([count, budget, kept, seconds, 1e3 * seconds / count, growth])
    return {
        "title": "Time and memory as the steps grow",
        "sections": [
            {
                "text": "A value, a gradient and a Hessian action on level 1 (1,089 unknowns), each in a process of its own.",
                "columns": ["steps", "budget, MB", "kept", "seconds", "ms a step", "growth of peak memory, MB"],
                "rows": rows,
            }
        ],
    }


def _work(steps: int, megabytes: float) -> tuple[str, float, float]:
    from pde_tr.fem.context import Context
    from pde_tr.levels.levels import objective_of
    from pde_tr.levels.meshes import refine

    mesh = refine(example("radiation")[0](), 1)

    def build(count: int) -> Any:
        problem = example("radiation", steps=count)[1](mesh)
        return objective_of(
            replace(problem, time=replace(problem.time, memory=f"{megabytes} MB")), Context(accuracy=1e-10)
        ).experiments[0]

    def differentiate(model: Any) -> None:
        start = model.controls.start
        model.evaluate(start).hessian(start.like(start.array + 1))

    differentiate(build(2))  # loads the kernels
    before, model = peak_so_far(), build(steps)
    seconds = timed(lambda: differentiate(model))
    checkpoints, factors = model.budget.checkpoints, len(model.stepper.solver.kept)
    return (
        f"{checkpoints} checkpoints" if checkpoints else f"states, {factors} factors",
        seconds,
        peak_so_far() - before,
    )


if __name__ == "__main__":
    print(json.dumps(_work(int(sys.argv[1]), float(sys.argv[2]))))
