"""From indicators to the next mesh and time grid, within the user's limits."""

from collections.abc import Iterable

from pde_tr.estimate.estimator import Estimator
from pde_tr.estimate.marking import MOST_ROUNDS, rounds_of_refinement
from pde_tr.estimate.richer import degree_of
from pde_tr.fem.hierarchy import meshes_up_to
from pde_tr.fem.nodal import WITHOUT_POINT_VALUES
from pde_tr.levels.marks import Marks, rounds_from
from pde_tr.levels.refinement import balanced, refined, refines_locally
from pde_tr.levels.statements import Stated
from pde_tr.objective.model import Model
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.options import Adaptive
from pde_tr.problem.parts import has_submeshes
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Mesh
from pde_tr.tapes.replay import fields_on
from pde_tr.tapes.statement import Tape, unpacked
from pde_tr.tapes.wrappers import unwrapped

LEAST_GROWTH = 1.15  # [tuned] with less room than this below a limit, another level is not worth its cost
CLOSURE = 2.0  # [tuned] keeping the mesh conforming refines about this many cells for each that is marked


def finer_grids(
    estimator: Estimator, options: Adaptive, cells: Array | None, fraction: float, halvings: int, grids: Iterable[Array]
) -> tuple[Stated, Array | None, list[str]]:
    """The next statement and time grid, and in which of "space" and "time" they are finer.

    `cells` are the indicators, if the mesh is to be refined. The first of the time `grids` that fits is taken.
    """
    model = estimator.model
    stated = None if cells is None else _finer_statement(estimator, options, cells, fraction, halvings)
    has_room = options.max_steps >= LEAST_GROWTH * (steps := 0 if model.times is None else len(model.times) - 1)
    times = next((each for each in grids if steps < len(each) - 1 <= options.max_steps), None) if has_room else None
    done = ["space"] * (stated is not None) + ["time"] * (times is not None)
    return stated or model.statement, model.times if times is None else times, done


def _finer_statement(
    estimator: Estimator, options: Adaptive, indicators: Array, fraction: float, halvings: int
) -> Stated | None:
    model, levels = estimator.model, estimator.levels
    mesh, dimension, room = model.mesh, model.mesh.topological_dimension, options.max_dofs / model.dofs
    is_split = any(map(has_submeshes, as_list(model.statement)))  # their cells have no indicators
    if options.uniform or is_split or not refines_locally(mesh):
        if not options.uniform:
            kind = "with submeshes" if is_split else "in layers" if mesh.extruded else f"of {mesh.ufl_cell().cellname}s"
            model.context.note(f"This mesh {kind} cannot be refined locally, so all cells are refined.")
        if room < 2**dimension / 2:
            return None
        richer = estimator.richer
        attempts: Iterable[Mesh] = [
            richer.pair.fine.mesh
            if richer and richer.is_refined and not richer.is_graded
            else refined(mesh, None, options.boundary)
        ]
        if halvings > 1 and room >= 4**dimension:
            attempts = [refined(each, None, options.boundary) for each in attempts]
    elif room >= LEAST_GROWTH:
        most = total(mesh.comm, len(indicators)) * (room - 1) / (2**dimension - 1) / CLOSURE
        gain = 2 ** (2 * degree_of(model) + dimension)
        plans = (1 if options.boundary else MOST_ROUNDS, most), (1, most / 2)
        attempts = (
            refined(mesh, rounds_of_refinement(mesh.comm, indicators, fraction, gain, *plan), options.boundary)
            for plan in plans
        )
    else:
        return None
    statements = (levels.statement(_shared_out(each, model)) for each in attempts)
    return next((each for each in statements if _unknowns(each) <= options.max_dofs), None)


def _unknowns(stated: Stated) -> int:
    if isinstance(stated, Tape):
        inner = unwrapped(unpacked(stated, None, None)[0]).inner
        return int(max(each.function_space().dim() for each in fields_on(inner and inner.tape)))
    return int(max(each.state.function_space().dim() for each in as_list(stated)))


def _shared_out(mesh: Mesh, model: Model) -> Mesh:
    """Evenly, with the levels below it kept for multigrid. Derivatives at nodes cannot be carried to other ranks."""
    states = [each.state.function_space() for each in as_list(model.statement)]
    spaces = [*states, *(block.space for block in model.controls.blocks)]
    if any(field.ufl_element().family() in WITHOUT_POINT_VALUES for space in spaces for field in space):
        return mesh
    if (copy := balanced(mesh)) is not mesh:
        model.context.prolongations.below[copy] = meshes_up_to(mesh)[-2]
    return copy


def refined_again(first: Model, marks: list[Marks], options: Adaptive) -> list[Mesh]:
    """The first mesh, and those that a run has made from it."""
    meshes = [first.mesh]
    for each in marks:
        mesh = refined(meshes[-1], rounds_from(each, meshes[-1]), options.boundary)
        meshes.append(_shared_out(mesh, first))
    return meshes
