"""The Gauss-Newton Hessian of a weakly regularised fit to data at points: as the model, or as a preconditioner for Newton's.

Both need a `DataKernel`, which costs a solve or two for each of its rows. As the model, that of the level below will do.

In time all rows may cost only a few sweeps. They are then the model itself, and its steps need no solve of the equations.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from math import inf, sqrt
from typing import cast

import numpy as np

from pde_tr.curvature.exact import ASSEMBLED_FORCING, Exact, quadratic
from pde_tr.curvature.sources import solves
from pde_tr.errors import SolveError
from pde_tr.fits.least_squares import LeastSquares, is_linear_fit
from pde_tr.levels.data_kernel import (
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
from pde_tr.optimize.choice import Offer, digits_left
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.curvature import Curvature, Subproblem
from pde_tr.optimize.model import Evaluation, Step
from pde_tr.optimize.radius import ACCEPTABLE, LOOSEST_FORCING, MARGIN, forcing
from pde_tr.optimize.state import State, Verdict
from pde_tr.optimize.vectors import Array, Mask, Primal, count
from pde_tr.safeguards import ACCURATE_SOLVE

STEP_SOLVES = 4  # beside its trial: two adjoints and a tangent for the step, and a state for its correction
GAIN = 0.5  # [tuned] digits in a step: the error falls linearly, at the rate that the residuals' curvature allows
COARSE, OWN, NEWTON = "gauss-newton by coarse kernel", "gauss-newton by kernel", "newton by kernel"


class GaussNewton(Curvature[Solution]):
    name = "gauss-newton"

    def __init__(self) -> None:
        self.level: Model | None = None
        self.fit: LeastSquares
        """At the point of the last offers."""
        self.data_space: DataSpace | None = None
        self.earlier: DataSpace | None = None
        """That of the level below."""
        self.offer, self.rank, self.spent = OWN, 0, 0
        """The offer that was taken, the rank that a kernel may have, and the steps' solves since one was made."""
        self.retry_at = 0.0
        """After a failure, in this level's solves."""
        self.weights: Array | None = None
        """The residuals that the last step has aimed at."""
        self.active: Mask = np.zeros(0, dtype=bool)
        """The linear constraints that have held the last point back."""
        self.newest: tuple[Solution, Step, Array, DataFace] | None = None
        self.is_affine = self.is_linear = False
        """Whether the forms show the data to be affine in the controls, and whether no loss reweights them either."""
        self.revision = 0
        """Of the objective that the kernel was made for."""

    def offers(self, state: State[Solution], iterations: int) -> Iterable[Offer]:
        here, fit = state.here, LeastSquares.of(state.here)
        # The solver for total variation factors a preconditioner of its own.
        if fit is None or isinstance(here.space.feasible.l1, Coupled) or not fit.has_regulariser_matrix:
            return
        self.fit = fit
        if self.level is not fit.model:
            self.level, self.earlier, self.retry_at = fit.model, self.data_space, 0.0
            self.data_space = self.weights = self.newest = None
            self.is_affine, self.is_linear = (is_linear_fit(fit.model, with_losses=each) for each in (True, False))
        if solves(here) < self.retry_at:
            return
        # CG, preconditioned by the regulariser, takes an iteration for each large eigenvalue.
        known = self.data_space or self.earlier
        self.rank = known.kernel.rank if known else iterations
        is_made = self.data_space is not None and not self.data_space.is_coarse
        # Once a kernel has paid, the fit is too stiff for any other preconditioner, and for a coarse Hessian.
        rivals = inf if known else _sweeps_without_rows(fit) / 2
        set_up = 0.0 if is_made else _price(fit, self.rank) / 2  # an action of two solves counts as one
        if not here.is_constrained:  # a constraint's curvature counts
            if known and not is_made and _is_free(here) and _below(state, fit):
                yield Offer(COARSE, STEP_SOLVES, GAIN, rivals=rivals)
            if self.is_linear and _has_cheap_rows(fit):
                yield Offer(OWN, 0.0, digits_left(state), set_up, rivals)
            else:
                yield Offer(OWN, STEP_SOLVES, GAIN, set_up, rivals)
        if here.is_constrained or has_settled(state):
            yield Offer(NEWTON, STEP_SOLVES + sqrt(self.rank), set_up=set_up, rivals=rivals)

    def set_up(self, state: State[Solution], offer: Offer) -> None:
        self.offer, fit = offer.name, self.fit
        try:
            if offer.name != COARSE:
                self._make_own(state, fit)
            elif self.data_space is None and self.earlier and (below := _below(state, fit)):
                is_kept = self.earlier.pair.coarse is below.model and _is_dear(below, fit, self.rank)
                self.data_space = DataSpace(self.earlier.kernel if is_kept else _kernel(below, self.rank), fit.model)
                self.weights = below.residual
        except SolveError as error:
            self.fail(state, error)

    def _make_own(self, state: State[Solution], fit: LeastSquares) -> None:
        """Anew, once the steps with the old one have cost as much as that."""
        if self.data_space and not self.data_space.is_coarse:
            is_same = self.is_linear and self.revision == state.revision
            if is_same or self._has_present_rows(state) or self.spent < _price(fit, self.rank):
                return
        self.data_space, self.revision = DataSpace(_kernel(fit, self.rank), fit.model), state.revision
        self.spent, self.newest = 0, None

    def subproblem(self, state: State[Solution]) -> Subproblem | None:
        here, fit, data_space = state.here, self.fit, self.data_space
        if data_space is None:
            return None
        is_newton, share = self.offer == NEWTON, forcing(state)
        if is_newton:
            model = quadratic(state, here.hessian)
        elif self._has_present_rows(state):
            model = quadratic(state, lambda each: fit.regularisation(each) + data_space.kernel.action(each))
            share = ASSEMBLED_FORCING if self.is_linear else share
        else:
            model = quadratic(state, partial(fit.here.gauss_newton, accuracy=ACCURATE_SOLVE))
            model = replace(model, minimiser=partial(self._minimiser, state, fit) if _is_free(here) else None)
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
            return None
        self.spent += STEP_SOLVES + 2 * step.iterations
        if self.is_affine:  # no valley is curved
            return replace(step, correction=None)
        if step.correction:
            return step
        here, data_space, fit = state.here, self.data_space, self.fit
        assert data_space is not None
        self.weights = None
        feasible = here.space.feasible
        if data_space.is_coarse or not isinstance(feasible.polytope.rows, np.ndarray):
            return step
        end = feasible.face(here.space, here.space.advance(here.point, step.vector), step.slope)
        face = data_space.on_face(feasible.polytope.rows[end.active] * end.free, end.free)
        aim = fit.residual + fit.forward(step.vector, ACCURATE_SOLVE)
        return replace(step, correction=partial(_correction, face, aim, step.predicted))

    def learn(self, state: State[Solution], verdict: Verdict[Solution]) -> Verdict[Solution]:
        if verdict.onward and self.newest and self.newest[0] is state.here:
            self.weights = self.newest[2]
        return verdict

    def fail(self, state: State[Solution], error: SolveError) -> None:
        state.here.model.context.note(f"Newton's method stands in for Gauss-Newton steps: {error}.")
        self.data_space, self.retry_at = None, 2 * solves(state.here)  # so all further tries cost less than the steps


def has_settled(state: State[Solution]) -> bool:
    """Second derivatives are weighted by the residuals. That helps only if a step leaves those about as they are."""
    if not (state.last and state.last.reduction and state.last.ratio):
        return False
    actual, predicted = abs(state.last.reduction), state.last.reduction / state.last.ratio
    return max(actual, predicted) < ACCEPTABLE * abs(state.here.value)


def _is_free(here: Solution) -> bool:
    """Whether nothing holds the point but a few linear constraints."""
    feasible = here.space.feasible
    if feasible.l1 or not isinstance(feasible.polytope.rows, np.ndarray):
        return False
    free = here.space.free(here.point, here.derivative)
    return free is None or not count(here.space.comm, ~free)


def _price_of_all_data(fit: LeastSquares) -> float:
    """The members of an ensemble hand each other their rows all at once."""
    if fit.model.steps and (fit.is_small or len(fit.misfits) == fit.experiments):
        return price_of_rows(fit.model)
    return fit.size / (1 if fit.model.has_sweeps else fit.experiments) if fit.is_small else inf


def _has_cheap_rows(fit: LeastSquares) -> bool:
    return bool(fit.model.steps) and _price_of_all_data(fit) <= solves_without_rows(fit.model)


def _sweeps_without_rows(fit: LeastSquares) -> float:
    """That CG would take, if all rows cost fewer. The slope and the residuals are a Rayleigh quotient of the kernel."""
    if not _has_cheap_rows(fit):
        return 0.0
    try:
        largest = fit.regulariser.dual_norm(fit.here.derivative) ** 2 / (fit.residual @ fit.residual or inf)
    except SolveError:
        return 0.0
    sweeps = min(2 * iterations_of_cg(float(largest)), 2 * fit.size, solves_without_rows(fit.model))
    return sweeps if sweeps >= _price_of_all_data(fit) else 0.0


def _price(fit: LeastSquares, rank: int) -> float:
    """Of a kernel. Lanczos' iteration takes two solves for each row. A steady problem's adjoints are cheaper all at once."""
    is_whole = not fit.model.has_sweeps and has_few_data(fit)
    return min(_price_of_all_data(fit), inf if is_whole else max(2 * rank, FEWEST_SOLVES))


def _below(state: State[Solution], fit: LeastSquares) -> LeastSquares | None:
    below = LeastSquares.of(state.below) if state.below else None
    return below if below and below.size == fit.size else None


def _is_dear(below: LeastSquares, fit: LeastSquares, rank: int) -> bool:
    """Whether a new kernel on the level below costs more than the step that it may save."""
    lower, own = (cost_of(each.model.dofs, each.model.steps) for each in (below, fit))
    return _price(below, rank) * lower > (2 + STEP_SOLVES) * own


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
