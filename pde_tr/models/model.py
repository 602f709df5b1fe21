"""What methods may ask of a problem on one mesh, whether it is steady, time-dependent or a user's tape."""

from dataclasses import dataclass
from typing import Any, Protocol

from pde_tr.fem.context import Context
from pde_tr.models.controls import Controls
from pde_tr.trust_region.model import Evaluation
from pde_tr.trust_region.vectors import Primal


@dataclass(frozen=True)
class Guess:
    """Where the solvers start. Either part may be unknown."""

    state: Any = None
    adjoint: Any = None


class Solution(Evaluation, Protocol):
    @property
    def model(self) -> "Model": ...
    @property
    def terms(self) -> list[float]: ...
    @property
    def guess(self) -> Guess: ...

    def user_state(self) -> Any: ...


class Model(Protocol):
    context: Context
    controls: Controls
    mesh: Any
    level: int
    dofs: int
    steps: int | None

    def evaluate(self, point: Primal, guess: Guess | None = None) -> Solution:
        """Raises `SolveError`, on all ranks, if it cannot."""
