"""The methods for a `Shape`: Newton steps in the subspace of its metric, on the finest level or on one after another."""

from dataclasses import replace
from functools import partial
from typing import cast

import firedrake as fd

from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.renewal import renewal_of
from pde_tr.levels.refinement import Curves
from pde_tr.methods.adaptive import conditions_for
from pde_tr.methods.setting import Setting
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.plan import Plan
from pde_tr.problem.options import ROM, Adaptive, Options
from pde_tr.problem.shape_checks import is_held
from pde_tr.shapes.model import ShapeModel
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.nested_iteration import NestedIteration
from pde_tr.strategies.shapes.exact_geometry import mesh_guards
from pde_tr.strategies.shapes.reduced_surfaces import ReducedSurfaces
from pde_tr.strategies.shapes.remeshing import Remeshing, shape_schedule
from pde_tr.strategies.shapes.stiff_surfaces import StiffSurfaces

WHY_NOT = {
    "hierarchical": "a coarse level cannot take the fine one's shape, so its Hessian is of another domain",
    "projected": "its smoothing step would move the nodes freely",
    "space-mapping": "its coarse model cannot take the fine one's shape",
}
OF_A_DESCENT = "error_ratio", "error_share", "sampling", "enrichment", "residuals"


def for_shapes(options: Options, setting: Setting) -> Plan[Solution]:
    if options.name in WHY_NOT:
        raise ProblemError(
            f'method="{options.name}" cannot take a Shape: {WHY_NOT[options.name]}. Use "auto", "newton", "rom" or "adaptive".'
        )
    if getattr(options, "hessian", None) in ("assembled", "limited-memory"):
        raise ProblemError(
            "a Shape is searched in a subspace that changes with each step, so its Hessian can be neither assembled nor "
            "remembered. Leave out hessian=."
        )
    rom = options if isinstance(options, ROM) else None
    if rom and (given := [key for key in OF_A_DESCENT if getattr(rom, key) != getattr(ROM(), key)]):
        raise ProblemError(
            f"with a Shape, a reduced model serves one step, and samples and estimates nothing. Leave out {given[0]}=."
        )
    if not isinstance(adaptive := rom.adaptive if rom else options, Adaptive):
        return _on_given_levels(options, setting)
    adaptive = adaptive.model_copy(update={"boundary": _fixed_curves(adaptive.boundary, setting.levels.finest)})
    refine = Refine(setting.levels, adaptive, conditions_for(adaptive, setting), [lambda state: state.here.hessian])
    plan = _on_given_levels(options, setting)
    return replace(plan, revisers=[*plan.revisers, refine], guards=[*plan.guards, refine])


def _fixed_curves(curves: Curves, model: Model) -> Curves:
    """Where the boundary moves, it is the optimum that says where new vertices belong."""
    shape, mesh = cast(ShapeModel, model).block.control.function, model.mesh
    if curves is None or (callable(curves) and "on_boundary" in shape.fixed):
        return curves

    def is_outer(label: int) -> bool:
        return bool(fd.assemble(1 * fd.ds(label, domain=mesh)))

    curves = dict.fromkeys(filter(is_outer, shape.fixed), curves) if callable(curves) else curves
    if not curves or not all(
        is_held((fd.ds if is_outer(each) else fd.dS)(each, domain=mesh), shape) for each in curves
    ):
        raise ProblemError(
            "boundary: a part that the Shape moves lies on no given curve. Give it only for fixed parts."
        )
    return curves


def _on_given_levels(options: Options, setting: Setting) -> Plan[Solution]:
    levels, earlier, radius = setting.levels, setting.start.earlier, getattr(options, "radius", None)
    finest = cast(ShapeModel, levels.finest)
    _ = finest.body  # what is wrong with the surfaces comes before any solve
    sources = [*([ReducedSurfaces(options)] if isinstance(options, ROM) else []), StiffSurfaces(assemble=False)]
    goal, nested = setting.goal(), None
    if options.name != "newton":
        opened = partial(setting.start.state, goal=goal, radius=radius)
        nested = NestedIteration(levels, shape_schedule(levels), opened, setting.stopping.max_iterations)
    is_alone = all(each.is_exact for each in finest.limits)
    parts = mesh_guards(finest, Remeshing(levels, nested), setting.stopping.has_tolerance, is_alone)
    if nested is None:
        return Plan(setting.on_finest(goal, radius), sources, goal, parts, parts)
    # A start on a new mesh has no meaning on the coarser ones.
    least = (finest.dofs, 0) if renewal_of(finest.mesh) else earlier.size if earlier else (0, 0)
    return Plan(partial(nested.begin, least), sources, goal, [*parts, nested], parts)
