"""One control's unknowns, with their inner product, bounds and starting value."""

from functools import cached_property
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.gram import form_matrix, has_derivatives, norm_form, submatrix, support
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.nodal import carry_over, is_nodal, nodal_values, node_namer
from pde_tr.optimize.space import FOR_NORMS, Diagonal, Metric, euclidean
from pde_tr.optimize.vectors import Array, Mask, count
from pde_tr.problem.arrays import as_given
from pde_tr.problem.expressions import is_number_space, label, mesh_of
from pde_tr.problem.statement import Control
from pde_tr.problem.types import Comm, Given, Taped
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.solvers.linear import is_symmetric
from pde_tr.solvers.metric import MatrixMetric


class Block:
    """One control: some of the entries of a `Function` are unknowns, and the rest keep their values."""

    times: Array | None = None
    """The nodes of the time grid, if the control varies in time."""

    lumped: Array = np.ones(1)
    """Their shares of the time."""

    @property
    def durations(self) -> Array:
        """The same by the objective's own quadrature."""
        return self.lumped

    @property
    def nodes(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def spatial(self) -> "Block":
        return self

    def carried(self, value: Given, what: str) -> Array:
        """`given`, except that nodes which a field from another mesh does not cover keep their starting values."""
        is_field = (
            isinstance(value, fd.Function)
            and not self.is_number
            and cast(fd.Function, value).ufl_shape == self.space.value_shape
        )
        return (
            carry_over(value, self.space, self.filled(self.start()))[self.index]
            if is_field
            else self.given(value, what, 0.0)
        )

    def over_time(self, in_space: Metric) -> Metric:
        return in_space

    @cached_property
    def components(self) -> list[Mask]:
        """Those of a vector or of a mixed space, which may have units of their own."""
        if len(self.layout.components) == 1:
            return []
        labels = np.empty(self.layout.size, dtype=int)
        for index, component in enumerate(self.layout.components):
            labels[component] = index
        return [labels[self.index] == index for index in range(len(self.layout.components))]

    @property
    def regular(self) -> Metric:
        """The metric as the objective's own quadrature sees it. A regulariser is usually a multiple of this."""
        return self.metric

    def __init__(self, control: Control, context: Context, held: Mask | None = None) -> None:
        self.control, self.name, self.context = control, label(control.function), context
        self.layout = Field(control.function)
        self.comm, self.space, self.mesh = self.layout.comm, self.layout.space, mesh_of(control.function)
        self.values = self.layout.read()
        self.is_number = is_number_space(self.space)
        self.unknown = np.ones(self.layout.size, dtype=bool)
        if control.measure is not None and not self.is_number:
            self.unknown = support(self._mass_matrix)
            if count(self.comm, self.unknown) == 0:
                raise ProblemError(f"{self.name}: its measure is empty. Check the label against the mesh's.")
        if held is not None:
            self.unknown &= ~held
        self.size = int(np.count_nonzero(self.unknown))
        self.index = slice(None) if self.unknown.all() else np.flatnonzero(self.unknown)

    @cached_property
    def _mass_matrix(self) -> Matrix:
        if self.control.measure is None:
            return self.context.mass_matrix(self.space)
        return form_matrix(norm_form("L2", self.space, self.control.measure), self.context.patterns)

    @cached_property
    def mass(self) -> Metric:
        """The L2 inner product, in which controls move to coarser levels."""
        if self.is_number:
            return euclidean(self.size)
        return MatrixMetric(submatrix(self._mass_matrix, self.unknown), self.space)

    @cached_property
    def metric(self) -> Metric:
        norm = self.control.norm
        if norm == "l2" or (self.is_number and not callable(norm)):
            return euclidean(self.size)
        if norm == "L2":
            return self.mass if self.control.measure is None else self._definite(self.mass)
        form = norm_form(norm, self.space, self.control.measure)
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
            raise ProblemError(f"{self.name}: norm(a, b) must return a form in both, such as inner(a, b) * dx.")
        if self.is_number and callable(norm) and not self.space.value_shape:
            one = fd.Function(self.space).assign(1.0)
            return Diagonal(np.full(self.size, float(fd.assemble(norm(one, one)))))
        matrix = submatrix(form_matrix(form, self.context.patterns), self.unknown)
        if not is_symmetric(matrix):
            raise ProblemError(f"{self.name}: norm(a, b) is not symmetric. Give an inner product.")
        metric = self.metric_of(matrix, has_derivatives(form) and not self.is_number)
        return metric if norm == "H1" and self.control.measure is None else self._definite(metric)

    def metric_of(self, matrix: Matrix, stiff: bool) -> MatrixMetric:
        """From a Gram matrix on the unknowns."""
        is_whole = count(self.comm, ~self.unknown) == 0
        return MatrixMetric(matrix, self.space, stiff, self.context.prolongations if is_whole else None)

    def _definite(self, metric: Metric) -> Metric:
        probe = np.random.default_rng(0).random(self.size)
        try:
            if (
                count(self.comm, ~(metric.diagonal > 0)) == 0
                and self.comm.allreduce(probe @ metric.solve(probe, FOR_NORMS)) > 0
            ):
                return metric
        except SolveError:
            pass
        raise ProblemError(
            f"{self.name}: its norm is not positive on all its unknowns. Add an L2 term to the norm, name its "
            "measure with measure=, or use a continuous element for a control on a boundary."
        )

    def given(self, value: Given, what: str, missing: float) -> Array:
        return nodal_values(value, self.space, f"{self.name}: {what}", missing)[self.index]

    def bounds(self) -> tuple[Array, Array]:
        control = self.control
        if (control.lower is not None or control.upper is not None) and not all(map(is_nodal, self.space)):
            raise ProblemError(f"{self.name}: its unknowns are not point values, so it cannot have pointwise bounds.")
        return self.given(control.lower, "lower", -np.inf), self.given(control.upper, "upper", np.inf)

    def start(self) -> Array:
        return self.values[self.index] if self.control.start is None else self.given(self.control.start, "start", 0.0)

    def place(self, unknown: int) -> str:
        """Where an unknown lies, in words. Collective: pass -1 on ranks that do not ask."""
        if self.is_number and self.size > 1 and unknown >= 0:
            return f" in component {unknown}"
        describe = None if self.is_number else node_namer(self.space)
        return describe(np.flatnonzero(self.unknown)[unknown]) if describe and unknown >= 0 else ""

    def filled(self, unknowns: Array, background: bool = True) -> Array:
        """All entries of the `Function`. Without `background`, those that are no unknowns are zero."""
        if isinstance(self.index, slice):
            return unknowns
        if unknowns.ndim == 1:  # at every stage in time, where the general indexing below would cost several times more
            values = self.values.copy() if background else np.zeros(self.values.size)
            values[self.index] = unknowns
            return values
        values = np.empty((*unknowns.shape[:-1], self.values.size))
        values[...] = self.values if background else 0.0
        values[..., self.index] = unknowns
        return values

    def to_user(self, unknowns: Array, background: bool = True, dual: bool = False) -> Taped:
        if dual:
            self._check_for_tape()
        field = Field(fd.Function(self.space.dual() if dual else self.space, name=self.control.function.name()))
        field.write(self.filled(unknowns, background))
        return field.function

    def tidy(self, unknowns: Array) -> Array:
        """Sensible values for the unknowns that nothing reads."""
        return unknowns

    def tidy_transposed(self, dual: Array) -> Array:
        return dual

    def to_tape(self, unknowns: Array, dual: bool = False) -> list[Taped]:
        """The `Function`s, or `Cofunction`s, that stand for this control on a tape."""
        return [self.to_user(unknowns, not dual, dual)]

    def riesz_maps(self) -> list[object]:
        self._check_for_tape()
        return [self.riesz_map()]

    def _check_for_tape(self) -> None:
        if self.is_number and self.space.value_shape:
            raise ProblemError(
                f"{self.name}: Firedrake has no derivatives by a vector of numbers, so it cannot be on a tape. Give a "
                'list of Functions in FunctionSpace(mesh, "R", 0), or use tr.minimize.'
            )

    def from_user(self, value: Taped) -> Array:
        return Field(value).read()[self.index]

    def riesz_map(self) -> object:
        """The control's norm, for pyadjoint."""
        norm = self.control.norm
        if norm == "l2" or (self.is_number and not callable(norm)):
            return "l2"
        if self.control.measure is None or self.is_number:
            return fd.RieszMap(norm_form(norm, self.space, None), constant_jacobian=True) if callable(norm) else norm
        return lambda dual: self.to_user(self.metric.solve(self.from_user(dual), EXACT_SOLVE), background=False)


class NumberBlock(Block):
    """An `AdjFloat` on a user's tape. Like a value in R, it belongs to rank 0."""

    def __init__(self, control: Control, comm: Comm) -> None:
        self.control, self.comm, self.name, self.is_number = control, comm, "control", True
        self.size, self.index = int(comm.rank == 0), slice(None)
        self.values = self.from_user(control.function)

    @cached_property
    def components(self) -> list[Mask]:
        return []

    def given(self, value: Given, what: str, missing: float) -> Array:
        value = as_given(value, f"control: {what}")
        try:
            return self.from_user(missing if value is None else value)
        except (TypeError, ValueError):
            raise ProblemError(f"control: {what} is {value!r}, but is for a number. Give a number.") from None

    def bounds(self) -> tuple[Array, Array]:
        return self.given(self.control.lower, "lower", -np.inf), self.given(self.control.upper, "upper", np.inf)

    def to_user(self, unknowns: Array, background: bool = True, dual: bool = False) -> Taped:
        return AdjFloat(self.comm.bcast(float(unknowns[0]) if self.size else None))

    def from_user(self, value: Taped) -> Array:
        return np.full(self.size, float(value))
