"""`posterior`: how well the data determine the control."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context, private_tape
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.models.members import Members
from pde_tr.models.model import Guess
from pde_tr.models.readings import Readings
from pde_tr.models.summed import SummedModel, SummedSolution
from pde_tr.models.tapes.terms import with_terms
from pde_tr.problem.outputs import output_owners
from pde_tr.results.folder import on_rank_zero
from pde_tr.results.posterior import save_posterior
from pde_tr.results.result import Result
from pde_tr.running.fitting import use_fitted
from pde_tr.strategies.start import point_from
from pde_tr.trust_region.vectors import Array, Dual, Primal, count, total
from pde_tr.uncertainty.laplace import SOLVES, Gaussian, OnLevel, Priors, check_priors, laplace, on_level
from pde_tr.uncertainty.limited_values import bounds_of
from pde_tr.uncertainty.low_rank import deviations
from pde_tr.uncertainty.restricted import Restricted, is_limited

SAVED_SAMPLES = 3


@dataclass(frozen=True)
class OutputMoments:
    mean: float
    deviation: float


class Posterior:
    """A Gaussian within the bounds and constraints. `mean` and both deviations are shaped as the control.

    Each of the `eigenvalues`, from the largest, says how much more the data know of one direction than the prior.
    """

    def __init__(
        self,
        model: SummedModel,
        point: Primal,
        guess: Guess | None,
        found: OnLevel,
        rtol: float,
        generator: np.random.Generator,
    ) -> None:
        self._guess = guess
        self._model, self._point, self._found, self._generator = model, point, found, generator
        self._pair = None if found.model is model else LevelPair(found.model, model)
        deviation, prior_deviation = (
            self._pair.prolong(each) if self._pair else each for each in (found.deviation, found.prior_deviation)
        )
        mean, self._samples, self.covariance = point, self._within_bounds, found.output_covariance
        names = list(output_owners(model.statement))
        values = np.array(list(self._here.outputs().values()) if names else [])
        if is_limited(model, point, deviation.array, rtol):
            if self._pair:  # values that are nearly alike are told apart only by the finest level's own covariance
                self._found = found = on_level(model, point, found, rtol, generator)
            restricted = Restricted(Gaussian(found, generator), self._here, rtol)
            mean, deviation = point.like(restricted.mean), point.like(np.sqrt(restricted.variance))
            self._samples, self.covariance = restricted.samples, restricted.output_covariance
            values = values + total(model.comm, found.output_rows @ (mean - point).array)
        self.outputs = dict(
            zip(names, map(OutputMoments, values.tolist(), deviations(self.covariance).tolist()), strict=True)
        )
        self.mean, self.eigenvalues = self._shaped(mean), found.low_rank.eigenvalues
        self.deviation, self.prior_deviation = (self._shaped(each, False) for each in (deviation, prior_deviation))

    def __repr__(self) -> str:
        return f"<Posterior: the data decide {np.count_nonzero(self.eigenvalues > 1)} directions>"

    def _shaped(self, vector: Primal, background: bool = True) -> Any:
        functions = self._model.controls.to_user(vector, background)
        return functions if self._model.controls.listed else functions[0]

    @cached_property
    def _here(self) -> SummedSolution:
        return self._model.evaluate(self._point, self._guess)

    @cached_property
    def _prior(self) -> Priors:
        return Priors(self._model, self._generator)

    def sample(self, count: int) -> list[Any]:
        """New ones at each call, each shaped as the control."""
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise ProblemError(f"count={count!r} is not allowed. Give the number of samples.")
        with private_tape(annotate=False):
            return [self._shaped(self._point.like(each)) for each in islice(self._samples(), int(count))]

    def _within_bounds(self) -> Iterator[Array]:
        """Those that are so far away that few samples have to be rejected."""
        box = bounds_of(self._model)
        while True:
            drawn = self._point + self._deviate()
            if not count(drawn.comm, (drawn.array < box.lower) | (drawn.array > box.upper)):
                yield drawn.array

    def _deviate(self) -> Primal:
        comm, pair = self._model.comm, self._pair
        drawn = Primal(self._prior.sample(), comm)
        excess = Dual(self._found.low_rank.shrinking(comm, (pair.project(drawn) if pair else drawn).array), comm)
        return drawn - drawn.like(self._prior.covariance((pair.lift(excess) if pair else excess).array))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write it to `posterior` in a folder, such as a result's, whose report then shows it."""
        model, samples = self._model, self.sample(SAVED_SAMPLES)
        fields = {"mean": self.mean, "deviation": self.deviation, "prior_deviation": self.prior_deviation}
        fields |= {f"sample_{index}": each for index, each in enumerate(samples)}
        with private_tape(annotate=False):
            readings = Readings.of(self._here)
            data, fit = (each[readings.weights > 0].tolist() for each in (readings.data, readings.fit))
            summary = {
                "eigenvalues": self.eigenvalues.tolist(),
                "level": self._found.model.level,
                "data": data,
                "fit": fit,
                "outputs": {name: asdict(each) for name, each in self.outputs.items()},
                "covariance": self.covariance.tolist(),
            }
            on_rank_zero(model.members.comm, lambda: save_posterior(Path(folder), fields, summary, model.mesh))


def posterior(
    problem: object,
    mesh: fd.MeshGeometry | fd.HierarchyBase | None = None,
    control: object = None,
    *,
    terms: object = None,
    rtol: float = 1e-2,
    seed: int = 0,
) -> Posterior:
    """The Gaussian (Laplace) approximation at a control, with the Gauss-Newton Hessian.

    Bounds and constraints hold in every sample, and count in the mean and the deviation.

    Args:
        problem, mesh: As for `minimize`. Each control needs a `Prior`. A tape's objective is the negative
            log-likelihood, and its priors are in `terms`.
        control: Usually the `Result` of `minimize`, whose `fitted` values are then used; or any control. By default, the start.
        terms: For a tape, as for `minimize`.
        rtol: About the error of the deviations and the means, as a share of the deviations.
        seed: For the samples, and for the random directions that find the eigenvectors.

    Returns:
        An object whose `mean`, `deviation` and `prior_deviation` are shaped as the control. Each of its `eigenvalues`,
        from the largest, says how much more the data know of one direction than the prior. `outputs[name]` has the `mean`
        and `deviation` of an output, and `covariance` is the outputs' matrix, in their order. `sample(count)` draws a
        list of new samples, and `save(folder)` adds the posterior to a result folder.
    """
    return posterior_among(Members(), with_terms(problem, terms), mesh, control, rtol, seed)


def posterior_among(
    members: Members,
    problem: object,
    mesh: fd.MeshGeometry | fd.HierarchyBase | None,
    control: object,
    rtol: float = 1e-2,
    seed: int = 0,
) -> Posterior:
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise ProblemError(f"rtol={rtol!r} is not allowed: it must be between 0 and 1.")
    if not isinstance(seed, Integral) or seed < 0:
        raise ProblemError(f"seed={seed!r} is not allowed: it must be a whole number of at least 0.")
    levels = Levels(problem, mesh, None, Context(accuracy=SOLVES), members)
    check_priors(levels.stated(len(levels.meshes) - 1))
    if unknown := use_fitted(levels, control.fitted if isinstance(control, Result) else {}):
        raise ProblemError(
            f"the problem has Fitted({unknown[0]!r}), whose value only a run of it can tell. Give that run's whole result "
            "as control=, or state a value in its place."
        )
    with private_tape(annotate=False):
        try:
            model = levels.finest
            assert isinstance(model, SummedModel)
            model.check_recording()
            model.check_outputs()
            guess = model.guess_from(control.state) if isinstance(control, Result) else None
            control = control.control if isinstance(control, Result) else control
            point = model.controls.unclipped_start if control is None else point_from(model, control, "control")
            if count(model.comm, ~np.isfinite(point.array)):
                raise ProblemError("control is not finite everywhere. Give result.control.")
            point = bounds_of(model).clip(point)
            generator = np.random.default_rng([seed, model.comm.rank])
            return Posterior(model, point, guess, laplace(levels, point, rtol, generator), rtol, generator)
        except SolveError as error:
            raise SolveError(f"there is no posterior at this control: {error}.") from None
        finally:
            levels.close()


def check_posterior(problem: object, mesh: fd.MeshGeometry | fd.HierarchyBase | None) -> None:
    """Before an optimisation that a posterior is to follow."""
    check_priors((levels := Levels(problem, mesh, None, Context())).stated(len(levels.meshes) - 1))
