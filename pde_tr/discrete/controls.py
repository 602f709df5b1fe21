"""Between the user's controls and the optimiser's vectors: unknowns, inner products, bounds and starting values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat

from pde_tr.discrete.context import Context
from pde_tr.discrete.internals import Field
from pde_tr.discrete.linear import is_symmetric
from pde_tr.discrete.matrices import Matrix
from pde_tr.discrete.metric import MatrixMetric, form_matrix, has_derivatives, norm_form, submatrix, support
from pde_tr.discrete.nodal import is_nodal, nodal_values
from pde_tr.errors import ProblemError, SolveError
from pde_tr.problem.expressions import is_number_space, label, mesh_of
from pde_tr.problem.statement import Control
from pde_tr.trust_region.box import Box
from pde_tr.trust_region.space import EXACT, FOR_NORMS, Diagonal, Metric, Space, euclidean
from pde_tr.trust_region.vectors import Array, Dual, Mask, Primal, count, largest


class Block:
    """One control: some of the entries of a `Function` are unknowns, and the rest keep their values."""

    times: Any = None
    """The nodes of the time grid, if the control varies in time."""

    @property
    def nodes(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def spatial(self) -> "Block":
        return self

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
    def _mass_matrix(self) -> Any:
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
        if self.is_number:
            one = fd.Function(self.space).assign(1.0)
            return Diagonal(np.full(self.size, float(fd.assemble(norm(one, one)))))
        matrix = submatrix(form_matrix(form, self.context.patterns), self.unknown)
        if not is_symmetric(matrix):
            raise ProblemError(f"{self.name}: norm(a, b) is not symmetric. Give an inner product.")
        metric = self.metric_of(matrix, has_derivatives(form))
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

    def given(self, value: Any, what: str, missing: float) -> Array:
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
        if self.is_number or len(self.space) > 1:
            return ""
        element = self.space.sub(0).ufl_element() if self.space.value_shape else self.space.ufl_element()
        nodes = fd.Function(fd.VectorFunctionSpace(self.mesh, element)).interpolate(fd.SpatialCoordinate(self.mesh))
        if unknown < 0:
            return ""
        node = np.flatnonzero(self.unknown)[unknown] // self.space.block_size
        return f" at x = ({', '.join(f'{each:g}' for each in np.atleast_1d(nodes.dat.data_ro[node]))})"

    def filled(self, unknowns: Array, background: bool = True) -> Array:
        """All entries of the `Function`. Without `background`, those that are no unknowns are zero."""
        if isinstance(self.index, slice):
            return unknowns
        values = np.empty((*unknowns.shape[:-1], self.values.size))
        values[...] = self.values if background else 0.0
        values[..., self.index] = unknowns
        return values

    def to_user(self, unknowns: Array, background: bool = True, dual: bool = False) -> Any:
        field = Field(fd.Function(self.space.dual() if dual else self.space, name=self.control.function.name()))
        field.write(self.filled(unknowns, background))
        return field.function

    def tidy(self, unknowns: Array) -> Array:
        """Sensible values for the unknowns that nothing reads."""
        return unknowns

    def to_tape(self, unknowns: Array, dual: bool = False) -> list[Any]:
        """The `Function`s, or `Cofunction`s, that stand for this control on a tape."""
        return [self.to_user(unknowns, not dual, dual)]

    def riesz_maps(self) -> list[Any]:
        return [self.riesz_map()]

    def from_user(self, value: Any) -> Array:
        return Field(value).read()[self.index]

    def riesz_map(self) -> Any:
        """The control's norm, for pyadjoint."""
        norm = self.control.norm
        if norm == "l2" or (self.is_number and not callable(norm)):
            return "l2"
        if self.control.measure is None or self.is_number:
            return fd.RieszMap(norm_form(norm, self.space, None), constant_jacobian=True) if callable(norm) else norm
        return lambda dual: self.to_user(self.metric.solve(self.from_user(dual), EXACT), background=False)


class NumberBlock(Block):
    """An `AdjFloat` on a user's tape. Like a value in R, it belongs to rank 0."""

    def __init__(self, control: Control, comm: Any) -> None:
        self.control, self.comm, self.name, self.is_number = control, comm, "control", True
        self.size, self.index = int(comm.rank == 0), slice(None)
        self.values = self.from_user(control.function)

    def given(self, value: Any, what: str, missing: float) -> Array:
        try:
            return self.from_user(missing if value is None else value)
        except (TypeError, ValueError):
            raise ProblemError(f"control: {what} is {value!r}, but is for a number. Give a number.") from None

    def bounds(self) -> tuple[Array, Array]:
        return self.given(self.control.lower, "lower", -np.inf), self.given(self.control.upper, "upper", np.inf)

    def to_user(self, unknowns: Array, background: bool = True, dual: bool = False) -> Any:
        return AdjFloat(self.comm.bcast(float(unknowns[0]) if self.size else None))

    def from_user(self, value: Any) -> Array:
        return np.full(self.size, float(value))


class Controls:
    """All the controls of a problem on one mesh, as one vector."""

    def __init__(self, blocks: Sequence[Block], listed: bool) -> None:
        self.blocks, self.listed, self.comm = blocks, listed, blocks[0].comm
        self.ends = np.cumsum([block.size for block in blocks])[:-1]
        self.are_numbers = all(block.is_number for block in blocks)

    @cached_property
    def box(self) -> Box:
        bounds = [_ordered(block, *block.bounds()) for block in self.blocks]
        return Box(*(np.concatenate(side) for side in zip(*bounds, strict=True)))

    @cached_property
    def space(self) -> Space:
        sizes, metrics = [block.size for block in self.blocks], [block.metric for block in self.blocks]
        return Space(self.comm, sizes, metrics, [1.0] * len(sizes), self.box)

    @cached_property
    def regular(self) -> Space:
        return replace(self.space, metrics=[block.regular for block in self.blocks])

    @cached_property
    def l2(self) -> Space:
        return replace(self.space, metrics=[block.mass for block in self.blocks])

    @cached_property
    def unclipped_start(self) -> Primal:
        parts = [block.start() for block in self.blocks]
        for block, part in zip(self.blocks, parts, strict=True):
            if count(self.comm, ~np.isfinite(part)):
                raise ProblemError(f"{block.name}: its starting value is not finite everywhere. Give a finite one.")
        return self.primal(parts)

    @property
    def start(self) -> Primal:
        return self.box.clip(self.unclipped_start)

    def tidy(self, point: Primal) -> Primal:
        return self.box.clip(self.primal([block.tidy(part) for block, part in self.split(point)]))

    def snap(self, point: Primal) -> Primal:
        """Feasible, and back on the bounds that the round-off of an interpolation has moved it off."""
        sizes = [np.full(part.size, largest(self.comm, part)) for _, part in self.split(point)]
        return self.box.snap(point, 1e-13 * np.concatenate(sizes))

    def split(self, vector: Primal | Dual) -> list[tuple[Block, Array]]:
        return list(zip(self.blocks, np.split(vector.array, self.ends), strict=True))

    def primal(self, parts: Sequence[Array]) -> Primal:
        return Primal(np.concatenate(parts), self.comm)

    def dual(self, parts: Sequence[Array | None]) -> Dual:
        """From derivatives by all the entries of each `Function`."""
        pairs = zip(self.blocks, parts, strict=True)
        return Dual(
            np.concatenate([np.zeros(b.size) if part is None else part[b.index] for b, part in pairs]), self.comm
        )

    def to_user(self, point: Primal, background: bool = True) -> list[Any]:
        return [block.to_user(part, background) for block, part in self.split(point)]

    def from_user(self, values: Sequence[Any]) -> Array:
        return np.concatenate([block.from_user(value) for block, value in zip(self.blocks, values, strict=True)])


def _ordered(block: Block, lower: Array, upper: Array) -> tuple[Array, Array]:
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if count(block.comm, wrong) == 0:
        return lower, upper
    first = int(np.argmax(wrong)) if wrong.any() else -1
    place = block.place(first)
    found = f"lower={lower[first]:g} is not at or below upper={upper[first]:g}{place}" if first >= 0 else None
    found = next(filter(None, block.comm.allgather(found)))
    raise ProblemError(f"{block.name}: {found}, so no control is feasible. Correct or swap the bounds.")
