"""One nonlinear integral, assembled on a few entities and at all stages at once.

The compiled kernels run on private copies of each sample's values, with a row for each stage.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.interface import Field, LocalLoops, storage_keys
from pde_tr.fem.forms import Variable, along, by, differentiate
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.expressions import depends_on
from pde_tr.reduction.deim import Interpolation
from pde_tr.terms.term import FormTerm

Tables = dict[int, Array]
"""By the key of a kernel's input: its values, with a row for each stage."""
Coefficients = Mapping[Variable, Array]
"""By variable: its reduced coordinates, with a row for each stage."""


class SampledIntegral:
    """The kernels of one integral and of its derivatives, with a weight for each entity."""

    def __init__(self, integral: ufl.Integral, variables: Sequence[Variable], multiplier: Variable) -> None:
        self.weight = Field(fd.Function(fd.FunctionSpace(integral.ufl_domain(), "DG", 0)))
        weight = self.weight.function("+") if "interior" in integral.integral_type() else self.weight.function
        form = ufl.Form([integral.reconstruct(weight * integral.integrand())])
        self.variables = [each for each in (*variables, multiplier) if depends_on(form, each.value.function)]
        self.changing = [each for each in self.variables if each is not multiplier]
        self.values, self.whole = LocalLoops(form), FormTerm(ufl.Form([integral]), variables)
        gradient = cache(lambda variable: differentiate(form, by(variable)))
        self.gradients = cache(lambda variable: _loops(gradient(variable)))
        self.hessians = cache(lambda variable: _loops(differentiate(gradient(variable), along(self.changing))))


def _loops(form: ufl.Form) -> LocalLoops | None:
    return None if form is None else LocalLoops(form)


class Sampled:
    def __init__(
        self,
        integral: SampledIntegral,
        entities: Indices,
        weights: Array,
        bases: Coefficients,
        deim: Interpolation | None = None,
    ) -> None:
        """`bases` has each variable's modes, as rows of all its entries."""
        self.deim = deim
        self.integral, self.count, self.weights = integral, len(entities), weights
        self.gather = integral.values.gatherer(entities)
        self.dimensions = {variable: len(bases[variable]) for variable in integral.variables}
        self.local: dict[Variable, dict[int, tuple[int, int, Array]]] = {}
        """By variable and field: the keys of its value and its change, and its modes on the samples."""
        for variable in integral.variables:
            keys, modes = storage_keys(variable.value), []
            for mode in bases[variable]:
                variable.change.write(mode)
                modes.append(self.gather.like(variable.value, variable.change))
            sizes = self.gather.like(variable.value, variable.change)
            self.local[variable] = {
                field: (
                    keys[field],
                    storage_keys(variable.change)[field],
                    np.reshape([each[field] for each in modes], (len(modes), values.size)),
                )
                for field, values in sizes.items()
            }
        self.rows: list[int] = []
        self.factors: Any = []
        self.centre: Tables = {}

    @property
    def points(self) -> int:
        """This rank's: of the interpolation, or else the entities."""
        return int(np.count_nonzero(self.deim.picks >= 0)) if self.deim else self.count

    def record(self, row: int, factor: float) -> None:
        """Take the inputs as they are now for a stage's, where the integral counts with this factor."""
        self.rows.append(row)
        self.factors.append(factor)
        for key, values in self.gather().items():
            self.centre.setdefault(key, []).append(values)  # type: ignore[arg-type, attr-defined]

    def finish(self) -> None:
        self.centre = {key: np.array(rows) for key, rows in self.centre.items()}
        (key,) = storage_keys(self.integral.weight)
        sides = self.centre[key].shape[1] // max(self.count, 1)
        self.centre[key] = np.outer(self.factors, np.repeat(self.weights, sides))

    def at(self, shifts: Coefficients, without_centre: Variable | None = None) -> Tables:
        tables = dict(self.centre)
        for variable in filter(self.local.__contains__, shifts):
            for key, _, modes in self.local[variable].values():
                shift = shifts[variable][self.rows] @ modes
                tables[key] = shift if variable is without_centre else tables[key] + shift
        return tables

    def along(self, tables: Tables, changes: Coefficients) -> Tables:
        tables = dict(tables)
        for variable in self.integral.changing:
            for _, key, modes in self.local[variable].values():
                is_given = variable in changes
                tables[key] = (
                    changes[variable][self.rows] @ modes if is_given else np.zeros((len(self.rows), modes.shape[1]))
                )
        return tables

    def value(self, tables: Tables) -> Array:
        """This rank's part, by stage. So are the derivatives."""
        return self.integral.values.run(tables, self.count)[0][:, 0]

    def gradient(self, tables: Tables, variable: Variable) -> Array:
        return self._projected(self.integral.gradients(variable), tables, variable)

    def hessian(self, tables: Tables, variable: Variable) -> Array:
        return self._projected(self.integral.hessians(variable), tables, variable)

    def _projected(self, loops: LocalLoops | None, tables: Tables, variable: Variable) -> Array:
        result = np.zeros((len(self.rows), self.dimensions[variable]))
        for field, local in ({} if loops is None else loops.run(tables, self.count)).items():
            result += local @ self.local[variable][field][2].T
        return result

    def matrices(self, tables: Tables, tested: Variable, variable: Variable) -> Array:
        """The mixed second derivative at each stage. An entity's own few unknowns take fewer calls than the modes."""
        stages, count, loops = len(self.rows), self.count, self.integral.hessians(tested)
        result = np.zeros((self.dimensions[tested], stages * self.dimensions[variable]))
        tables = self.along(tables, {})
        for own, key, modes in self.local[variable].values() if loops else ():
            assert loops is not None
            width, columns = self.gather.width(own), []
            for unit in np.eye(width):
                columns.append(loops.run(tables | {key: np.tile(unit, (stages, count))}, count))
            for field in columns[0] if count else ():
                local = np.array([column[field].T for column in columns]).reshape(width, count, -1).transpose(1, 2, 0)
                halfway = local @ modes.reshape(-1, count, width).transpose(1, 2, 0)
                result += self.local[tested][field][2] @ halfway.reshape(-1, result.shape[1])
        return result.reshape(len(result), stages, -1).transpose(1, 0, 2)

    def contributions(self, changes: Coefficients, tested: Variable) -> Array:
        """What each entity adds to a second derivative: a row for each stage and mode, of equal weight for each stage."""
        loops, result = self.integral.hessians(tested), np.zeros((self.count, len(self.rows), self.dimensions[tested]))
        found = loops.run(self.along(self.centre, changes), self.count) if loops else {}
        for field, local in found.items() if self.count else ():
            modes = self.local[tested][field][2]
            result += local.reshape(len(local), self.count, -1).transpose(1, 0, 2) @ modes.reshape(
                len(modes), self.count, -1
            ).transpose(1, 2, 0)
        sizes = np.linalg.norm(result.sum(axis=0), axis=1)
        return (
            (result / np.maximum(sizes, 0.1 * sizes.max() + 1e-300)[:, None])
            .reshape(self.count, len(sizes) * result.shape[2])
            .T
        )
