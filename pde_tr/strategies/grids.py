"""From indicators to the next mesh and time grid, within the user's limits."""

from collections.abc import Iterable, Mapping

import firedrake as fd

from pde_tr.estimate.estimator import Estimator
from pde_tr.estimate.in_time import order_of
from pde_tr.estimate.marking import rounds_of_refinement, split_steps
from pde_tr.estimate.richer import degree_of
from pde_tr.fem.nodal import is_nodal
from pde_tr.levels.levels import model_of
from pde_tr.levels.refinement import balanced, refined, refines_locally
from pde_tr.models.model import Model
from pde_tr.problem.options import Adaptive
from pde_tr.problem.problem import Problem
from pde_tr.problem.types import Mesh
from pde_tr.trust_region.vectors import Array, total

MOST_ROUNDS = 3  # halvings at once: an indicator says little about cells that are smaller still
LEAST_GROWTH = 1.15  # with less room than this below a limit, another level is not worth its cost
LEAST_STEPS = 0.1  # a layer in time would otherwise be resolved one step at a time, at the price of a level each
CLOSURE = 2.0  # keeping the mesh conforming refines about this many cells for each that is marked


def finer_model(
    estimator: Estimator, options: Adaptive, indicators: Mapping[str, Array], fraction: float
) -> tuple[Model | None, list[str]]:
    """The next model, and in which of "space" and "time" it is finer."""
    model, levels = estimator.model, estimator.levels
    stated, times, done = model.problem, model.times, []
    if "space" in indicators and (found := _finer_statement(estimator, options, indicators["space"], fraction)):
        stated, done = found, ["space"]
    if (
        "time" in indicators
        and times is not None
        and (room := options.max_steps - (steps := len(times) - 1)) >= (LEAST_GROWTH - 1) * steps
    ):
        gain, least = 2 ** (order_of(model) + 1), int(LEAST_STEPS * steps)
        for most_rounds in (MOST_ROUNDS + 1, 1):
            rounds = rounds_of_refinement(fd.COMM_SELF, indicators["time"], fraction, gain, most_rounds, room, least)
            if (2**rounds).sum() <= options.max_steps:
                times, done = split_steps(times, rounds), [*done, "time"]
                break
    if "space" in done:
        return levels.build(stated, 0, times), done
    return (model_of(model.problem, model.context, 0, times) if done else None), done


def _finer_statement(estimator: Estimator, options: Adaptive, indicators: Array, fraction: float) -> Problem | None:
    model, levels = estimator.model, estimator.levels
    mesh, dimension, room = model.mesh, model.mesh.topological_dimension, options.max_dofs / model.dofs
    if options.uniform or not refines_locally(mesh):
        if not options.uniform:
            model.context.note(
                f"Meshes of {mesh.ufl_cell().cellname}s cannot be refined locally, so all cells are refined."
            )
        if room < 2**dimension / 2:
            return None
        richer = estimator.richer
        attempts: Iterable[Mesh] = [
            richer.pair.fine.mesh
            if richer.is_refined and not richer.is_graded
            else refined(mesh, None, options.boundary)
        ]
    elif room >= LEAST_GROWTH:
        most = total(mesh.comm, len(indicators)) * (room - 1) / (2**dimension - 1) / CLOSURE
        gain = 2 ** (2 * degree_of(model) + dimension)
        plans = (1 if options.boundary else MOST_ROUNDS, most), (1, most / 2)
        attempts = (
            refined(mesh, rounds_of_refinement(mesh.comm, indicators, fraction, gain, *plan), options.boundary)
            for plan in plans
        )
        # Only point values can be carried to a mesh on other ranks.
        spaces = [model.state.value.space, *(block.space for block in model.controls.blocks)]
        if all(is_nodal(field) for space in spaces for field in space):
            attempts = map(balanced, attempts)
    else:
        return None
    statements = (levels.statement(each) for each in attempts)
    return next((each for each in statements if each.state.function_space().dim() <= options.max_dofs), None)
