"""The Gauss-Newton Hessian of a weakly regularised fit to data at points: as the model, or as a preconditioner for Newton's.

Both need a `DataKernel`, which costs a solve or two for each of its rows. So it is first made when other steps have cost as
much, and from then on at the optimum of the level below, unless that is dear and that level's own gave fast steps.

In time all rows may cost only a few sweeps. They are then the model itself, and its steps need no solve of the equations.
"""

from dataclasses import replace
from functools import partial
from math import inf
from typing import cast

import numpy as np

from pde_tr.curvature.exact import ASSEMBLED_FORCING, Exact, quadratic
from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import ROW_ACCURACY, LeastSquares, is_linear_fit
from pde_tr.levels.data_kernel import (
    COARSE_STEPS,
    FEWEST_SOLVES,
    DataKernel,
    has_few_data,
    iterations_of_cg,
    price_of_rows,
    solves_without_rows,
)
from pde_tr.levels.data_space import DataFace, DataSpace
from pde_tr.levels.levels import cost_of
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import EXACT_ACTION, Evaluation, Step
from pde_tr.optimize.radius import ACCEPTABLE, GOOD, LOOSEST_FORCING, MARGIN, forcing
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.vectors import Array, Mask, Primal, count

STEP_SOLVES = (
    6  # of each experiment: two adjoints and a tangent for the step, two states for its trial, and their adjoint
)
SLOW, SLOW_STEPS = 0.5, 2  # so many steps in a row that leave this share of the criticality need second derivatives


class GaussNewton(Curvature[Solution]):
    name = "gauss-newton"

    def __init__(self) -> None:
        self.level: Model | None = None
        self.data_space: DataSpace | None = None
        self.paid, self.slow = 0.0, 0
        """This level's solves when its own kernel was made, and the slow steps in a row."""
        self.is_stale = False
        """Whether a new kernel would save solves."""
        self.weights: Array | None = None
        """The residuals that the last step has aimed at."""
        self.active: Mask = np.zeros(0, dtype=bool)
        """The linear constraints that have held the last point back."""
        self.newest: tuple[Solution, Step, Array, DataFace] | None = None
        self.is_affine = self.is_linear = False
        """Whether the forms show the data to be affine in the controls, and whether no loss reweights them either."""
        self.revision = 0
        """Of the objective that the kernel was made for."""

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, fit = state.here, LeastSquares.of(state.here)
        # The solver for total variation factors a preconditioner of its own.
        if fit is None or isinstance(here.space.feasible.l1, Coupled) or not fit.has_regulariser_matrix:
            return None
        # Where the data cannot be met, their curvature counts. So does that of a constraint.
        is_free, is_constrained = _is_free(here), here.is_constrained
        self._prepare(state, fit, is_free and not is_constrained)
        is_newton, data_space = is_constrained or self.slow >= SLOW_STEPS, self.data_space
        if data_space is None or (is_newton and data_space.is_coarse):
            return None
        share = forcing(state)
        if is_newton:
            model = quadratic(state, here.hessian)
        elif self._has_present_rows(state):
            model = quadratic(state, lambda each: fit.regularisation(each) + data_space.kernel.action(each))
            share = ASSEMBLED_FORCING if self.is_linear else share
        else:
            model = quadratic(state, partial(fit.here.gauss_newton, accuracy=EXACT_ACTION))
            model = replace(model, minimiser=partial(self._minimiser, state, fit) if is_free else None)
        columns = {"model": Exact.name if is_newton else self.name, "hessian_level": data_space.pair.coarse.level}
        if data_space.is_coarse:
            return Subproblem(model, share, columns)
        model = replace(model, precondition=data_space.precondition, precondition_descent=model.precondition)
        return Subproblem(model, share, columns | {"preconditioner": self.name})

    def _has_present_rows(self, state: State[Solution]) -> bool:
        """Whether the kernel holds this point's Gauss-Newton Hessian in time, as well as a step asks for it."""
        if self.data_space is None or self.data_space.is_coarse or not state.here.model.steps:
            return False
        kernel = self.data_space.kernel
        is_here = self.revision == state.revision and (self.is_linear or kernel.fit.here.point is state.here.point)
        return is_here and kernel.missed <= LOOSEST_FORCING

    def _prepare(self, state: State[Solution], fit: LeastSquares, may_be_coarse: bool) -> None:
        earlier = self.data_space
        # CG, preconditioned by the regulariser, takes an iteration for each large eigenvalue.
        rank = earlier.kernel.rank if earlier else state.last.cg_iterations if state.last else 0
        if self.level is not fit.model:
            below = LeastSquares.of(state.below) if state.below and earlier else None
            is_proven = earlier and below and earlier.pair.coarse is below.model and not self.slow
            self.level, self.paid, self.slow, self.is_stale = fit.model, 0.0, 0, False
            self.data_space = self.weights = self.newest = None
            self.is_affine, self.is_linear = (is_linear_fit(fit.model, with_losses=each) for each in (True, False))
            is_own_cheap = fit.model.steps and price_of_rows(fit.model) <= COARSE_STEPS
            if earlier and below and may_be_coarse and below.size == fit.size and not is_own_cheap:
                self.data_space = DataSpace(
                    earlier.kernel if is_proven and _is_dear(below, fit, rank) else _kernel(below, rank), fit.model
                )
                self.weights = below.residual
                return
        # A kernel has paid off below, but that of another level cannot serve here.
        is_due = earlier is not None and (self.data_space is None or (earlier.is_coarse and not may_be_coarse))
        is_wanted, spent = self.data_space is None or self.slow or self.is_stale, _solves(fit.model) - self.paid
        is_due |= bool(is_wanted) and spent >= max(_price(fit, rank), FEWEST_SOLVES)
        if fit.model.steps and not is_due and (price := _price_of_all_data(fit)) <= solves_without_rows(fit.model):
            if self.data_space is None:
                is_due = spent >= price or (not self.paid and spent + _sweeps_of_cg(fit) >= price)
            else:
                is_due = spent >= price and not self.is_linear
        if is_due and not self._has_present_rows(state):
            self.data_space, self.revision = DataSpace(_kernel(fit, rank), fit.model), state.revision
            self.paid, self.is_stale, self.newest = _solves(fit.model), False, None

    def _minimiser(self, state: State[Solution], fit: LeastSquares, radius: float, forcing: float) -> Step | None:
        """Along the active linear constraints, and cut short by the ball. `None` if it runs into anything else."""
        assert self.data_space is not None
        here, space = state.here, state.here.space
        room = space.feasible.polytope.seen_from(here.point.array)
        if self.newest is None or self.newest[0] is not here:
            # A constraint that the last point was held by, even on the level below, has only been left by an error.
            active = space.feasible.face(space, here.point, here.derivative).active if room.size else np.zeros(0, bool)
            working, self.active = active | self.active if active.shape == self.active.shape else active, active
            changes = np.where(room.upper < -room.lower, room.upper, room.lower)[working]
            face = self.data_space.on_face(room.rows[working])
            self.newest = here, *face.step(fit, fit.residual if self.weights is None else self.weights, changes), face
        _, step, weights, face = self.newest
        share = min(radius / (state.space.norm(step.vector) or inf), 1.0) if radius < inf else 1.0
        vector, predicted = share * step.vector, share * (2 - share) * step.predicted
        if not predicted > 0 or not (space.feasible.is_everything or room.contains(vector.array)):
            self.newest = None
            return None
        correction = partial(_correction, face, fit.residual + share * (weights - fit.residual), predicted)
        return Step(vector, (1 - share) * here.derivative, predicted, step.iterations, share < 1, correction=correction)

    def completed(self, state: State[Solution], step: Step) -> Step | None:
        if not step.predicted > 0:
            self.slow += 1
            return None
        if self.is_affine:  # no valley is curved
            self.is_stale |= not (step.correction or self._has_present_rows(state))
            return replace(step, correction=None)
        if step.correction:
            return step
        here, data_space, fit = state.here, self.data_space, LeastSquares.of(state.here)
        assert data_space is not None and fit is not None
        self.is_stale, self.weights = True, None
        feasible = here.space.feasible
        if data_space.is_coarse or not isinstance(feasible.polytope.rows, np.ndarray):
            return step
        end = feasible.face(here.space, here.space.advance(here.point, step.vector), step.slope)
        face = data_space.on_face(feasible.polytope.rows[end.active] * end.free, end.free)
        aim = fit.residual + fit.forward(step.vector, ROW_ACCURACY)
        return replace(step, correction=partial(_correction, face, aim, step.predicted))

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        trial, there = verdict.trial, verdict.onward
        if there and self.newest and self.newest[0] is state.here:
            self.weights = self.newest[2]
        if verdict.columns["model"] == self.name:
            is_fast = there and trial.ratio > GOOD and there.criticality < SLOW * state.criticality
            self.slow = 0 if is_fast or trial.actual > ACCEPTABLE * abs(state.here.value) else self.slow + 1
        return verdict

    def fail(self, state: State[Solution], error: SolveError) -> None:
        state.here.model.context.note(f"Newton's method stands in for Gauss-Newton steps: {error}.")
        self.data_space, self.paid = (
            None,
            2 * _solves(state.here.model),
        )  # so all further tries cost less than the steps


def _is_free(here: Solution) -> bool:
    """Whether nothing holds the point but a few linear constraints."""
    feasible = here.space.feasible
    if feasible.l1 or not isinstance(feasible.polytope.rows, np.ndarray):
        return False
    free = here.space.free(here.point, here.derivative)
    return free is None or not count(here.space.comm, ~free)


def _price_of_all_data(fit: LeastSquares) -> float:
    """In the units of `_solves`. The members of an ensemble hand each other their rows all at once."""
    if fit.model.steps and (fit.is_small or len(fit.misfits) == fit.experiments):
        return price_of_rows(fit.model)
    return fit.size if fit.is_small else inf


def _sweeps_of_cg(fit: LeastSquares) -> float:
    """That Newton's steps would take. The slope and the residuals are a Rayleigh quotient of the kernel."""
    try:
        largest = fit.regulariser.dual_norm(fit.here.derivative) ** 2 / (fit.residual @ fit.residual or inf)
    except SolveError:
        return 0.0
    return 2 * min(iterations_of_cg(float(largest)), fit.size)


def _price(fit: LeastSquares, rank: int) -> float:
    """Of a kernel. Lanczos' iteration takes two solves for each row. A steady problem's adjoints are cheaper all at once."""
    if fit.model.has_sweeps:
        return min(_price_of_all_data(fit), 2 * rank)
    return fit.size if has_few_data(fit) else min(_price_of_all_data(fit), 2 * rank * fit.experiments)


def _is_dear(below: LeastSquares, fit: LeastSquares, rank: int) -> bool:
    """Whether a new kernel on the level below costs more than the step that it may save."""
    lower, own = (cost_of(each.model.dofs, each.model.steps) for each in (below, fit))
    return _price(below, rank) * lower > STEP_SOLVES * (1 if fit.model.has_sweeps else fit.experiments) * own


def _kernel(fit: LeastSquares, rank: int) -> DataKernel:
    _ = fit.regulariser  # if there is none, that shows before any solve
    is_whole = _price_of_all_data(fit) <= max(_price(fit, rank), solves_without_rows(fit.model))
    return DataKernel.of_all_data(fit) if is_whole else DataKernel.by_lanczos(fit)


def _correction(face: DataFace, aim: Array, predicted: float, there: Evaluation) -> Primal | None:
    """A fit to exact data is a narrow, curved valley. A good step leaves it, and corrections return to the `aim`."""
    fit = LeastSquares.of(cast(Solution, there))
    assert fit is not None
    is_small = face.slope_of(defect := fit.residual - aim) <= MARGIN * predicted**0.5  # about the model's own error
    return None if is_small else face.correction(defect)


def _solves(model: Model) -> float:
    """So far on this level. In time they are sweeps of all experiments, since an explicit scheme solves no system."""
    counts, level = model.context.counts, model.level
    if not model.has_sweeps:
        return counts[f"linear_solves_level_{level}"]
    kinds = "state_solves", "adjoint_solves", "tangent_solves", "hessian_actions", "hessian_actions"
    return sum(counts[f"{each}_level_{level}"] for each in kinds)
