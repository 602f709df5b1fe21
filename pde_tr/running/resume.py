"""A run as a save, and a save as a run again. Each method says what it must remember."""

from dataclasses import replace
from math import isclose
from typing import Any

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.methods.start import guess_from, point_from
from pde_tr.results.saves import Save
from pde_tr.trust_region.loop import State
from pde_tr.trust_region.vectors import total

LOOP = ("tolerance", "radius", "value_scale", "iteration", "idle", "best_criticality", "failure", "report")
SAME = 1e-7  # of the objective: states are solved to 1e-9 or better


def identity_of(model: Any) -> dict[str, Any]:
    """What shows, before any solve, that the finest level is another problem's. Sums keep six digits, on any ranks."""
    controls, box = model.controls, model.controls.box

    def summary(bound: Any) -> str:
        finite = bound[np.isfinite(bound)]
        size, mass, sign = total(controls.comm, np.array([finite.size, np.abs(finite).sum(), np.sign(finite).sum()]))
        return f"{np.copysign(mass, sign) / size:.6g} on average, at {size:.0f} unknowns" if size else "open"

    return {
        "dofs": model.dofs,
        "steps": model.steps,
        "the number of control unknowns": [int(total(controls.comm, block.size)) for block in controls.blocks],
        "the lower bound": summary(box.lower),
        "the upper bound": summary(box.upper),
        "the constraints' penalty and tolerance": [
            [each.stated.penalty, each.stated.tolerance] for each in model.limits
        ],
    }


def save_of(method: Any, state: State) -> Save:
    here, model = method.full_solution(state), method.model
    fields = {f"control_{index}": each for index, each in enumerate(model.controls.to_user(here.point))}
    if not model.steps and (found := here.user_state()) is not None:
        fields["state"] = found  # it picks the branch, where the equation has several
    record = {
        "loop": {name: getattr(state, name) for name in LOOP},
        "method": method.memory_of_run(state),
        "values": _values(here),
        "value_error": state.value_error,
        "control_norm": model.controls.space.norm(here.point),
    }
    return Save(record, fields | method.fields_of_run(), model.mesh)


def _values(here: Any) -> list[float]:
    return [float(each) for each in (here.value, *here.terms)]


def resumed(method: Any, save: Save, folder: Any) -> tuple[Any, State]:
    method = method.returned_to(save)
    model, loop = method.model, save.record["loop"]
    point = model.controls.snap(point_from(model, save.numbered("control"), "the saved control"))
    here = method.solve_on(model, point, guess_from(model, save.fields.get("state")))
    # Where fields do not carry over exactly, as on a cell's own edges, a change of the values shows nothing.
    if isclose(model.controls.space.norm(point), save.record["control_norm"], rel_tol=1e-11):
        slack = max(loop["value_scale"], abs(here.value)) * (1e-2 * SAME + 100 * save.record.get("value_error", 0.0))
        _check_values(save.record["values"], _values(here), slack, folder)
    return method, replace(method.state_at(here, save), **{name: loop[name] for name in LOOP})


def _check_values(old: list[float], new: list[float], slack: float, folder: Any) -> None:
    names = ["the objective", *(f"its term {index}" for index in range(len(new)))]
    for name, before, now in zip(names, old, new, strict=False):
        if abs(before - now) > SAME * abs(before) + slack or len(old) != len(new):
            raise ProblemError(
                f"{folder} holds the run of another problem: at the saved control, {name} was {before:.9g} and is "
                f"{now:.9g}. Choose another folder, and go on from this one with start=; or delete it."
            )
