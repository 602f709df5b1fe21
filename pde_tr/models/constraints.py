"""A constraint on one level: its bounds and multipliers at each node in space and time, and its terms of the objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import form_matrix, norm_form, support
from pde_tr.fem.nodal import add, nodal_reader, nodal_values, node_namer
from pde_tr.models.constrained_values import Integral, at_nodes
from pde_tr.problem.expressions import is_number_space
from pde_tr.problem.parts import constrained
from pde_tr.problem.statement import Constraint, as_list
from pde_tr.problem.time_grid import trapezoid_weights
from pde_tr.trust_region.space import lumped
from pde_tr.trust_region.vectors import Array, count, largest, total


@dataclass
class Penalty:
    """What the levels share of a constraint. A weight of zero leaves it out of the objective."""

    weight: float = 0.0
    tolerance: float = np.inf


class Limit:
    def __init__(self, stated: Constraint, name: str, forms: Any, penalty: Penalty, times: Any = None) -> None:
        self.stated, self.name, self.penalty, self.times, self.comm = stated, name, penalty, times, forms.mesh.comm
        self.is_cubic, self.is_frozen = stated.penalty == "moreau-yosida", False
        target = constrained(stated)
        if isinstance(target, ufl.Form):
            self.observed: Any = Integral(forms.form(target), forms.variables, forms.mesh)
        else:
            self.observed = at_nodes(forms.expression(target), stated.measure, forms.variables, forms.mesh)
        self.space = self.observed.space
        self.is_number = is_number_space(self.space)
        self.weights = self._weights()
        self.lower, self.upper = (
            self._bound(forms, key, missing) for key, missing in (("lower", -np.inf), ("upper", np.inf))
        )
        if count(self.comm, ~(self.lower <= self.upper)):
            raise ProblemError(f"{name}: lower is not at or below upper everywhere. Correct or swap the bounds.")
        self.durations = np.ones(1) if times is None else trapezoid_weights(times)
        self.multipliers = np.zeros((len(self.durations), self.weights.size))
        """Densities, positive at an upper bound and negative at a lower one."""
        self.terms = [LimitTerm(self, node) for node in range(len(self.durations))]

    @cached_property
    def mass(self) -> Any:
        return form_matrix(norm_form("L2", self.space, self.stated.measure))

    def _weights(self) -> Array:
        if self.is_number:
            return np.ones(int(self.comm.rank == 0))
        diagonal = self.mass.diagonal() * support(self.mass)
        if count(self.comm, diagonal > 0) == 0:
            raise ProblemError(f"{self.name}: its measure is empty. Check the label against the mesh's.")
        return lumped(self.comm, diagonal, self.mass.multiply)

    def _bound(self, forms: Any, key: str, missing: float) -> Array:
        value, what = getattr(self.stated, key), f"{self.name}: {key}"
        if self.times is None:
            table = nodal_values(value, self.space, what, missing)[None]
        else:
            table = forms.over_time(value, self.times, lambda each: nodal_reader(each, self.space, what, missing))
        return np.where(self.weights > 0, table, missing)

    def leave_out_start(self) -> None:
        self.lower[0], self.upper[0] = -np.inf, np.inf

    def pieces(self, values: Array, at: Any = slice(None)) -> tuple[Array, Array, Array]:
        """The penalty's density at these values of the nodes `at` in time, and its first two derivatives."""
        lower, upper, multipliers, weight = self.lower[at], self.upper[at], self.multipliers[at], self.penalty.weight
        if self.is_frozen or not weight:  # the Lagrangian's own term
            return multipliers * _slack(values, multipliers, lower, upper), multipliers, 0 * values
        if self.is_cubic:
            excess = values - np.clip(values, lower, upper)
            return weight * np.abs(excess) ** 3, 3 * weight * excess * np.abs(excess), 6 * weight * np.abs(excess)
        shifted = values + multipliers / weight
        gap = values - np.clip(shifted, lower, upper)
        is_active = (shifted < lower) | (shifted > upper) | (lower == upper)
        return (multipliers + weight / 2 * gap) * gap, is_active * (multipliers + weight * gap), weight * is_active

    def estimates(self, values: Array) -> Array:
        """The multipliers for which the penalised objective's derivative is the Lagrangian's."""
        return self.pieces(values)[1]

    def excess(self, values: Array) -> Array:
        return np.abs(values - np.clip(values, self.lower, self.upper))

    def violation(self, values: Array) -> float:
        return largest(self.comm, self.excess(values))

    def defect(self, values: Array) -> float:
        """The violation; or, if that is more, the distance from a bound that has a multiplier."""
        slack = _slack(values, self.estimates(values), self.lower, self.upper)
        return max(self.violation(values), largest(self.comm, slack))

    def priced(self, values: Array) -> Array:
        """The Lagrangian's term at each node in time."""
        estimates = self.estimates(values)
        return total(
            self.comm, self.durations * (estimates * _slack(values, estimates, self.lower, self.upper) @ self.weights)
        )

    def size(self, values: Array) -> float:
        """Of the bounds; or, if they are zero, of the values."""
        bounds = np.concatenate([self.lower, self.upper])
        return largest(self.comm, bounds[np.isfinite(bounds)]) or largest(self.comm, values[:, self.weights > 0])

    def recorded(self) -> Array:
        """The values that the last evaluation met."""
        return np.array([term.values for term in self.terms])

    def worst_place(self, values: Array) -> str:
        excess, worst = self.excess(values), self.violation(values)
        place, describe = None, node_namer(self.space)
        if excess.size and excess.max() == worst:
            node, entry = np.unravel_index(excess.argmax(), excess.shape)
            place = describe(int(entry)) + ("" if self.times is None else f" at t = {self.times[node]:g}")
        place = next(each for each in self.comm.allgather(place) if each is not None)
        return f"{self.name} is violated by {worst:.3g}{place}"


def _slack(values: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
    return np.where(multipliers > 0, values - upper, np.where(multipliers < 0, values - lower, 0.0))


class LimitTerm:
    """A constraint's penalty at one time."""

    def __init__(self, limit: Limit, node: int) -> None:
        self.limit, self.node, self.observed = limit, node, limit.observed
        self.values = np.zeros(limit.weights.size)

    def _pieces(self, values: Array) -> list[Array]:
        return [self.limit.weights * piece for piece in self.limit.pieces(values, self.node)]

    def value(self) -> float:
        self.values = self.observed.value()
        return float(total(self.limit.comm, self._pieces(self.values)[0].sum()))

    def gradient(self, variable: Variable) -> Array | None:
        slope = self._pieces(self.observed.value())[1]
        return self.observed.pull_back(variable, slope) if count(self.limit.comm, slope != 0) else None

    def hessian(self, variable: Variable) -> Array | None:
        _, slope, curvature = self._pieces(self.observed.value())
        if not count(self.limit.comm, (slope != 0) | (curvature != 0)):
            return None
        return add(
            self.observed.pull_back(variable, curvature * self.observed.tangent()),
            self.observed.curvature(variable, slope),
        )


def limits_of(forms: Any, penalties: dict[int, Penalty], times: Any = None) -> list[Limit]:
    stated = as_list(forms.problem.constraints)
    names = (
        [f"constraints[{index}]" for index in range(len(stated))]
        if len(stated) > 1
        else ["the constraint"] * len(stated)
    )
    return [
        Limit(each, names[index], forms, penalties.setdefault(index, Penalty()), times)
        for index, each in enumerate(stated)
    ]


def lagrangian_of(solution: Any) -> float:
    """The objective, corrected to first order for what is left of the constraints' violations."""
    pairs = zip(solution.model.limits, solution.constrained, strict=True)
    return float(solution.objective + sum(limit.priced(values).sum() for limit, values in pairs))


def is_constrained(solution: Any) -> bool:
    """Whether any constraint acts there."""
    pairs = zip(solution.model.limits, solution.constrained, strict=True)
    return any(count(limit.comm, limit.estimates(values) != 0) for limit, values in pairs)
