"""A tape's squares at points and of numbers, as residuals that every rank knows, in the same order on every mesh."""

from collections.abc import Hashable, Iterator
from functools import cache, cached_property
from itertools import accumulate
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.errors import SolveError
from pde_tr.fem.point_order import PointOrder
from pde_tr.operators.interpolant import Nodal
from pde_tr.optimize.vectors import Array, Dual, Primal
from pde_tr.tapes.model import TapedModel, TapedSolution
from pde_tr.tapes.objective import IntegralTerm, SquaredNumber, TapedTerm
from pde_tr.tapes.squares import IntegrandPart


class _PointResiduals:
    def __init__(self, term: IntegralTerm, nodal: Nodal, order: PointOrder) -> None:
        self.block, self.nodal, self.order, self.width = term.block, nodal, order, len(term.summands)
        self.scale, self.size = (2 * term.weight) ** 0.5, order.count * self.width

    def _listed(self, values: Array) -> Array:
        return np.asarray(self.scale * self.order.listed(values, self.width).reshape(-1))

    def residual(self) -> Array:
        self.block.load()
        return self._listed(self.nodal.value())

    def change(self) -> Array:
        self.block.load()
        return self._listed(self.nodal.tangent()) if self.block.aim() else np.zeros(self.size)

    def adjoint(self, weights: Array) -> None:
        if weights.any():  # then a datum's adjoint sweep starts at its own time
            self.block.load()
            own = self.scale * self.order.ours(weights.reshape(-1, self.width))
            for source, variable in self.block.pairs:
                self.block.slots.add(source, "adj_value", self.nodal.adjoint(variable, own))


class _NumberResidual:
    size = 1

    def __init__(self, term: SquaredNumber) -> None:
        self.number, self.scale = term.number, (2 * term.weight) ** 0.5

    def residual(self) -> Array:
        return np.array([self.scale * float(self.number.saved_output)])

    def change(self) -> Array:
        return np.array([self.scale * float(self.number.tlm_value or 0.0)])

    def adjoint(self, weights: Array) -> None:
        if weights.any():
            self.number.add_adj_output(self.scale * float(weights[0]))


def _residuals_of(model: TapedModel) -> dict[int, _PointResiduals | _NumberResidual]:
    """By the id of each term's block. There are none unless they are the whole misfit."""
    terms = model.objective.misfits if model.objective and model.is_sum_of_squares else []
    if not all(isinstance(each, SquaredNumber) or each.is_at_points for each in terms):
        return {}
    order_of = cache(PointOrder)

    @cache
    def nodal_of(summands: tuple[IntegrandPart, ...], template: Any) -> Nodal:
        space = fd.VectorFunctionSpace(summands[0].integral.ufl_domain(), "DG", 0, dim=len(summands))
        return Nodal(ufl.as_vector([ufl.sqrt(each.weight) * each.base for each in summands]), space, template.variables)

    def residuals(term: TapedTerm) -> _PointResiduals | _NumberResidual:
        if isinstance(term, SquaredNumber):
            return _NumberResidual(term)
        nodal = nodal_of(term.summands, term.block.template)
        return _PointResiduals(term, nodal, order_of(nodal.space.mesh()))

    return {id(term.block): residuals(term) for term in terms}


class TapedMisfit:
    def __init__(self, here: TapedSolution) -> None:
        self.here, self.model = here, here.model
        if self.model.residuals is None:
            self.model.residuals = _residuals_of(self.model)
        self.parts: dict[int, _PointResiduals | _NumberResidual] = self.model.residuals
        self.size = sum(each.size for each in self.parts.values())

    @cached_property
    def _ends(self) -> list[int]:
        return list(accumulate(each.size for each in self.parts.values()))[:-1]

    def _collected(self, direction: Primal | None, accuracy: float) -> Array:
        found = [np.zeros(0)]

        def read(term: TapedTerm) -> None:
            part = self.parts[id(term.block)]
            found.append(part.residual() if direction is None else part.change())

        self.model.sweep_misfits(self.here, direction, read, accuracy, goes_back=False)
        if not np.isfinite(values := np.concatenate(found)).all():
            raise SolveError("a square of the objective has a negative weight, or is not finite")
        return values

    def residual(self) -> Array:
        if self.here.residual is None:
            self.here.residual = self._collected(None, 0.0)
        return self.here.residual

    def forward(self, direction: Primal, accuracy: float) -> Array:
        return self._collected(direction, accuracy)

    def backward(self, weights: Array, accuracy: float) -> Dual:
        own = dict(zip(self.parts, np.split(weights, self._ends), strict=True))
        return self.model.sweep_misfits(
            self.here, None, lambda term: self.parts[id(term.block)].adjoint(own[id(term.block)]), accuracy
        )

    def rows(self, known: dict[Hashable, Any], accuracy: float) -> Iterator[Dual]:
        return (self.backward(np.eye(1, self.size, index)[0], accuracy) for index in range(self.size))
