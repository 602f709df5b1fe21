"""The members of an ensemble, among whom experiments are shared out. Without an ensemble there is one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import TypeVar

import firedrake as fd
from mpi4py import MPI

from pde_tr.errors import ProblemError, SolveError, raising_together
from pde_tr.problem.types import Comm, Mesh

T = TypeVar("T")


@dataclass(frozen=True)
class Members:
    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)
    """It joins the ranks that hold the same part of the mesh."""
    everyone: Comm | None = None

    @classmethod
    def of(cls, ensemble: object) -> "Members":
        if ensemble is not None and not isinstance(ensemble, fd.Ensemble):
            raise ProblemError(
                f"ensemble is a {type(ensemble).__name__}. Give Ensemble(COMM_WORLD, ranks_for_each_member), and build "
                "the mesh with comm=ensemble.comm."
            )
        return cls() if ensemble is None else cls(ensemble.ensemble_comm, ensemble.global_comm)

    def check(self, mesh: Mesh) -> None:
        """Members add their vectors entry by entry, so their meshes must be split alike."""
        if self.everyone is None:
            return
        is_split = mesh.comm.size * self.comm.size == self.everyone.size
        parts = self.gathered(sha256(mesh.coordinates.dat.data_ro.tobytes()).digest())
        if not all(self.everyone.allgather(is_split and len(set(parts)) == 1)):
            raise ProblemError("the ensemble's members need a copy each of one mesh. Build it with comm=ensemble.comm.")

    def gathered(self, value: T) -> list[T]:
        return [value] if self.comm.size == 1 else list(self.comm.allgather(value))

    def agreed(self, action: Callable[[], T]) -> T:
        """If the action fails for one member, all raise."""
        return action() if self.comm.size == 1 else raising_together(self.comm, action, SolveError, ProblemError)
