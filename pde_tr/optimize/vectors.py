"""Distributed vectors. A derivative is a `Dual`, a direction is a `Primal`, and only their pairing is a number."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]
BLOCK = 64  # [tuned] rows at a time: enough for products of matrices to run at full speed


class Communicator(Protocol):
    """What we use of an MPI communicator."""

    @property
    def size(self) -> int: ...
    @property
    def rank(self) -> int: ...
    def allgather(self, value: Any) -> list[Any]: ...
    def allreduce(self, value: Any) -> Any: ...


def total(comm: Communicator, value: Any) -> Any:
    """The sum over ranks. mpi4py reduces objects on one rank and broadcasts, so all ranks get the same bits."""
    if comm.size == 1:
        return value
    if isinstance(value, np.float64 | np.int64):  # pickling these takes five times as long as the reduction
        return np.array(comm.allreduce(value.item()))[()]
    return comm.allreduce(value)


def count(comm: Communicator, mask: Mask) -> int:
    return int(total(comm, np.count_nonzero(mask)))


def largest(comm: Communicator, values: Array) -> float:
    """The largest magnitude on any rank."""
    return float(np.max(comm.allgather(np.abs(values).max(initial=0.0))))


def length(comm: Communicator, values: Array) -> float:
    """The Euclidean norm."""
    return float(total(comm, values.dot(values))) ** 0.5


def lengths(comm: Communicator, values: Array, parts: Sequence[slice]) -> Array:
    """The Euclidean norm of each part."""
    squares = [float((own := values[part]).dot(own)) for part in parts]
    return np.sqrt(squares if comm.size == 1 else np.sum(comm.allgather(squares), axis=0))


def rows_in_cache(comm: Communicator, size: int) -> int:
    """Of a table whose rows have this size on this rank. They fill 2 MB, and are at least enough to repay a call."""
    return int(max(250_000 // max([1, *comm.allgather(size)]), 16))


class Vector:
    """This rank's entries of a vector. The entries are never changed in place."""

    __slots__ = ("array", "comm")
    __array_ufunc__ = None  # so that a NumPy scalar times a vector is a vector

    def __init__(self, array: Array, comm: Communicator) -> None:
        self.array = array
        self.comm = comm

    def like(self, array: Array) -> Self:
        return type(self)(array, self.comm)

    def __add__(self, other: Self) -> Self:
        return self.like(self.array + other.array) if type(other) is type(self) else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self.like(self.array - other.array) if type(other) is type(self) else NotImplemented

    def __rmul__(self, factor: float) -> Self:
        return self.like(factor * self.array)

    def __neg__(self) -> Self:
        return self.like(-self.array)

    def only(self, mask: Mask | None) -> Self:
        """Zero outside the mask. `None` stands for all entries."""
        return self if mask is None else self.like(np.where(mask, self.array, 0.0))


class Primal(Vector):
    """A control, or a direction in which to change it."""

    __slots__ = ()


class Dual(Vector):
    """A linear functional on controls."""

    __slots__ = ()

    def __call__(self, direction: Primal) -> float:
        return float(total(self.comm, self.array @ direction.array))


def gram_action(rows: Array, direction: Primal) -> Dual:
    """RᵀR times a direction, where each rank has its own columns of R."""
    return Dual(total(direction.comm, rows @ direction.array) @ rows, direction.comm)
