"""How a steady level's constraints respond to its controls, by the same level or a coarser one."""

import numpy as np

from pde_tr.fem.nodal import add, or_zeros
from pde_tr.levels.level_pair import LevelPair
from pde_tr.objective.model import Model
from pde_tr.objective.steady import SteadySolution
from pde_tr.solvers.linear import Accuracy
from pde_tr.optimize.subspace import ACCURACY, Effect, Response
from pde_tr.optimize.vectors import Array, Dual, Primal


class LevelResponse(Response):
    """An effect costs a tangent solve, and a slope an adjoint one."""

    def __init__(self, at: SteadySolution, fine: Model) -> None:
        self.at, self.model, self.pair = at, at.model, LevelPair(at.model, fine)
        self.transfers = [each.in_space for each in self.pair.multipliers]
        self.ends, self.fine_ends = (
            np.cumsum([limit.weights.size for limit in each.limits])[:-1] for each in (at.model, fine)
        )

    def effect(self, direction: Primal) -> Effect:
        model = self.model
        model.context.count("tangent_solves", model.level)
        change, source, direct = self.at.tangent_and_curvature(direction, ACCURACY)
        image = np.concatenate([limit.observed.tangent() for limit in model.limits])
        return Effect(np.append(direction.array, change), np.append(model.controls.dual(direct).array, source), image)

    def change(self, image: Array) -> Array:
        pairs = zip(self.transfers, np.split(image, self.ends), strict=True)
        return np.concatenate([transfer.prolong(each) for transfer, each in pairs])

    def slope(self, pull: Array | None, forces: Array) -> Dual:
        model, size = self.model, self.at.point.array.size
        model.load(self.at)
        pull = or_zeros(pull, size + self.at.state.size)
        parts = zip(model.limits, self.transfers, np.split(forces, self.fine_ends), strict=True)
        pairs = [(limit.observed, transfer.restrict(each)) for limit, transfer, each in parts]
        by_state, *by_controls = (
            add(*(observed.pull_back(each, own) for observed, own in pairs)) for each in model.formulation.variables
        )
        source = pull[size:] + or_zeros(by_state, self.at.state.size)
        adjoint = model.equation.jacobian.solve(-source, Accuracy(ACCURACY), transpose=True)
        through = zip(model.through_equation(adjoint, source), by_controls, strict=True)
        return model.controls.dual([add(*pair) for pair in through]) + Dual(pull[:size], model.comm)

    def restrict(self, derivative: Dual) -> Dual:
        return self.pair.restrict(derivative)
