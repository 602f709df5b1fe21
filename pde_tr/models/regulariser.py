"""The objective's curvature in the controls alone: the part of the Hessian that no coarse level can stand in for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from pde_tr.errors import SolveError
from pde_tr.fem.forms import differentiate
from pde_tr.fem.gram import has_derivatives, submatrix
from pde_tr.fem.matrices import FormMatrix
from pde_tr.models.tapes.model import TapedModel
from pde_tr.models.terms import FormTerm
from pde_tr.trust_region.model import Hessian
from pde_tr.trust_region.space import FOR_PRECONDITIONING, Metric, Space
from pde_tr.trust_region.vectors import Dual, Primal, length, total


def _noise(space: Space) -> Primal:
    return Primal(np.random.default_rng(space.comm.rank).normal(size=sum(space.sizes)), space.comm)


def _quotients(space: Space, probe: Primal, action: Dual) -> list[float]:
    gram = space.gram(probe)
    return [
        action.only(mask)(probe) / (gram.only(mask)(probe) or 1.0)
        for mask in map(space.block_mask, range(len(space.sizes)))
    ]


def multiples_of_norm(here: Any) -> list[float] | None:
    """The regulariser as a multiple of each control's own inner product, which it nearly always is; else `None`.

    A tape does not show its regulariser. But the rest of a Hessian smooths, so it is what acts on noise.
    """
    space = here.model.controls.regular
    probe = _noise(space)
    if isinstance(here.model, TapedModel):
        if here.model.controls.are_numbers:
            return [0.0] * len(space.sizes)
        blocks = here.model.controls.blocks
        for index, block in enumerate(blocks):
            probe = probe.only(~space.block_mask(index)) if block.is_number else probe
        return [max(each, 0.0) for each in _quotients(space, probe, here.hessian(probe))]
    action = here.regularisation(probe)
    multiples = _quotients(space, probe, action)
    defect = (action - space.weighted(multiples).gram(probe)).array
    fits = all(length(space.comm, defect[at]) <= 1e-9 * length(space.comm, action.array[at]) for at in space.blocks)
    return multiples if fits else None


def regulariser(here: Any, multiples: Sequence[float] | None) -> Hessian:
    return here.regularisation if multiples is None else here.model.controls.regular.weighted(multiples).gram


def stiff_metrics(here: Any) -> dict[int, Metric]:
    """Preconditioners for the controls whose regulariser has derivatives that their norm lacks, such as H1 under L2."""
    model = here.model
    metrics: dict[int, Metric] = {}
    if isinstance(model, TapedModel):
        return metrics
    for index, (block, control) in enumerate(zip(model.controls.blocks, model.formulation.controls, strict=True)):
        if block.spatial.is_number or getattr(block.spatial.metric, "stiff", False):
            continue
        trial = [(control.value.function, fd.TrialFunction(block.space))]
        forms = [
            differentiate(term.gradient_form(control), trial) for term in model.terms if isinstance(term, FormTerm)
        ]
        forms = [form for form in forms if form is not None]
        if any(map(has_derivatives, forms)):
            model.load(here)
            if metric := _shifted(sum(forms[1:], forms[0]), block.spatial):
                metrics[index] = metric if block.times is None else block.over_time(metric)
    return metrics


def _shifted(form: Any, block: Any) -> Metric | None:
    """A seminorm is made definite by a shift of about its lowest eigenvalue above zero."""
    matrix, dimension = (
        submatrix(FormMatrix(form, block.context.patterns).assemble(), block.unknown),
        block.mesh.topological_dimension,
    )
    size = total(block.comm, block.size)
    shift = total(block.comm, (matrix.diagonal() / block.mass.diagonal).sum()) / size ** (1 + 2 / dimension)
    matrix.petsc.axpy(shift, block.mass.matrix.petsc, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    metric = block.metric_of(matrix, stiff=True)
    try:
        gain = total(block.comm, block.mass.diagonal @ metric.solve(block.mass.diagonal, FOR_PRECONDITIONING))
    except SolveError:
        return None
    return metric if shift > 0 and gain > 0 else None


def preconditioning_space(space: Space, stiff: dict[int, Metric]) -> Space:
    metrics = [stiff.get(index, metric) for index, metric in enumerate(space.metrics)]
    return replace(space, metrics=metrics, weights=[1.0 if i in stiff else w for i, w in enumerate(space.weights)])
