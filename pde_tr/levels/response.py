"""How a steady level's constraints respond to its controls, by the same level or a coarser one."""

from typing import cast

import numpy as np

from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model
from pde_tr.objective.objective import ObjectiveSolution
from pde_tr.objective.steady import SteadySolution
from pde_tr.optimize.subspace import RESPONSE_SOLVE, Effect, Response
from pde_tr.optimize.vectors import Array, Dual, Primal


class LevelResponse(Response):
    """An effect costs a tangent solve, and a slope an adjoint one."""

    def __init__(self, at: ObjectiveSolution, fine: Model) -> None:
        self.at, self.model, self.pair = at, at.model, LevelPair(at.model, fine)
        self.parts = cast(list[SteadySolution], at.parts)
        self.transfers = [each.in_space for each in self.pair.multipliers]
        self.ends, self.fine_ends = (
            np.cumsum([limit.weights.size for limit in each.limits])[:-1] for each in (at.model, fine)
        )

    def effect(self, direction: Primal) -> Effect:
        changes, sources, images = list[Array](), list[Array](), list[Array]()

        def respond(part: SteadySolution, inner: Primal) -> Dual:
            change, source, direct = part.tangent_and_curvature(inner, RESPONSE_SOLVE)
            changes.append(change)
            sources.append(source)
            images.extend(limit.observed.tangent() for limit in part.model.limits)
            return direct

        self.model.context.count("tangent_solves", self.model.level)
        direct = self.at.exact_action(direction, respond)
        return Effect(*map(np.concatenate, ([direction.array, *changes], [direct.array, *sources], images)))

    def change(self, image: Array) -> Array:
        pairs = zip(self.transfers, np.split(image, self.ends), strict=True)
        return np.concatenate([transfer.prolong(each) for transfer, each in pairs])

    def slope(self, pull: Array | None, forces: Array) -> Dual:
        ends = np.cumsum([self.at.point.array.size, *(part.state.size for part in self.parts)])
        direct, *sources = np.split(or_zeros(pull, ends[-1]), ends[:-1])
        pairs = zip(self.transfers, np.split(forces, self.fine_ends), strict=True)
        weights = self.model.shared_out([transfer.restrict(each) for transfer, each in pairs])
        tasks = list(zip(self.parts, sources, weights, strict=True))
        inner = self.model.summed(tasks, lambda task: _through_state(*task).array)
        return self.at.of_controls(Dual(inner, self.model.comm)) + Dual(direct, self.model.comm)

    def restrict(self, derivative: Dual) -> Dual:
        return self.pair.restrict(derivative)


def _through_state(part: SteadySolution, source: Array, weights: list[Array]) -> Dual:
    """The derivative of a source's product with the state, and of the constrained values with these weights."""
    model, pairs = part.model, list(zip(part.model.limits, weights, strict=True))

    def gradient(variable: Variable) -> Array | None:
        parts = (limit.observed.adjoint(variable, own) for limit, own in pairs)
        return add(source if variable is model.state else None, *parts)

    model.load(part)
    return model.retreat(part.solver(RESPONSE_SOLVE), gradient)[0]
