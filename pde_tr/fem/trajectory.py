"""A field that varies in time."""

from collections.abc import Iterator, Sequence
from tempfile import TemporaryFile
from typing import Any, Protocol
from weakref import finalize

import firedrake as fd
import numpy as np
from scipy import sparse

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array, Indices
from pde_tr.problem.arrays import as_floats, float_type
from pde_tr.problem.time_grid import covers
from pde_tr.problem.types import FunctionSpace, Sparse


class Rows(Protocol):
    def __getitem__(self, index: int, /) -> Array: ...


class Trajectory:
    """`Function`s at increasing `times`, joined linearly. Indexing and `at` give copies.

    Args:
        times: Two or more times. They are kept as the array `times`.
        functions: One `Function` for each, all in one space.
    """

    _float_type: type[np.floating[Any]] = np.float64

    def __init__(self, times: Sequence[float], functions: Sequence[fd.Function]) -> None:
        self.times, self._float_type = np.array(as_floats(times, "a Trajectory's times")).squeeze(), float_type(times)
        functions = list(functions)  # a table's column would be indexed by its labels
        if not np.isfinite(self.times).all():
            raise ProblemError("one of a Trajectory's times is missing or infinite. Remove it with its Function.")
        if self.times.shape != (len(functions),) or len(functions) < 2 or not (np.diff(self.times) > 0).all():
            raise ProblemError("a Trajectory needs two or more increasing times, and one Function for each.")
        if any(
            not isinstance(each, fd.Function) or each.function_space() != functions[0].function_space()
            for each in functions
        ):
            raise ProblemError("a Trajectory's entries must be Functions in one space. Interpolate them into one.")
        self._space, self._name = functions[0].function_space(), functions[0].name()
        self._rows: Rows = [Field(each).read() for each in functions]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(len(self))[index]
        return [self[each] for each in chosen] if isinstance(chosen, range) else self._function(self._rows[chosen])

    def __iter__(self) -> Iterator[fd.Function]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Trajectory of {self._name!r} at {len(self)} times from {self.times[0]:g} to {self.times[-1]:g}>"

    def at(self, t: float) -> fd.Function:
        """The field at any time from the first to the last."""
        first, last = self.times[0], self.times[-1]
        if not covers(self, np.array(float(t)), t):
            raise ProblemError(f"t={float(t):g} is outside this Trajectory. Ask for a time from {first:g} to {last:g}.")
        return self._function(values_at(self, float(t)))

    def _function(self, values: Array) -> fd.Function:
        field = Field(fd.Function(self._space, name=self._name))
        field.write(values)
        return field.function


def from_rows(times: Array, space: FunctionSpace, name: str, rows: Rows) -> Trajectory:
    """`rows[i]` holds this rank's entries at `times[i]`."""
    trajectory = Trajectory.__new__(Trajectory)
    trajectory.times, trajectory._space, trajectory._name, trajectory._rows = times.copy(), space, name, rows
    return trajectory


def in_space(trajectory: Trajectory, space: FunctionSpace) -> Trajectory:
    """The same entries, on another mesh of the same topology."""
    return from_rows(trajectory.times, space, trajectory._name, trajectory._rows)


def _bracket(nodes: Array, times: Array | float) -> tuple[Indices, Array]:
    """The interval of each time, and how far along it lies. Beyond the ends, the end values hold."""
    index = np.clip(np.searchsorted(nodes, times, side="right") - 1, 0, len(nodes) - 2)
    return index, np.clip((times - nodes[index]) / (nodes[index + 1] - nodes[index]), 0.0, 1.0)


def values_at(trajectory: Trajectory, time: float) -> Array:
    index, share = _bracket(trajectory.times, time)
    before, after = trajectory._rows[int(index)], trajectory._rows[int(index) + 1]
    return np.asarray(after if share == 1 else before + share * (after - before))


def interpolation_in_time(nodes: Array, times: Array) -> Sparse:
    """The matrix from values at the nodes to those of their piecewise linear interpolant at the times."""
    (index, share), rows = _bracket(nodes, times), np.arange(len(times))
    entries = np.concatenate([1 - share, share]), (np.tile(rows, 2), np.concatenate([index, index + 1]))
    return sparse.csr_matrix(entries, shape=(len(times), len(nodes)))


class RowsOnDisk:
    """Rows that do not fit into the memory budget, in a temporary file."""

    def __init__(self, size: int) -> None:
        self.file, self.size = TemporaryFile(), size  # noqa: SIM115  (it lives as long as the rows)
        finalize(self, self.file.close)

    def append(self, row: Array) -> None:
        self.file.write(row.tobytes())

    def __getitem__(self, index: int) -> Array:
        self.file.seek(8 * self.size * int(index))
        return np.frombuffer(self.file.read(8 * self.size), dtype=float)
