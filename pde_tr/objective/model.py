"""What may be asked of a problem on one mesh, whether it is steady, time-dependent or a user's tape."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, cast

import numpy as np

from pde_tr.controls.controls import Controls
from pde_tr.errors import NoHessian, ProblemError
from pde_tr.fem.context import Context
from pde_tr.objective.of_controls import ControlTerms
from pde_tr.optimize.model import Differentiable, Evaluation, Hessian
from pde_tr.optimize.space import Metric, Space
from pde_tr.optimize.vectors import Array, Dual, Mask, Primal, count, total
from pde_tr.problem.fitted import Factors
from pde_tr.problem.problem import Problem
from pde_tr.problem.types import FunctionSpace, Mesh
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.terms.constraints import Constrained, Limit, Penalty, Row
from pde_tr.terms.prior import PriorTerm
from pde_tr.terms.regulariser import Regulariser

T = TypeVar("T")
FEW_NUMBERS = 10  # [tuned] assembling takes a solve for each, and CG as many Hessian actions of two solves
MOST_ASSEMBLED = 500  # every rank holds the dense matrix


@dataclass(frozen=True)
class Guess:
    """Where the solvers start. Any part may be unknown."""

    state: Array | None = None
    adjoint: Array | None = None
    records: "Records | None" = None
    multipliers: Mapping[int, Any] | None = None
    """Those of a time integration's stages, by step."""


class Records(Protocol):
    """The stages of a time integration, by step."""

    def __getitem__(self, index: int, /) -> list[Array]: ...


class Model(Protocol):
    """An objective that is stated by forms is a sum of `experiments`, and of its `own` terms of the controls alone.

    The defaults here are those of a sum of one experiment, which is the model itself.
    """

    context: Context
    controls: Controls
    mesh: Mesh
    level: int
    dofs: int
    steps: int | None = None
    times: Array | None = None
    limits: Sequence[Limit] = ()
    state_space: FunctionSpace | None = None
    is_derived: bool = True
    """Whether all its derivatives are our own. Others are checked against differences of values."""
    stiff: dict[int, Metric] | None = None
    """What `Solution.stiff_metrics` has found. It serves the whole level."""
    has_levels: bool = True
    """Whether its controls mean the same on another mesh."""
    has_hessian: bool = True
    """Whether it can give Hessian actions. A tape with checkpoints cannot."""
    moves_mesh: bool = False
    own: ControlTerms | None = None
    indices: Sequence[int] = (0,)
    """Those of its `experiments` in the user's list. In an ensemble, each member has some."""

    @property
    def experiments(self) -> Sequence["Model"]:
        """Each has the forms of one state equation. A tape has none."""
        return ()

    @property
    def statement(self) -> Problem | list[Problem]:
        """What it was built from. That is an empty list for a tape."""
        return []

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether it is a tape that shows such a misfit."""
        return False

    @property
    def has_sweeps(self) -> bool:
        """Whether its work is counted in sweeps through many solves, as in time and on a tape."""
        return bool(self.steps or not self.experiments)

    @property
    def priors(self) -> dict[int, PriorTerm]:
        """By control."""
        return dict(self.own.priors.values()) if self.own else {}

    def set_factors(self, factors: Factors) -> None:
        """Of its `Fitted` values. It is then another objective, and its earlier solutions serve only as guesses."""
        return

    def check_outputs(self) -> None:
        """Raises `ProblemError` for a point outside the domain, which would otherwise show only after the run."""
        return

    def for_experiments(self, point: Primal) -> Primal:
        """Their controls, which may include interpolants of ours."""
        return point

    def at(self, point: Primal) -> AbstractContextManager[None]:
        """While the `experiments` are worked on directly, their mesh must be where this point has moved it."""
        return nullcontext()

    def each(self, work: Callable[[], T]) -> T:
        """`work` goes through the `experiments`. If it fails for one member of an ensemble, all raise."""
        return work()

    def joined(self, work: Callable[[], Sequence[T]]) -> list[T]:
        """As `each`, for one result from each experiment, of all members."""
        return list(work())

    def guess_of(self, guesses: Sequence[Guess | None]) -> Guess | None:
        """From one for each experiment."""
        return guesses[0]

    def solution_of(self, point: Primal, experiments: Sequence["Solution"]) -> "Solution":
        """For its derivatives."""
        return experiments[0]

    def sum_of(self, point: Primal, parts: Sequence[Differentiable], own: ControlTerms | None) -> Differentiable:
        """Of any functions of the experiments' controls, and of these of our own terms, as a function of our controls."""
        return parts[0]

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "Solution":
        """Without `penalties` the constraints are only measured. Raises `SolveError`, on all ranks, if it cannot."""

    def linearised(self, point: Primal, penalties: Sequence[Penalty], above: "Solution") -> "Solution":
        """A solution whose Hessian stands for that of one on a finer level."""
        return self.evaluate(point, None, penalties)

    def guess_from(self, state: object) -> Guess | None:
        """From a state as users get it, on any mesh."""
        return None

    def noise(self) -> float:
        """The relative error of values and derivatives that solvers of the user's own leave."""
        return 0.0

    def check_recording(self) -> None:
        """Raises `ProblemError` if it does not do what the user's script did."""
        return

    def check_script(self, point: Primal) -> None:
        """The same at another control, by running the script again. Raises `SolveError` if that fails there."""
        return

    def row_of(self, limit: Limit, is_known: bool) -> Row | None:
        """Of one of its constraints, if that is linear in the controls. A finer level may have shown that it is."""
        return limit.linear_in(self.controls, [block.control.function for block in self.controls.blocks])

    def check_constraints(self, point: Primal, when: str) -> None:
        """Raises `ProblemError` if a constraint's derivative, which the user has given, is wrong here."""
        return

    def blame(self, here: "Solution", step: Primal, defect: float) -> str:
        """What makes the derivative along the step wrong by this much, and the cure."""
        return ""

    def close(self) -> None:
        """Leave the user's objects as they were found."""
        return


class Solution(Evaluation, Protocol):
    if TYPE_CHECKING:

        @property
        def model(self) -> Model: ...
        @property
        def terms(self) -> list[float]: ...

    constraints: Sequence[Constrained] = ()

    @property
    def experiments(self) -> Sequence["Solution"]:
        """One for each of its model's."""
        return ()

    def without_priors(self) -> "Solution":
        """At this point and those nearby, without the `Prior`s and the `L1` terms."""
        return self

    @property
    def objective(self) -> float:
        """The user's own, without penalties."""
        return float(sum(self.terms))

    @property
    def guess(self) -> Guess:
        return Guess()

    @property
    def penalties(self) -> list[Penalty]:
        return [each.penalty for each in self.constraints]

    @property
    def full(self) -> "Solution":
        """The solution that a save or a result holds for this iterate."""
        return self

    def inexact(self) -> "Solution":
        """With the continuous adjoint in time. Its `full` solution is this one."""
        return self

    @property
    def violation(self) -> float:
        return max((float(each.violations.max()) for each in self.constraints), default=0.0)

    @property
    def lagrangian(self) -> float:
        """The objective, corrected to first order for what is left of the constraints' violations."""
        return float(self.objective + sum(each.priced.sum() for each in self.constraints))

    @property
    def active_set(self) -> Mask:
        return np.concatenate([np.zeros(0), *(each.estimates.ravel() for each in self.constraints)]) != 0

    @property
    def is_constrained(self) -> bool:
        """Whether any constraint acts here."""
        return bool(self.constraints) and count(self.space.comm, self.active_set) > 0

    @property
    def is_penalised(self) -> bool:
        """Whether a constraint acts through a penalty, and not through its multipliers alone."""
        return any(each.weights.any() for each in self.penalties) and self.is_constrained

    @cached_property
    def space(self) -> Space:
        return self.model.controls.space

    def nearby(self, point: Primal, looseness: float = 0.0) -> Self:
        return cast(Self, self.model.evaluate(point, self.guess, self.penalties, looseness))

    def under(self, penalties: Sequence[Penalty]) -> "Solution":
        """The same control under other penalties."""
        return self.model.evaluate(self.point, self.guess, penalties)

    def unpenalised(self) -> "Solution":
        return self.under(()) if self.is_constrained else self

    def constraint_derivative(self, place: int, multipliers: Array) -> Dual:
        """Of one constraint's values, integrated against these multipliers. Ask the `smooth` part for it."""
        raise IndexError(place)

    def user_state(self) -> object: ...

    def outputs(self) -> dict[str, float]:
        """In the user's order."""
        return {}

    def output_derivative(self, name: str) -> Dual:
        """For one adjoint solve, or none if the output contains the controls alone."""
        raise KeyError(name)

    def imbalance(self) -> float:
        """The share of a singular equation's data that no state can meet, such as the net flow into a closed box."""
        return 0.0

    @cached_property
    def regulariser(self) -> Regulariser: ...

    def stiff_metrics(self) -> dict[int, Metric]:
        """By control: the regulariser as a preconditioner, where it is stiffer than the control's norm."""
        return {}

    def gauss_newton(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        """The Hessian's action, as if the state and all that is observed were linear in the controls."""
        raise NoHessian("a tape does not show its misfit")

    def hessian_matrix(self, basis: list[Primal]) -> Array:
        return np.array([[action(row) for row in basis] for action in map(self.hessian, basis)])

    def curvature(self, accuracy: float, assemble: bool) -> Hessian:
        return self._assembled if assemble else partial(self.hessian, accuracy=accuracy)

    @cached_property
    def _matrix(self) -> Array:
        """This rank's rows of the whole Hessian (Algorithm 4.3 of the hierarchical paper)."""
        comm = self.space.comm
        sizes = comm.allgather(self.point.array.size)
        ours = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1]))
        matrix = self.hessian_matrix([Primal(row[ours].copy(), comm) for row in np.eye(sum(sizes))])
        return (matrix + matrix.T)[ours] / 2

    def _assembled(self, direction: Primal) -> Dual:
        return Dual(self._matrix @ np.concatenate(self.space.comm.allgather(direction.array)), self.space.comm)


def should_assemble(controls: Controls, choice: str | None) -> bool:
    size = total(controls.comm, sum(block.size for block in controls.blocks))
    if choice is None:
        return bool(size <= FEW_NUMBERS) and controls.are_numbers
    if choice == "assembled" and size > MOST_ASSEMBLED:
        raise ProblemError(f'hessian="assembled" would need a solve for each of {size} unknowns. Use "matrix-free".')
    return choice == "assembled"
