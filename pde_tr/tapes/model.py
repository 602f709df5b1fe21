"""A user's own `ReducedFunctional` as a model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating
from pyadjoint.reduced_functional import AbstractReducedFunctional

from pde_tr.backend.internals.tapes import is_checkpointed
from pde_tr.controls.block import Block
from pde_tr.errors import NoHessian, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.recording import agreed_value, ancestors
from pde_tr.objective.model import Guess, Model, Solution
from pde_tr.optimize.model import Hessian
from pde_tr.optimize.probes import own_hessian
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Array, Dual, Primal, count, length
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Given
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.tapes.blame import blame
from pde_tr.tapes.comparison import compare_with_script
from pde_tr.tapes.objective import TapedObjective, TapedTerm
from pde_tr.tapes.regularisers import metrics_of
from pde_tr.tapes.replay import ReplayedTape
from pde_tr.tapes.schedule import Visit
from pde_tr.tapes.script import Script
from pde_tr.tapes.singular import imbalance_of, is_singular
from pde_tr.tapes.slots import Slots
from pde_tr.tapes.solve import Solve, start_from
from pde_tr.tapes.swap import Snapshot
from pde_tr.tapes.sweeps import TermSweeps
from pde_tr.tapes.wrappers import RestatedTape
from pde_tr.terms.constraints import Penalty
from pde_tr.terms.regulariser import Regulariser


class TapedModel(ReplayedTape, Model):
    is_derived = False
    added_terms = 0
    """How many places its solutions' `terms` keep for those of a sum round it."""

    def __init__(
        self, functional: AbstractReducedFunctional, bounds: Sequence[tuple[Given, Given]], context: Context
    ) -> None:
        super().__init__(functional, bounds, context)
        self.is_matched = False
        """Whether its misfits have been shifted to those of the user's mesh."""
        self.residuals: dict[int, Any] | None = None
        """What `TapedMisfit` has found. It serves the whole level."""
        self.script: Script | None = None
        """The user's function that has recorded the tape, if we hold it."""

    @cached_property
    def objective(self) -> TapedObjective | None:
        """To be asked after a replay."""
        return TapedObjective.of(self.inner, self.swapped) if self.swapped and self.is_plain else None

    @property
    def is_sum_of_squares(self) -> bool:
        return self.objective is not None and self.objective.is_sum_of_squares

    @cached_property
    def _sweeps(self) -> dict[str, TermSweeps]:
        """A term of the controls alone reads few values, and is only a model, so it does without a replay."""
        assert self.objective is not None and self.swapped is not None
        objective, sweeps = self.objective, partial(TermSweeps, self.inner, self.swapped)
        return {
            "misfits": sweeps(objective.misfits, replays=self.is_scheduled),
            "regularisers": sweeps(objective.regularisers, replays=False),
            "all": sweeps([*objective.misfits, *objective.regularisers], replays=self.is_scheduled),
        }

    @cached_property
    def _second_order(self) -> TermSweeps | None:
        """Of a coarse tape that is all stand-ins. The user's own goes through pyadjoint, which calls their callbacks."""
        if self.is_recorded or self.objective is None or self.swapped is None:
            return None
        sweeps = TermSweeps(self.inner, self.swapped, self.objective.terms, replays=False)
        return None if sweeps.stock else sweeps

    def _dual(self, values: Any) -> Dual:
        return self._finite(self.controls.from_user(values if self.controls.listed else [values]))

    def _finite(self, values: Array) -> Dual:
        if count(self.comm, ~np.isfinite(values)):
            raise SolveError("a derivative is not finite")
        return Dual(values, self.comm)

    def evaluate(
        self, point: Primal, guess: Guess | None = None, penalties: Sequence[Penalty] = (), looseness: float = 0.0
    ) -> "TapedSolution":
        if not self.is_recorded and not self.is_moved:
            self._match_finest()
        if looseness and (recorded := self._as_recorded(point, looseness)):
            return recorded
        if isinstance(guess, TapedGuess) and guess.model is not self:
            start_from(self.solves, guess.model.solves, self.context.prolongations)
            self.differentiated = None
        value = self.replay(point, looseness)
        snapshot = self.swapped.snapshot() if self.swapped and self.is_plain else None
        return TapedSolution(self, point, value, looseness, snapshot)

    def _match_finest(self) -> None:
        with suppress(SolveError):
            self.replay(self.original)
            self.loaded = None
            is_changed = self.objective is not None and self.objective.match(cast(RestatedTape, self.inner).observed)
            self.is_matched = any(self.comm.allgather(is_changed))

    @contextmanager
    def unmatched(self) -> Iterator[None]:
        """For values that show this level's own error."""
        slots = self.swapped.slots if self.swapped else Slots((), keeps=False)
        slots.has_offsets = False
        try:
            yield
        finally:
            slots.has_offsets, self.loaded = True, None

    def _as_recorded(self, point: Primal, looseness: float) -> "TapedSolution | None":
        """A rough solution at the recorded control needs no replay."""
        is_near = length(self.comm, (point - self.original).array) <= looseness**2 * length(self.comm, point.array)
        if not (is_near and self.inner and self.swapped and self.is_checked) or self.has_new_data:
            return None
        self._before_moving()
        value = agreed_value(self.comm, float(self.inner.functional) * self.inner.scale)
        return None if self.as_found is None else TapedSolution(self, point, value, looseness, self.as_found)

    @cached_property
    def solves(self) -> list[Solve]:
        """Those on its mesh between the controls and the objective, if they may keep a guess."""
        if self.inner is None or self.swapped is None or not self.swapped.slots.keeps:
            return []
        needed = set(map(id, ancestors(self.tape, self.inner.functional.block_variable)))
        solves = [each for each in self.swapped.blocks if isinstance(each, Solve) and id(each.stock) in needed]
        return [each for each in solves if mesh_of(each.func) is self.mesh]

    def _hold(self, solution: "TapedSolution") -> None:
        """Let the tape have its values."""
        if self.loaded is solution.point and self.looseness <= solution.looseness:
            return
        if solution.snapshot is None or self.swapped is None:
            self.replay(solution.point, solution.looseness)
        else:
            self._before_moving()
            self.swapped.restore(solution.snapshot)
            self.loaded, self.looseness = solution.point, solution.looseness

    def check_script(self, point: Primal) -> None:
        if self.script:
            compare_with_script(self, self.script, point)

    def imbalance(self, solution: "TapedSolution") -> float:
        if self.inner is None or self.swapped is None or is_checkpointed(self.tape):
            return 0.0
        blocks = [each for each in ancestors(self.tape, self.inner.functional.block_variable) if is_singular(each)]
        if blocks:
            self._hold(solution)
        with stop_annotating():
            share = imbalance_of(blocks, self.swapped.reached)
        return max(self.global_comm.allgather(share)) if self.global_comm else share

    def _announce(self, what: str) -> None:
        if self.swapped and self.swapped.templates:
            self.context.announce(f"Compiling the tape's {what}.")

    def _begin_action(self, what: str) -> None:
        self._announce(what)
        if self.swapped:
            self.swapped.slots.expects_actions = True

    def differentiate(self, solution: "TapedSolution") -> Dual:
        self._hold(solution)
        self._announce("adjoint")
        self.context.count("adjoint_solves", self.level)
        self.differentiated = None
        try:
            derivative = self._dual(self.run(self.functional.derivative, solution.looseness))
        finally:
            self.loaded = None if self.is_scheduled else self.loaded  # a schedule uses up its checkpoints
        self.differentiated = solution
        return derivative

    def hold_with_adjoints(self, solution: "TapedSolution") -> None:
        self._hold(solution)
        if self.differentiated is not solution:
            self.differentiate(solution)

    def _changes(self, sweeps: TermSweeps, direction: Primal) -> list[Any]:
        return [
            (block.to_user if id(control) in sweeps.shared else block.filled)(part, background=False)
            for control, (block, part) in zip(sweeps.controls, self.controls.split(direction), strict=True)
        ]

    def _gathered(self, sweep: Callable[[], list[Any]], accuracy: float) -> Dual:
        pairs = zip(self.controls.blocks, self.run(sweep, accuracy, is_whole=False), strict=True)
        return self._finite(np.concatenate([_unknowns(*pair) for pair in pairs]))

    def _sweep(
        self, sweeps: TermSweeps, direction: Primal | None, at_terms: Visit, accuracy: float, goes_back: bool = True
    ) -> Dual:
        changes = None if direction is None else self._changes(sweeps, direction)
        return self._gathered(partial(sweeps.run, changes, at_terms, goes_back), accuracy)

    def sweep_misfits(
        self,
        solution: "TapedSolution",
        direction: Primal | None,
        at_terms: Visit,
        accuracy: float,
        goes_back: bool = True,
        terms: str = "misfits",
    ) -> Dual:
        """As `TermSweeps.run`."""
        if direction is not None:
            self._begin_action("tangent")
        if self.is_scheduled:  # the replay must be as accurate as the solution was
            self._set_controls(solution.point)
            accuracy = min(accuracy, solution.looseness)
        else:
            self._hold(solution)
        return self._sweep(self._sweeps[terms], direction, at_terms, accuracy, goes_back)

    def regularisation(self, direction: Primal, accuracy: float = 0.0) -> Dual:
        """The Gauss-Newton Hessian of the terms of the controls alone, at whichever point the tape holds."""
        return self._sweep(self._sweeps["regularisers"], direction, _add_curvature, accuracy)

    def gauss_newton(self, solution: "TapedSolution", direction: Primal, accuracy: float) -> Dual:
        if self.objective is None:
            return self.hessian(solution, direction, accuracy)
        self.context.count("hessian_actions", self.level)
        return self.sweep_misfits(solution, direction, _add_curvature, accuracy, terms="all")

    def hessian(self, solution: "TapedSolution", direction: Primal, accuracy: float) -> Dual:
        if not self.has_hessian:
            raise NoHessian("a tape with checkpoints has no Hessian actions")
        # The tape's second-order sweep reads the adjoints that the last gradient left on it.
        self.hold_with_adjoints(solution)
        self._begin_action("second derivatives")
        self.context.count("hessian_actions", self.level)
        try:
            if sweeps := self._second_order:
                return self._gathered(partial(sweeps.hessian, self._changes(sweeps, direction)), accuracy)
            change = self._values(direction, background=False)
            return self._dual(self.run(lambda: self.functional.hessian(change), accuracy))
        except (NotImplementedError, SolveError, TypeError, AttributeError) as error:
            raise NoHessian(f"the tape gives no Hessian actions ({type(error).__name__}: {error})") from error

    def blame(self, here: Solution, step: Primal, defect: float) -> str:
        return blame(self, here.point, step, defect)

    def outputs_at(self, point: Primal) -> dict[str, float]:
        return {}

    def state_at(self, point: Primal) -> fd.Function | None:
        """A tape does not say which of its fields is the state."""
        return None


@dataclass(frozen=True)
class TapedGuess(Guess):
    """Its solves have their own."""

    model: Any = None


@dataclass(eq=False)
class TapedSolution(Solution):
    model: TapedModel
    point: Primal
    value: float
    looseness: float = 0.0
    snapshot: Snapshot | None = None
    residual: Array | None = None

    @property
    def guess(self) -> Guess:
        return TapedGuess(model=self.model)

    @cached_property
    def terms(self) -> list[float]:
        return [self.value, *[0.0] * self.model.added_terms]

    @cached_property
    def derivative(self) -> Dual:
        return self.model.differentiate(self)

    def hessian(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.model.hessian(self, direction, accuracy)

    def gauss_newton(self, direction: Primal, accuracy: float = ACCURATE_SOLVE) -> Dual:
        return self.model.gauss_newton(self, direction, accuracy)

    def curvature(self, accuracy: float, assemble: bool) -> Hessian:
        if not self.model.has_hessian and self.model.is_sum_of_squares:
            return partial(self.gauss_newton, accuracy=accuracy)
        return super().curvature(accuracy, assemble)

    @cached_property
    def regulariser(self) -> Regulariser:
        """One that the tape does not show may yet be there, unless `terms` bring their own."""
        model = self.model
        if model.objective:
            found = Regulariser.of_action(model.controls, model.regularisation)
            if model.added_terms or found.multiples is None or any(found.multiples):
                return found
        return Regulariser.within(model.controls, own_hessian(self))

    def stiff_metrics(self) -> dict[int, Metric]:
        model = self.model
        if model.stiff is None:
            handles = [each.block_variable for each in model.functional.controls]
            model.stiff = metrics_of(model.objective, handles, model.controls, self.point) if model.objective else {}
        return model.stiff

    def imbalance(self) -> float:
        return self.model.imbalance(self)

    def user_state(self) -> fd.Function | None:
        return self.model.state_at(self.point)

    def outputs(self) -> dict[str, float]:
        return self.model.outputs_at(self.point)


def _unknowns(block: Block, value: Any) -> Array:
    if value is None:
        return np.zeros(block.size)
    return value[block.index] if type(value) is np.ndarray else block.from_user(value)


def _add_curvature(term: TapedTerm) -> None:
    term.add_curvature()
