"""A control that is continuous and piecewise linear in time. Its unknowns are a table, with a row for each node."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from scipy import sparse

from pde_tr.backend.interface import interpolator
from pde_tr.controls.block import Block
from pde_tr.equations.in_time.formulation import TimeFormulation
from pde_tr.equations.stages import TimeStep
from pde_tr.fem.nodal import nodal_reader
from pde_tr.fem.trajectory import from_rows
from pde_tr.optimize.space import Metric, euclidean
from pde_tr.optimize.vectors import Array, Indices, Mask, total
from pde_tr.problem.expressions import depends_on, is_trajectory, mesh_of, time_derivatives
from pde_tr.problem.parts import constrained
from pde_tr.problem.residual import form_of
from pde_tr.problem.statement import Constraint, Prior, Statement, as_list, objective_terms
from pde_tr.problem.time_grid import slope_order, trapezoid_weights
from pde_tr.problem.types import Given, Taped
from pde_tr.safeguards import EXACT_SOLVE
from pde_tr.solvers.metric import MatrixMetric
from pde_tr.solvers.product_metrics import ProductMetric, StiffInBoth, StiffInTime, mass_in_time, stiffness_in_time


@dataclass(frozen=True)
class _FilledRows:
    """A control on a boundary is far smaller than its `Function`, so its rows are filled in only when they are read."""

    unknowns: Array
    index: Indices | slice
    background: Array

    def __getitem__(self, node: int) -> Array:
        row = self.background.copy()
        row[self.index] = self.unknowns[node]
        return row


def _differs_at_start(constraint: Constraint, problem: Statement) -> bool:
    parts = constrained(constraint), constraint.lower, constraint.upper
    return any(
        is_trajectory(each) or depends_on(each, problem.time.t) or depends_on(each, problem.state) for each in parts
    )


class TimeBlock(Block):
    times: Array

    def __init__(
        self, spatial: Block, forms: TimeFormulation, times: Array, steps: Sequence[TimeStep], term_count: int
    ) -> None:
        """`term_count` is the place of the constraints' terms, after the user's."""
        self._spatial, self.forms, self.times = spatial, forms, times
        self.control, self.name, self.comm, self.space = spatial.control, spatial.name, spatial.comm, spatial.space
        self.mesh, self.is_number = spatial.mesh, False
        self.shape = len(times), spatial.size
        self.size = len(times) * spatial.size
        self.lumped, self.gram = trapezoid_weights(times), mass_in_time(times)
        stages = [stage for step in steps for stage in step.stages]
        shares, nodes = np.array([stage.share for stage in stages]), np.array([stage.step for stage in stages])
        entries = np.append(1 - shares, shares), (np.tile(np.arange(len(stages)), 2), np.append(nodes, nodes + 1))
        samples = sparse.csr_matrix(entries, shape=(len(stages), len(times)))
        self.quadrature = (samples.T @ sparse.diags([stage.weight for stage in stages]) @ samples).tocsr()
        # Implicit Euler never reads the control at the start.
        # Its second value then meets every constraint on the controls alone that is the same at both times.
        problem = forms.problem
        readers = [*as_list(problem.time.initial), *time_derivatives(form_of(problem))]
        readers += [constrained(each) for each in as_list(problem.constraints) if _differs_at_start(each, problem)]
        terms = objective_terms(problem)
        readers += [each.function for each in terms if isinstance(each, Prior)]
        sloped = [each for each in [*terms, *as_list(problem.constraints)] if slope_order(problem, each)]
        readers += [part for each in sloped for part in as_list(getattr(each, "expression", each))]
        is_read = any(depends_on(each, self.control.function) for each in readers)
        is_observed = not all(sample.index == term_count for sample in stages[0].terms)
        self.is_start_idle = self.quadrature[0, 0] == 0 and not is_read and not is_observed

    @property
    def spatial(self) -> Block:
        return self._spatial

    def over_time(self, in_space: Metric) -> Metric:
        return ProductMetric(self.gram, in_space)

    def with_slopes(self, stiff: Metric | None, action: Callable[[Array], Array]) -> Metric | None:
        """A preconditioner for a regulariser with this action, if that has the slopes in it. `stiff` is one without.

        Noise that is constant in time shows the weight of the values, and a zigzag that of the slopes.
        """
        plain, stiffness = self.spatial.metric, stiffness_in_time(self.times)
        in_space = stiff.in_space if isinstance(stiff, ProductMetric) else plain
        parts = ProductMetric(self.quadrature, in_space), ProductMetric(stiffness, plain)
        noise = np.tile(np.random.default_rng(self.comm.rank).normal(size=self.spatial.size), self.nodes)
        zigzag = np.repeat((-1.0) ** np.arange(self.nodes), self.spatial.size)

        def square(operator: Callable[[Array], Array], values: Array) -> float:
            return float(total(self.comm, values @ operator(values)))

        of_values = square(action, noise) / square(parts[0].apply, noise)
        of_slopes = square(action, zigzag) - of_values * square(parts[0].apply, zigzag)
        if not (of_slopes := of_slopes / square(parts[1].apply, zigzag)) > 0:
            return None
        if isinstance(in_space, MatrixMetric) and isinstance(plain, MatrixMetric) and in_space is not plain:
            return StiffInBoth(self.gram, of_slopes * stiffness, in_space, plain)
        # A seminorm is made definite by about its lowest eigenvalue above zero.
        of_values = max(of_values, of_slopes / np.ptp(self.times) ** 2)
        return StiffInTime(of_values * self.quadrature + of_slopes * stiffness, plain, self.comm)

    @cached_property
    def components(self) -> list[Mask]:
        return [np.tile(mask, self.nodes) for mask in self.spatial.components]

    @cached_property
    def mass(self) -> Metric:
        return self.over_time(self.spatial.mass)

    @cached_property
    def metric(self) -> Metric:
        return euclidean(self.size) if self.control.norm == "l2" else self.over_time(self.spatial.metric)

    @property
    def regular(self) -> Metric:
        return ProductMetric(self.quadrature, self.spatial.metric)

    def given(self, value: Given, what: str, missing: float) -> Array:
        reader: Callable[[Given], Callable[[], Array]] = partial(
            self._reader, what=f"{self.name}: {what}", missing=missing
        )
        return self.forms.over_time(value, self.times, reader).reshape(-1)

    def _reader(self, value: Given, what: str, missing: float) -> Callable[[], Array]:
        read = nodal_reader(value, self.space, what, missing)
        return lambda: read()[self.spatial.index]

    def carried(self, value: Given, what: str) -> Array:
        """`given`, except that nodes which a field from another mesh does not cover keep the function's values."""

        def reader(source: Given) -> Callable[[], Array]:
            is_foreign = isinstance(source, fd.Function) and mesh_of(source) is not self.mesh
            if not is_foreign or self.spatial.is_number or len(self.space) > 1:
                return self._reader(source, what, 0.0)
            read = interpolator(source, self.space, allow_missing_dofs=True, default_missing_val=np.nan)
            return lambda: np.where(np.isnan(found := read()), self.spatial.values, found)[self.spatial.index]

        return self.forms.over_time(value, self.times, reader).reshape(-1)

    def start(self) -> Array:
        return self.given(self.control.function if self.control.start is None else self.control.start, "start", 0.0)

    def place(self, unknown: int) -> str:
        node, entry = divmod(unknown, self.spatial.size) if unknown >= 0 else (0, -1)
        return f"{self.spatial.place(entry)} at t = {self.times[node]:g}"

    @property
    def durations(self) -> Array:
        return np.asarray(self.quadrature @ np.ones(self.nodes))

    def tidy(self, unknowns: Array) -> Array:
        rows = unknowns.reshape(self.shape)
        return np.concatenate([rows[1:2], rows[1:]]).reshape(-1) if self.is_start_idle else unknowns

    def tidy_transposed(self, dual: Array) -> Array:
        rows = dual.reshape(self.shape)
        return np.concatenate([0 * rows[0], rows[0] + rows[1], *rows[2:]]) if self.is_start_idle else dual

    def to_user(self, unknowns: Array, background: bool = True, dual: bool = False) -> Taped:
        rows = _FilledRows(unknowns.reshape(self.shape).copy(), self.spatial.index, self.spatial.values * background)
        return from_rows(self.times, self.space, self.control.function.name(), rows)

    def to_tape(self, unknowns: Array, dual: bool = False) -> list[Taped]:
        return [self.spatial.to_user(row, not dual, dual) for row in unknowns.reshape(self.shape)]

    def riesz_maps(self) -> list[object]:
        """A tape's controls are measured one by one, so the mass in time is lumped."""

        def riesz(weight: float, dual: fd.Cofunction) -> fd.Function:
            gradient = self.spatial.metric.solve(self.spatial.from_user(dual), EXACT_SOLVE)
            return self.spatial.to_user(gradient / weight, False)

        return [partial(riesz, weight) for weight in self.lumped]
