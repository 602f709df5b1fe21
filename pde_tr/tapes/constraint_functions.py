"""Constrained numbers that the user's own code computes: a `ReducedFunctional`, or one of pyadjoint's constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional
from pyadjoint.optimization import constraints as stock
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.tapes import is_checkpointed
from pde_tr.errors import NoHessian, ProblemError, SolveError
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.probes import differenced
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Dual, Primal, count
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.tapes.model import TapedModel

T = TypeVar("T")
MOST_COMPONENTS = 100  # each has a dense row of the Jacobian, and a penalty of its own


class ConstraintFunction(Protocol):
    model: TapedModel
    name: str
    size: int = 1
    follows_tape: bool = False
    """Whether it reads what the objective's replay has left on the tape."""

    def compute(self, point: Primal) -> Sequence[float]: ...

    def differentiate(self, point: Primal, index: int) -> Dual: ...

    def curvature(self, reading: "ComponentValue", direction: Primal) -> Dual:
        return differenced(reading)(direction)

    def call(self, point: Primal, action: Callable[[], T]) -> T:
        return self.model.beside(point, action, self.follows_tape)

    def read(self, point: Primal) -> list["ComponentValue"]:
        values = self.model.comm.allgather(np.asarray(self.compute(point), dtype=float))
        if not np.isfinite(values).all():
            raise SolveError(f"{self.name} is not finite")
        return [ComponentValue(self, index, point, float(value)) for index, value in enumerate(values[0])]


@dataclass(eq=False)
class ComponentValue(Evaluation):
    """One component at one point."""

    function_of_controls: ConstraintFunction
    index: int
    point: Primal
    value: float

    @cached_property
    def space(self) -> Space:
        return self.function_of_controls.model.controls.space

    @cached_property
    def derivative(self) -> Dual:
        found = self.function_of_controls.differentiate(self.point, self.index)
        if count(found.comm, ~np.isfinite(found.array)):
            raise SolveError(f"the derivative of {self.function_of_controls.name} is not finite")
        return found

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.function_of_controls.curvature(self, direction)

    def nearby(self, point: Primal, looseness: float = 0.0) -> "ComponentValue":
        return self.function_of_controls.read(point)[self.index]


class Functional(ConstraintFunction):
    """On the objective's own tape it needs no replay of its own."""

    def __init__(self, functional: AbstractReducedFunctional, name: str, model: TapedModel) -> None:
        self.functional: AbstractReducedFunctional = functional
        self.name, self.model, own = name, model, model.functional.controls
        self.follows_tape = (
            type(functional) is ReducedFunctional
            and model.functional is model.inner
            and functional.tape is model.tape
            and not is_checkpointed(model.tape)
            and all(
                one.block_variable is other.block_variable for one, other in zip(functional.controls, own, strict=True)
            )
        )

    def _given(self, point: Primal, background: bool = True) -> object:
        return self.functional.controls.delist(self.model.controls.to_user(point, background))

    def _dual(self, values: Any) -> Dual:
        listed = values if self.functional.controls.listed else [values]
        return Dual(self.model.controls.from_user(listed), self.model.comm)

    def compute(self, point: Primal) -> list[float]:
        own = self.functional
        if self.follows_tape:
            return [self.call(point, lambda: float(own.functional.block_variable.saved_output * own.scale))]
        return [self.call(point, lambda: float(own(self._given(point))))]

    def differentiate(self, point: Primal, index: int) -> Dual:
        if not self.follows_tape:  # the tapes may share their controls, which another point has since overwritten
            self.compute(point)
        return self._dual(self.call(point, self.functional.derivative))

    def curvature(self, reading: ComponentValue, direction: Primal) -> Dual:
        self.differentiate(reading.point, 0)  # the second-order sweep reads the adjoints that this leaves
        change = self._given(direction, background=False)
        try:
            return self._dual(self.call(reading.point, lambda: self.functional.hessian(change)))
        except (NotImplementedError, SolveError, TypeError, AttributeError) as error:
            raise NoHessian(f"{self.name} gives no Hessian actions ({type(error).__name__}: {error})") from error


class Foreign(ConstraintFunction):
    """A class with `jacobian` gets one array of all the controls, as from IPOPT. Any other gets a list, as from ROL."""

    def __init__(self, constraint: stock.Constraint, name: str, model: TapedModel) -> None:
        self.constraint, self.name, self.model, self.comm = constraint, name, model, model.comm
        self.takes_array = _has_own(constraint, "jacobian")
        if not _has_own(constraint, "function") or not (
            self.takes_array or _has_own(constraint, "jacobian_adjoint_action")
        ):
            raise ProblemError(
                f"{name}: {type(constraint).__name__} needs the method function, and either jacobian or "
                "jacobian_adjoint_action. Add them, or give a tr.Constraint on a form or a ReducedFunctional."
            )
        self.follows_tape = True
        self.jacobian: tuple[Primal, Array] | None = None
        self.size = len(self.compute(model.controls.start))
        if not 0 < self.size <= MOST_COMPONENTS:
            raise ProblemError(
                f"{name} has {self.size} components, and may have 1 to {MOST_COMPONENTS}. For a limit at every point, "
                "give tr.Constraint(expression, lower=..., upper=...)."
            )

    def _given(self, point: Primal) -> Any:
        values = self.model.controls.to_user(point)
        return np.concatenate([_numbers(each) for each in values]) if self.takes_array else values

    def compute(self, point: Primal) -> list[float]:
        given = self._given(point)
        return list(self.call(point, lambda: _numbers(self.constraint.function(given))))

    def differentiate(self, point: Primal, index: int) -> Dual:
        given, controls = self._given(point), self.model.controls
        if not self.takes_array:
            return Dual(controls.from_user(self.call(point, lambda: self._adjoint_action(given, index))), self.comm)
        if self.jacobian is None or self.jacobian[0] is not point:
            found = self.call(point, lambda: _numbers(self.constraint.jacobian(given)))
            if found.size != self.size * np.size(given):
                raise ProblemError(
                    f"{self.name}: its jacobian has {found.size} entries, not {self.size} x {np.size(given)}. Give a "
                    "row for each component, with an entry for each unknown of all the controls."
                )
            self.jacobian = point, found.reshape(self.size, -1)
        return Dual(self._ours(self.jacobian[1][index], point), self.comm)

    def _ours(self, row: Array, point: Primal) -> Array:
        """This rank's unknowns, from all the entries of all the controls."""
        parts, first = [], 0
        for block, part in self.model.controls.split(point):
            sizes = self.comm.allgather(block.filled(part).size)
            own = first + sum(sizes[: self.comm.rank])
            parts.append(row[own : own + sizes[self.comm.rank]][block.index])
            first += sum(sizes)
        return np.concatenate(parts)

    def _adjoint_action(self, given: Any, index: int) -> list[fd.Cofunction]:
        if len(given) > 1 or not isinstance(given[0], fd.Function):
            raise ProblemError(
                f"{self.name}: jacobian_adjoint_action fills in the derivative by one Function alone. Add a jacobian "
                "method, or give a tr.Constraint on a form or a ReducedFunctional."
            )
        weights = self.constraint.output_workspace() if _has_own(self.constraint, "output_workspace") else 0.0
        result = fd.Cofunction(given[0].function_space().dual())
        self.constraint.jacobian_adjoint_action(given, _unit(weights, index, self.size), result)
        return [result]


def _has_own(constraint: stock.Constraint, method: str) -> bool:
    return getattr(type(constraint), method) is not getattr(stock.Constraint, method)


def _numbers(value: Any) -> Array:
    """Of all ranks, in pyadjoint's order."""
    if isinstance(value, list | tuple) and not all(isinstance(each, float) for each in value):
        return np.concatenate([_numbers(each) for each in value])
    if isinstance(value, fd.Function | fd.Cofunction):
        field = Field(value)
        return np.concatenate(field.comm.allgather(field.read()))
    return np.ravel(np.asarray(value.values() if isinstance(value, fd.Constant) else value, dtype=float))


def _unit(like: Any, index: int, size: int) -> object:
    """Of the workspace's kind, with a one at this place."""
    unit = np.eye(size)[index]
    if isinstance(like, fd.Constant):
        return fd.Constant(unit.reshape(like.ufl_shape))
    if isinstance(like, fd.Function):
        field = Field(fd.Function(like.function_space()))
        first = sum(field.comm.allgather(field.size)[: field.comm.rank])
        field.write(unit[first : first + field.size])
        return field.function
    return AdjFloat(1.0) if isinstance(like, float) and size == 1 else unit
