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
        self.widths: dict[Variable, int] = {}
        """The variables that it reads, and how many modes each has."""
        rows = []
        for variable in stages.forms.variables:
            for each in stages.forms.variables:
                each.change.write(np.zeros(each.change.size))
            if limit.observed.adjoint(variable, limit.weights) is not None:
                self.widths[variable] = len(modes[variable])
                for mode in modes[variable]:
                    variable.change.write(mode)
                    rows.append(limit.observed.tangent())
        self.tangents = np.reshape(rows, (len(rows), limit.weights.size))

    def _read(self, variables: Coefficients) -> Array:
        """By time, the factors on its `tangents`."""
        return np.hstack([np.zeros((len(self.rows), 0)), *(variables[each][self.rows] for each in self.widths)])

    def _pulled_back(self, forces: Array, tangents: Array) -> dict[Variable, Array]:
        """From point masses on the values with these `tangents` to derivatives by the variables."""
        table = np.zeros((self.stage_count, len(self.tangents)))
        table[self.rows] = total(self.limit.comm, forces @ tangents.T)
        return dict(zip(self.widths, np.split(table, np.cumsum([*self.widths.values()])[:-1], axis=1), strict=False))

    def remainder(self, variables: Coefficients) -> tuple[float, dict[Variable, Array], Array]:
        """What is left of the penalty after its linear part, its derivatives by the variables, and its curvature."""
        change = self._read(variables) @ self.tangents
        value, slope, curvature = self.pieces(self.values + change)
        left = total(self.limit.comm, np.vdot(self.masses, value - self.at_centre[0] - self.at_centre[1] * change))
        forces = self.masses * (slope - self.at_centre[1])
        return float(left), self._pulled_back(forces, self.tangents), self.masses * curvature

    def hessian(self, curvature: Array, changes: Coefficients) -> dict[Variable, Array]:
        """A penalty acts at few places, so only those are formed."""
        places = curvature.any(axis=0)
        tangents, table = self.tangents[:, places], self._read(changes)
        return self._pulled_back(curvature[:, places] * (table @ tangents), tangents)
