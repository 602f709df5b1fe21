"""A constraint in a reduced model: its values are linearised, but its penalty keeps all its kinks."""

from functools import partial

import numpy as np

from pde_tr.fem.forms import Variable
from pde_tr.optimize.vectors import Array, total
from pde_tr.reduction.sampled import Coefficients
from pde_tr.reduction.stages import Stages
from pde_tr.terms.constraints import Constrained


class ReducedLimit:
    def __init__(self, constrained: Constrained, stages: Stages, modes: Coefficients) -> None:
        """The values' derivatives are those at the loaded stage."""
        self.limit, self.values, self.stage_count = constrained.limit, constrained.values, len(stages.stages)
        limit, self.pieces = self.limit, partial(self.limit.pieces, constrained.penalty)
        places = {sample.term: row for row, stage in enumerate(stages.stages) for sample in stage.terms}
        self.rows = [places[term] for term in limit.terms]
        self.masses, self.at_centre = np.outer(limit.durations, limit.weights), self.pieces(self.values)
        self.tangents: dict[Variable, Array] = {}
        for variable in stages.forms.variables:
            for each in stages.forms.variables:
                each.change.write(np.zeros(each.change.size))
            if limit.observed.adjoint(variable, limit.weights) is not None:
                rows = []
                for mode in modes[variable]:
                    variable.change.write(mode)
                    rows.append(limit.observed.tangent())
                self.tangents[variable] = np.reshape(rows, (len(rows), limit.weights.size))

    def _change(self, variables: Coefficients) -> Array:
        return sum((variables[each][self.rows] @ matrix for each, matrix in self.tangents.items()), 0 * self.values)

    def _pulled_back(self, densities: Array) -> dict[Variable, Array]:
        tables = {}
        for variable, matrix in self.tangents.items():
            tables[variable] = np.zeros((self.stage_count, len(matrix)))
            tables[variable][self.rows] = total(self.limit.comm, self.masses * densities @ matrix.T)
        return tables

    def remainder(self, variables: Coefficients) -> tuple[float, dict[Variable, Array], Array]:
        """What is left of the penalty after its linear part, its derivatives by the variables, and its curvature."""
        change = self._change(variables)
        value, slope, curvature = self.pieces(self.values + change)
        left = total(self.limit.comm, np.vdot(self.masses, value - self.at_centre[0] - self.at_centre[1] * change))
        return float(left), self._pulled_back(slope - self.at_centre[1]), curvature

    def hessian(self, curvature: Array, changes: Coefficients) -> dict[Variable, Array]:
        return self._pulled_back(curvature * self._change(changes))
