"""The objective's curvature in the controls alone: the part of the Hessian that no coarse level can stand in for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from pde_tr.controls.block import Block
from pde_tr.controls.controls import Controls
from pde_tr.errors import SolveError
from pde_tr.fem.forms import Variable, differentiate
from pde_tr.fem.gram import has_derivatives, submatrix
from pde_tr.fem.matrices import FormMatrix
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.vectors import Dual, Primal, length, total
from pde_tr.precision import CELL_ROUND_OFF
from pde_tr.problem.displacement import Displacement
from pde_tr.safeguards import ROUGH_SOLVE
from pde_tr.solvers.metric import MatrixMetric
from pde_tr.terms.term import Term


@dataclass(frozen=True)
class Regulariser:
    action: Hessian
    multiples: Sequence[float] | None
    """Of each control's own inner product, if that is what it is, as it nearly always is."""

    @classmethod
    def of_multiples(cls, controls: Controls, multiples: Sequence[float]) -> "Regulariser":
        return cls(controls.regular.weighted(multiples).gram, multiples)

    @classmethod
    def of_action(cls, controls: Controls, action: Hessian) -> "Regulariser":
        space, probe = controls.regular, _noise(controls)
        image = action(probe)
        found = cls.of_multiples(controls, _quotients(space, probe, image))
        defect, comm = (image - found.action(probe)).array, space.comm
        fits = all(length(comm, defect[at]) <= CELL_ROUND_OFF * length(comm, image.array[at]) for at in space.blocks)
        return found if fits else cls(action, None)

    @classmethod
    def within(cls, controls: Controls, hessian: Hessian) -> "Regulariser":
        """A tape does not show its regulariser. But the rest of a Hessian smooths, so it is what acts on noise."""
        space = controls.regular
        probe = _noise(controls).only(np.repeat([not block.is_number for block in controls.blocks], space.sizes))
        quotients = [0.0] * len(space.sizes) if controls.are_numbers else _quotients(space, probe, hessian(probe))
        return cls.of_multiples(controls, [max(each, 0.0) for each in quotients])


def is_definite(multiples: Sequence[float] | None, controls: Controls) -> bool:
    """Whether every field has a regulariser, as far as the multiples tell."""
    return all(
        multiple > 0 or block.is_number for multiple, block in zip(multiples or (), controls.blocks, strict=False)
    )


def _noise(controls: Controls) -> Primal:
    return Primal(np.random.default_rng(controls.comm.rank).normal(size=sum(controls.space.sizes)), controls.comm)


def multiples_of(space: Space, action: Hessian) -> list[float]:
    """Of each control's inner product, as the action shows them on noise."""
    probe = Primal(np.random.default_rng(space.comm.rank).normal(size=sum(space.sizes)), space.comm)
    unweighted = space.weighted([1.0] * len(space.sizes))
    return _quotients(unweighted, probe, action(probe))


def _quotients(space: Space, probe: Primal, action: Dual) -> list[float]:
    gram = space.gram(probe)
    return [
        action.only(mask)(probe) / (gram.only(mask)(probe) or 1.0)
        for mask in map(space.block_mask, range(len(space.sizes)))
    ]


def stiff_metrics(
    controls: Controls, variables: Sequence[Variable], terms: Sequence[Term], load: Callable[[], None]
) -> dict[int, Metric]:
    """Preconditioners for the controls whose regulariser has derivatives that their norm lacks, such as H1 under L2."""
    metrics: dict[int, Metric] = {}
    for index, (block, control) in enumerate(zip(controls.blocks, variables, strict=True)):
        has_own_metric = block.spatial.is_number or isinstance(control.original, Displacement)
        if has_own_metric or getattr(block.spatial.metric, "stiff", False):
            continue
        trial = [(control.value.function, fd.TrialFunction(block.space))]
        forms = [form for term in terms if (form := differentiate(term.gradient_form(control), trial)) is not None]
        if any(map(has_derivatives, forms)):
            load()
            if metric := _shifted(sum(forms[1:], forms[0]), block.spatial):
                metrics[index] = block.over_time(metric)
    return metrics


def _shifted(form: ufl.Form, block: Block) -> Metric | None:
    """A seminorm is made definite by a shift of about its lowest eigenvalue above zero."""
    matrix = submatrix(FormMatrix(form, block.context.patterns).assemble(), block.unknown)
    dimension = block.mesh.topological_dimension
    size = total(block.comm, block.size)
    shift = total(block.comm, (matrix.diagonal() / block.mass.diagonal).sum()) / size ** (1 + 2 / dimension)
    matrix.petsc.axpy(
        shift, cast(MatrixMetric, block.mass).matrix.petsc, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    )
    metric = block.metric_of(matrix, stiff=True)
    try:
        gain = total(block.comm, block.mass.diagonal @ metric.solve(block.mass.diagonal, ROUGH_SOLVE))
    except SolveError:
        return None
    return metric if shift > 0 and gain > 0 else None


def preconditioning_space(space: Space, stiff: dict[int, Metric]) -> Space:
    metrics = [stiff.get(index, metric) for index, metric in enumerate(space.metrics)]
    return replace(space, metrics=metrics, weights=[1.0 if i in stiff else w for i, w in enumerate(space.weights)])
