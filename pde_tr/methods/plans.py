"""From a method's options to its plan, with the parts that every run gets."""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, log2
from typing import Any

from pde_tr.errors import ProblemError
from pde_tr.levels.data_kernel import is_solved_directly
from pde_tr.levels.levels import Levels
from pde_tr.methods.adaptive import adaptive
from pde_tr.methods.auto import auto
from pde_tr.methods.hierarchical import hierarchical
from pde_tr.methods.newton import newton
from pde_tr.methods.projected import projected
from pde_tr.methods.rom import rom
from pde_tr.methods.setting import Setting
from pde_tr.methods.shapes import for_shapes
from pde_tr.methods.space_mapping import space_mapping
from pde_tr.objective.designs import is_limited_everywhere, may_be_design
from pde_tr.objective.model import Solution
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.probes import differenced
from pde_tr.problem.options import Options
from pde_tr.strategies.adaptivity.refine import Refine
from pde_tr.strategies.between_nodes import BetweenNodes
from pde_tr.strategies.certificate import Certificate
from pde_tr.strategies.constraints.corrections import Corrections
from pde_tr.strategies.constraints.dual_newton import DualNewton
from pde_tr.strategies.constraints.gradual_multipliers import GradualMultipliers
from pde_tr.strategies.constraints.held_limits import HeldLimits
from pde_tr.strategies.constraints.multipliers import Multipliers
from pde_tr.strategies.default_tolerance import DefaultTolerance
from pde_tr.strategies.schedule import LEVEL_RATIO
from pde_tr.strategies.script_check import ScriptCheck

METHODS: dict[str, Callable[[Any, Setting], Plan[Any]]] = {
    "auto": auto,
    "newton": newton,
    "hierarchical": hierarchical,
    "projected": projected,
    "adaptive": adaptive,
    "rom": rom,
    "space-mapping": space_mapping,
}
WITH_LEVELS = ("auto", "hierarchical", "rom", "space-mapping")


def add_coarse_levels(options: Options, levels: Levels, count: int | None = None) -> None:
    """For the methods that use them. A `level` that the user has chosen counts from their own coarsest mesh."""
    level, finest = getattr(options, "level", None), levels.finest
    has_own_model = any(getattr(options, key, None) for key in ("mesh", "coarse", "adaptive"))
    is_chosen = len(levels.meshes) > 1 and (level or (level is not None and options.name == "space-mapping"))
    if options.name == "auto" and not count and is_solved_directly(finest):
        return
    if options.name in WITH_LEVELS and not has_own_model and not is_chosen and finest.mesh is not None:
        # In time and for a design every level is visited. Otherwise the nearest is, that costs so much less.
        halvings = ceil(log2(LEVEL_RATIO) / finest.mesh.topological_dimension)
        levels.descend([2.0 if finest.steps or may_be_design(finest) else 2.0**halvings], count)


def plan_for(options: Options, setting: Setting) -> Plan[Solution]:
    if setting.levels.finest.controls.l1 and options.name == "projected":
        raise ProblemError(
            'method="projected" cannot take an L1 term: its active set and its smoothing step know bounds alone. Use '
            '"auto" or "newton".'
        )
    if setting.levels.finest.moves_mesh:
        return completed(for_shapes(options, setting), setting)
    if options.name == "rom" or getattr(options, "hessian", None) == "limited-memory":
        setting = replace(setting, probe=differenced)
    return completed(METHODS[options.name](options, setting), setting, options.name == "auto")


def completed(plan: Plan[Solution], setting: Setting, is_auto: bool = False) -> Plan[Solution]:
    limits = setting.levels.finest.limits
    held = [HeldLimits()] if limits else []
    if plan.successor:
        successor = plan.successor[0], completed(plan.successor[1], setting)
        return replace(plan, revisers=[*plan.revisers, *held], successor=successor)
    is_gradual = is_auto and is_limited_everywhere(setting.levels.finest)
    if isinstance(plan.goal, Criticality) and not all(each.is_exact for each in limits):  # a surrogate has its own
        # A forecast of multipliers knows no kinks, is made from all experiments' forms, and needs a convex Lagrangian.
        finest = setting.levels.finest
        has_forms = finest.experiments and not (
            finest.steps or finest.moves_mesh or setting.levels.members.comm.size > 1
        )
        may_forecast = has_forms and finest.controls.feasible.is_box and not may_be_design(finest)
        forecasts = DualNewton() if is_auto and may_forecast else None
        # A shortened step leaves a shape's curved constraints, so it must pass the guards that bring it back.
        guards = [Corrections(), *plan.guards] if finest.moves_mesh else [*plan.guards, Corrections()]
        updates = (GradualMultipliers if is_gradual else Multipliers)(limits, setting.probe, forecasts)
        plan = replace(plan, revisers=[updates, *plan.revisers], guards=guards)
    is_on_given_grids = isinstance(plan.goal, Criticality) and not any(isinstance(each, Refine) for each in plan.parts)
    if is_on_given_grids and not setting.stopping.has_tolerance:
        plan = replace(plan, revisers=[*plan.revisers, DefaultTolerance(setting.levels, is_gradual)])
    if may_be_design(setting.levels.finest):
        plan = replace(plan, revisers=[*plan.revisers, BetweenNodes()])
    if setting.levels.statements.scripts:
        plan = replace(plan, revisers=[ScriptCheck(), *plan.revisers])
    return replace(plan, revisers=[*plan.revisers, *held, Certificate()])
