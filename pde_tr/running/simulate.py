"""`simulate`: one forward solve."""

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import firedrake as fd

from pde_tr.errors import SolveError
from pde_tr.fem.context import Context, private_tape
from pde_tr.levels.levels import Levels
from pde_tr.levels.new_mesh import go_to_mesh_of
from pde_tr.strategies.start import point_from


@dataclass(frozen=True)
class Simulation:
    state: Any
    objective: float
    seconds: float


def simulate(
    problem: object, mesh: fd.MeshGeometry | fd.HierarchyBase | None = None, control: object = None
) -> Simulation:
    """Solve the state equation once, on the finest mesh given.

    Args:
        problem, mesh: As for `minimize`.
        control: A number, an expression or a `Function` on any mesh, or a list of those. By default, the start.

    Returns:
        An object with the `state`, the `objective` and the `seconds` that it took.
    """
    began = perf_counter()
    levels = Levels(problem, mesh, None, Context(accuracy=1e-10))
    with private_tape(annotate=False):
        try:
            go_to_mesh_of(levels, control, is_start=False)
            model = levels.finest
            point = model.controls.unclipped_start if control is None else point_from(model, control, "control")
            solution = model.evaluate(point)
            return Simulation(solution.user_state(), solution.objective, perf_counter() - began)
        except SolveError as error:
            raise SolveError(f"the state equation cannot be solved for this control: {error}.") from None
        finally:
            levels.close()
