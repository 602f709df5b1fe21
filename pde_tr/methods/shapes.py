"""The methods for a `Shape`: Newton steps in the subspace of its metric, on the finest level or on one after another."""

from dataclasses import replace
from functools import partial
from typing import cast

from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.renewal import renewal_of
from pde_tr.methods.adaptive import conditions_for
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Solution
from pde_tr.optimize.plan import Plan
from pde_tr.problem.options import Adaptive, Options
from pde_tr.problem.outputs import output_owners
from pde_tr.shapes.model import ShapeModel
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.ladder import Ladder
from pde_tr.strategies.shapes.exact_geometry import ExactGeometry
from pde_tr.strategies.shapes.remeshing import Remeshing, shape_schedule
from pde_tr.strategies.shapes.sound_mesh import SoundMesh
from pde_tr.strategies.shapes.stiff_surfaces import StiffSurfaces

WHY_NOT = {
    "hierarchical": "a coarse level cannot take the fine one's shape, so its Hessian is of another domain",
    "projected": "its smoothing step would move the nodes freely",
    "rom": "its reduced models are projected on a mesh that stands still",
    "space-mapping": "its coarse model cannot take the fine one's shape",
}


def for_shapes(options: Options, setting: Setting) -> Plan[Solution]:
    if options.name in WHY_NOT:
        raise ProblemError(
            f'method="{options.name}" cannot take a Shape: {WHY_NOT[options.name]}. Use "auto", "newton" or "adaptive".'
        )
    if getattr(options, "hessian", None) in ("assembled", "limited-memory"):
        raise ProblemError(
            "a Shape is searched in a subspace that changes with each step, so its Hessian can be neither assembled nor "
            "remembered. Leave out hessian=."
        )
    if not isinstance(options, Adaptive):
        return _on_given_levels(options, setting)
    is_for_outputs = options.error and output_owners(setting.levels.finest.statement)
    if options.boundary or options.adjoint == "continuous" or not options.relative or is_for_outputs:
        raise ProblemError(
            'with a Shape, Adaptive takes no boundary=, adjoint="continuous" or relative=False, and its error= is the '
            "objective's and takes no outputs. Leave those out."
        )
    refine = Refine(setting.levels, options, conditions_for(options, setting), [lambda state: state.here.hessian])
    plan = _on_given_levels(options, setting)
    return replace(plan, revisers=[*plan.revisers, refine], guards=[*plan.guards, refine])


def _on_given_levels(options: Options, setting: Setting) -> Plan[Solution]:
    levels, earlier, radius = setting.levels, setting.start.earlier, getattr(options, "radius", None)
    finest = cast(ShapeModel, levels.finest)
    _ = finest.body  # what is wrong with the surfaces comes before any solve
    exact, goal, ladder = StiffSurfaces(assemble=False), setting.goal(), None
    if options.name != "newton":
        opened = partial(setting.start.state, goal=goal, radius=radius)
        ladder = Ladder(levels, shape_schedule(levels), opened, setting.stopping.max_iterations)
    parts: list[SoundMesh | ExactGeometry] = [SoundMesh(Remeshing(levels, ladder), setting.stopping.has_tolerance)]
    parts += [ExactGeometry(all(each.is_exact for each in finest.limits))] * bool(finest.geometric.terms)
    if ladder is None:
        return Plan(setting.on_finest(goal, radius), [exact], goal, parts, parts)
    # A start on a new mesh has no meaning on the coarser ones.
    least = (finest.dofs, 0) if renewal_of(finest.mesh) else earlier.size if earlier else (0, 0)
    return Plan(partial(ladder.begin, least), [exact], goal, [*parts, ladder], parts)
