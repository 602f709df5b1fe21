"""The tape inside each kind of reduced functional that pyadjoint and Firedrake ship."""

from copy import copy
from dataclasses import dataclass
from functools import partial

from firedrake.adjoint import EnsembleReducedFunctional, L2TransformedFunctional
from pyadjoint import ReducedFunctional
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from pde_tr.backend.internals.tapes import transformed_functional
from pde_tr.errors import ProblemError
from pde_tr.fem.recording import agreed
from pde_tr.optimize.vectors import Array
from pde_tr.problem.statement import Constraint
from pde_tr.problem.types import Comm


class RestatedTape(ReducedFunctional):
    """On a coarser mesh, with the bounds and constraints that go with it. No script has run it, so it has no values yet."""

    bounds: object
    constraints: list[Constraint]
    observed: dict[BlockVariable, Array]
    """The states that its integrals read, as the user's mesh has them at the recorded control."""


@dataclass(frozen=True)
class Unwrapped:
    outer: AbstractReducedFunctional
    """What is minimised."""
    inner: ReducedFunctional | None
    """What replays the tape. A class of the user's own may have none."""
    global_comm: Comm | None = None
    """The ranks that must fail together, if those are more than the mesh's."""
    has_levels: bool = True

    @property
    def is_plain(self) -> bool:
        """Whether the tape is all there is to it."""
        methods = ("__call__", "derivative", "hessian")
        is_stock = all(getattr(type(self.outer), name) is getattr(ReducedFunctional, name) for name in methods)
        return self.outer is self.inner and is_stock


def unwrapped(functional: AbstractReducedFunctional) -> Unwrapped:
    if isinstance(functional, ReducedFunctionalNumPy):
        if any(
            getattr(type(functional), name) is not getattr(ReducedFunctionalNumPy, name)
            for name in ("__call__", "derivative")
        ):
            raise ProblemError(
                f"{type(functional).__name__} changes the functional on NumPy arrays, which have no function space. "
                "Make that change in a subclass of ReducedFunctional, or on the tape."
            )
        return unwrapped(functional.rf)
    if isinstance(functional, L2TransformedFunctional):  # its controls are coefficients, and no fields
        return Unwrapped(functional, transformed_functional(functional), has_levels=False)
    if isinstance(functional, EnsembleReducedFunctional):
        if not functional.scatter_control and functional.ensemble.ensemble_comm.size > 1:
            raise ProblemError(
                "with scatter_control=False each member of the ensemble has controls of its own, which cannot be "
                "measured together. Give every member all the controls, and leave scatter_control at True."
            )
        outer, global_comm = copy(functional), functional.ensemble.global_comm
        outer.local_reduced_functional = _Member(functional.local_reduced_functional, global_comm)
        return Unwrapped(outer, functional.local_reduced_functional, global_comm)
    return Unwrapped(functional, functional if isinstance(functional, ReducedFunctional) else None)


class _Member:
    """If one member's solve failed, the others would wait for its share of the sum."""

    def __init__(self, functional: ReducedFunctional, global_comm: Comm) -> None:
        self.functional, self.global_comm, self.controls = functional, global_comm, functional.controls

    def __call__(self, values: object) -> object:
        return agreed(self.global_comm, partial(self.functional, values))

    def derivative(self, **keywords: object) -> object:
        return agreed(self.global_comm, partial(self.functional.derivative, **keywords))
