"""What in a problem's statement suggests a design: a density between bounds, whose material is limited or has a price."""

from collections.abc import Callable
from typing import cast

import numpy as np

from pde_tr.equations.one_way import blocks_of
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.steady import SteadyExperiment
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.expressions import depends_on
from pde_tr.terms.term import FormTerm


def may_be_design(model: Model) -> bool:
    """Fields between two bounds everywhere, under a limit. What the first step observes decides the rest."""
    blocks, box = model.controls.blocks, model.controls.box
    is_plain = all(not each.is_number and each.times is None and each.control.norm in ("L2", "l2") for each in blocks)
    if not (is_plain and model.limits and not model.controls.l1):
        return False
    is_bounded = all(model.controls.comm.allgather(bool(np.isfinite(box.upper - box.lower).all())))
    return is_bounded and (any(limit.is_number for limit in model.limits) or _prices_material(model))


def is_limited_everywhere(model: Model) -> bool:
    """Whether it is a design under a pointwise limit, such as one on the stress."""
    has_field = any(not (limit.is_number or limit.is_cubic) for limit in model.limits)
    if not has_field or any(limit.is_cubic for limit in model.limits) or not may_be_design(model):
        return False
    return _has_no_cost_of_effort(model) and _ask_all(model, _is_material)


def material_worth(here: Solution, material: Array | None = None) -> float:
    """What so much material, or else the design's own, changes the objective by to first order. That has no offset."""
    slope = here.unpenalised().derivative.array
    material = here.point.array - here.space.box.lower if material is None else material
    return float(total(here.space.comm, np.abs(slope) @ material))


def _prices_material(model: Model) -> bool:
    """The objective counts the material, and leaves the physics to the limits."""
    if model.priors or not _has_no_cost_of_effort(model):
        return False
    return _ask_all(model, lambda each: _is_material(each) and _ignores_a_field(each))


def _has_no_cost_of_effort(model: Model) -> bool:
    own = model.own.forms.values() if model.own else ()
    return all(isinstance(term, FormTerm) and _is_affine_in_controls(term, 0) for term in own)


def _ask_all(model: Model, question: Callable[[SteadyExperiment], bool]) -> bool:
    if model.steps or not model.experiments:
        return False
    return all(model.joined(lambda: [question(cast(SteadyExperiment, each)) for each in model.experiments]))


def _is_material(model: SteadyExperiment) -> bool:
    """Whether the controls may change the equation's operator, directly or through a filter, and have no cost of effort."""
    operator, controls = model.equation.jacobian.form, model.formulation.controls
    if len(model.state.value.space) == 1 and not any(depends_on(operator, each.value.function) for each in controls):
        return False
    return all(isinstance(term, FormTerm) and _is_affine_in_controls(term, 1) for term in model.terms)


def _is_affine_in_controls(term: FormTerm, states: int) -> bool:
    controls = term.variables[states:]
    slopes = filter(None, map(term.gradient_form, controls))
    return not any(depends_on(slope, each.value.function) for slope in slopes for each in controls)


def _ignores_a_field(model: SteadyExperiment) -> bool:
    read = {field for term in model.terms for field in blocks_of(term.gradient_form(model.state))}
    return len(read) < len(model.state.value.space)
