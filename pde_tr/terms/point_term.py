"""A misfit at points."""

from functools import cached_property
from math import prod

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable
from pde_tr.fem.nodal import add
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Chained
from pde_tr.optimize.vectors import Array, count, total
from pde_tr.problem.fitted import Factors
from pde_tr.problem.losses import ROBUST, Loss
from pde_tr.problem.observation_checks import ALL_MISSING
from pde_tr.problem.statement import Fitted, Observation
from pde_tr.problem.types import FunctionSpace, Mesh
from pde_tr.terms.term import Squares


class Points:
    """Points in a mesh. Each is owned by one rank, in an order of Firedrake's choosing."""

    def __init__(self, mesh: Mesh, coordinates: Array, strict: bool) -> None:
        self.count = len(coordinates)
        self.mesh = fd.VertexOnlyMesh(mesh, coordinates, missing_points_behaviour="ignore")
        numbers = fd.Function(fd.FunctionSpace(self.mesh.input_ordering, "DG", 0))
        numbers.dat.data_wo[:] = np.arange(len(numbers.dat.data_ro))
        self.order = Field(fd.Function(self.space(())).interpolate(numbers)).read().round().astype(int)
        found = self.order
        # Firedrake accepts points up to half a cell outside, which only a coarse level should.
        if strict and mesh.tolerance == 0.5 and not mesh.extruded:
            cell = mesh.coordinates.function_space().finat_element.cell
            reference = self.mesh.reference_coordinates.dat.data_ro.reshape(len(found), mesh.topological_dimension)
            distances = np.array([cell.distance_to_point_l1(each) for each in reference])
            found = found[distances < 1e-6 + self._rounding(mesh, coordinates)]
        missing = np.setdiff1d(np.arange(self.count), np.concatenate(mesh.comm.allgather(found)))
        if missing.size:
            others = f", and so are {missing.size - 1} more" if missing.size > 1 else ""
            raise ProblemError(
                f"points[{missing[0]}] = {tuple(coordinates[missing[0]].tolist())} is outside the domain{others}. "
                "Correct or remove it; for points on a curved boundary, set mesh.tolerance = 0.25 on the finest mesh."
            )

    def _rounding(self, mesh: Mesh, coordinates: Array) -> Array | float:
        """In reference coordinates: how far single precision may have moved each of this rank's points."""
        single = coordinates[:, (coordinates.astype(np.float32) == coordinates).all(axis=0)]
        if not single.size:
            return 0.0
        nodes = mesh.coordinates.function_space().cell_node_list[self.mesh.cell_parent_cell_list[: len(self.order)]]
        corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[nodes]
        extents = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
        spacing = float(np.finfo(np.float32).eps) * np.abs(single).max()
        return np.asarray(mesh.geometric_dimension * spacing / extents[:, mesh.topological_dimension - 1])

    def space(self, shape: tuple[int, ...]) -> FunctionSpace:
        return (
            fd.TensorFunctionSpace(self.mesh, "DG", 0, shape=shape) if shape else fd.FunctionSpace(self.mesh, "DG", 0)
        )

    def ours(self, rows: Array) -> Array:
        """From one row for each point as the user listed them, to this rank's entries."""
        return rows[self.order].reshape(-1)

    def listed(self, values: Array, shape: tuple[int, ...]) -> Array:
        rows = np.zeros((self.count, *shape))
        rows[self.order] = values.reshape(len(self.order), *shape)
        return total(self.mesh.comm, rows)


def check_read(points: Points, data: Array) -> None:
    """A `Function` or an expression shows only at the points whether it has values there."""
    if count(points.mesh.comm, np.isinf(data)):
        raise ProblemError("an Observation's data are not finite at its points. Mark a missing value with NaN.")
    if not count(points.mesh.comm, ~np.isnan(data)):
        raise ProblemError(f"at an Observation's points, {ALL_MISSING}")


class PointTerm(Squares):
    """`weight / 2 * (observed - data)²`, summed over points and components. A NaN in the data counts for nothing."""

    is_pointwise = True
    loss: Loss | None = None
    fitted: str | None = None
    """The name of its weight's factor, if that is `Fitted`."""

    def __init__(self, points: Points, observed: Nodal | Chained, data: Array, weight: float | Array) -> None:
        self.points, self.observed = points, observed
        self.data, self.weight = np.nan_to_num(data), np.where(np.isnan(data), 0.0, weight)
        self.shape, self.comm = observed.space.value_shape, observed.space.mesh().comm
        self.is_fixed = isinstance(observed, Nodal) and observed.change is None
        self.size = points.count * prod(self.shape)

    @cached_property
    def _guess(self) -> Array:
        return self.weight

    def set_factors(self, factors: Factors) -> None:
        if self.fitted:
            self.weight = factors.get(self.fitted, 1.0) * self._guess
            vars(self).pop("scales", None)

    @cached_property
    def scales(self) -> Array:
        """Of each residual, over its datum's misfit."""
        return self._listed(np.ones(self.data.size))

    def residual(self) -> Array:
        return self._listed(self._misfit())

    def residual_change(self) -> Array:
        return np.zeros(self.size) if self.is_fixed else self._listed(self.observed.tangent())

    def adjoint(self, variable: Variable, weights: Array) -> Array | None:
        return self.adjoint_unscaled(variable, self.scales * weights)

    def adjoint_unscaled(self, variable: Variable, weights: Array) -> Array | None:
        return self.observed.adjoint(variable, self.points.ours(weights.reshape(-1, *self.shape)))

    def _listed(self, values: Array) -> Array:
        return self.points.listed(self._present_weight() ** 0.5 * values, self.shape).reshape(-1)

    def _present_weight(self) -> Array:
        return self.weight

    def _misfit(self) -> Array:
        return self.observed.value() - self.data

    def value(self) -> float:
        return float(total(self.comm, self.weight @ self._misfit() ** 2)) / 2

    def gradient(self, variable: Variable) -> Array | None:
        return self.observed.adjoint(variable, self._present_weight() * self._misfit())

    def gauss_newton(self, variable: Variable) -> Array | None:
        if self.is_fixed:
            return None
        return self.observed.adjoint(variable, self._present_weight() * self.observed.tangent())

    def hessian(self, variable: Variable) -> Array | None:
        if self.is_fixed:
            return None
        return add(self.gauss_newton(variable), self.observed.second_adjoint(variable, self.weight * self._misfit()))


class RobustPointTerm(PointTerm):
    """With a loss. Its residuals and its Gauss-Newton Hessian are those of the squares reweighted at the present values."""

    loss: Loss

    def __init__(
        self, points: Points, observed: Nodal | Chained, data: Array, weight: float | Array, loss: Loss
    ) -> None:
        super().__init__(points, observed, data, weight)
        self.loss = loss

    def _in_noise(self) -> Array:
        return np.asarray(self.weight**0.5 * self._misfit())

    def _present_weight(self) -> Array:
        return np.asarray(self.weight * self.loss.weight(self._in_noise()))

    @property
    def scales(self) -> Array:
        return self._listed(np.ones(self.data.size))

    def value(self) -> float:
        return float(total(self.comm, self.loss.value(self._in_noise()).sum())) / 2

    def hessian(self, variable: Variable) -> Array | None:
        if self.is_fixed:
            return None
        weights = self.weight * self.loss.curvature(self._in_noise()) * self.observed.tangent()
        slopes = self._present_weight() * self._misfit()
        return add(self.observed.adjoint(variable, weights), self.observed.second_adjoint(variable, slopes))


def point_term(points: Points, observed: Nodal | Chained, data: Array, weight: Array, stated: Observation) -> PointTerm:
    loss = ROBUST.get(stated.loss)
    term = RobustPointTerm(points, observed, data, weight, loss) if loss else PointTerm(points, observed, data, weight)
    term.fitted = stated.weight.name if isinstance(stated.weight, Fitted) else None
    return term
