"""`posterior`: how well the data determine the control."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from itertools import islice
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context, private_tape
from pde_tr.fits.readings import Readings
from pde_tr.levels.garbage import Collector, freeing_tapes
from pde_tr.levels.levels import Levels
from pde_tr.objective.members import Members
from pde_tr.objective.objective import Objective
from pde_tr.optimize.vectors import Primal, count
from pde_tr.problem.choice import check_samples
from pde_tr.problem.outputs import output_owners
from pde_tr.results.chains import ChainFiles
from pde_tr.results.folder import check_writable, on_rank_zero
from pde_tr.results.posterior import save_posterior
from pde_tr.results.result import Result
from pde_tr.running.fitting import use_fitted
from pde_tr.safeguards import CANCELLING_SOLVE
from pde_tr.strategies.start import point_from
from pde_tr.tapes.terms import with_terms
from pde_tr.uncertainty.adequacy import Adequacy, adequacy_of
from pde_tr.uncertainty.approximation import Approximation
from pde_tr.uncertainty.laplace import check_priors, laplace
from pde_tr.uncertainty.limited_values import bounds_of
from pde_tr.uncertainty.low_rank import deviations
from pde_tr.uncertainty.sampling import Sampler
from pde_tr.uncertainty.tuning import Tuner

SAVED_SAMPLES = 3


@dataclass(frozen=True)
class OutputMoments:
    mean: float
    deviation: float


class Posterior:
    """A Gaussian within the bounds and constraints, or the true posterior. Its fields are as `posterior` says."""

    def __init__(
        self,
        approximation: Approximation,
        members: Members,
        seed: int,
        sampler_for: Callable[[Adequacy], Sampler] | None,
    ) -> None:
        self._approximation, self._members, self._seed = approximation, members, seed
        self._model, self._found = approximation.model, approximation.found
        # The test may cost as much as all the rest, so it waits to be asked for. But one rank may ask alone.
        if (members.everyone or self._model.comm).size > 1 or not self._model.is_derived:
            _ = self._adequacy
        self._sampler = sampler_for(self._adequacy) if sampler_for else None
        mean, deviation = approximation.mean.array, approximation.deviation.array
        means, self.covariance = approximation.output_means, approximation.output_covariance
        if self._sampler:
            mean, deviation, means, self.covariance = self._sampler.moments()
        moments = map(OutputMoments, means.tolist(), deviations(self.covariance).tolist())
        self.outputs = dict(zip(output_owners(self._model.statement), moments, strict=True))
        like, self.eigenvalues = approximation.point.like, self._found.low_rank.eigenvalues
        self.mean, self.deviation = self._shaped(like(mean)), self._shaped(like(deviation), False)
        self.prior_deviation = self._shaped(approximation.prior_deviation, False)
        self._collector = None if self._model.is_derived else Collector()  # after all that holds a tape

    def __repr__(self) -> str:
        return f"<Posterior: the data decide {np.count_nonzero(self.eigenvalues > 1)} directions>"

    def _shaped(self, vector: Primal, background: bool = True) -> Any:
        functions = self._model.controls.to_user(vector, background)
        return functions if self._model.controls.listed else functions[0]

    @contextmanager
    def _working(self) -> Iterator[None]:
        with private_tape(annotate=False):
            try:
                yield
            finally:
                self._model.close()

    @cached_property
    def _adequacy(self) -> Adequacy:
        """With draws of its own, so that the samples do not depend on when it is asked for."""
        stream = self._approximation.generator.bit_generator
        before = stream.state
        stream.state = np.random.default_rng([self._seed, self._model.comm.rank, 1]).bit_generator.state
        try:
            with private_tape(annotate=False):
                return adequacy_of(self._approximation)
        finally:
            stream.state = before

    def _tested(self) -> Adequacy:
        if "_adequacy" not in vars(self) and self._model.notice_new_data():
            raise ProblemError("the problem's data have changed since this posterior was made, so it cannot be tested.")
        return self._adequacy

    @property
    def is_gaussian(self) -> bool:
        return self._tested().is_gaussian

    @property
    def message(self) -> str:
        if self._sampler:
            return f"{self._tested().message} The true posterior was sampled: {self._sampler.diagnostics}."
        return self._tested().message + " Give samples= for the true posterior." * (not self.is_gaussian)

    def sample(self, count: int) -> list[Any]:
        """New ones at each call, each shaped as the control."""
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise ProblemError(f"count={count!r} is not allowed. Give the number of samples.")
        with self._working():
            drawn = islice((self._sampler or self._approximation).samples(), int(count))
            return [self._shaped(self._approximation.point.like(each)) for each in drawn]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write it to `posterior` in a folder, such as a result's, whose report then shows it."""
        model, samples = self._model, self.sample(SAVED_SAMPLES)
        fields = {"mean": self.mean, "deviation": self.deviation, "prior_deviation": self.prior_deviation}
        fields |= {f"sample_{index}": each for index, each in enumerate(samples)}
        with self._working():
            readings = Readings.of(self._approximation.here)
            data, fit = (each[readings.weights > 0].tolist() for each in (readings.data, readings.fit))
            summary = {
                "eigenvalues": self.eigenvalues.tolist(),
                "level": self._found.model.level,
                "data": data,
                "fit": fit,
                "outputs": {name: asdict(each) for name, each in self.outputs.items()},
                "covariance": self.covariance.tolist(),
                "is_gaussian": self.is_gaussian,
                "message": self.message,
                "samples": self._sampler and self._sampler.wanted,
            }
            on_rank_zero(self._members.comm, lambda: save_posterior(Path(folder), fields, summary, model.mesh))


def posterior(
    problem: object,
    mesh: fd.MeshGeometry | fd.HierarchyBase | None = None,
    control: object = None,
    *,
    terms: object = None,
    rtol: float = 1e-2,
    seed: int = 0,
    samples: int | None = None,
    output: str | PathLike[str] | None = None,
    verbose: bool = True,
    ensemble: fd.Ensemble | None = None,
) -> Posterior:
    """The Gaussian (Laplace) approximation at a control, with the Gauss-Newton Hessian; or the true posterior.

    Bounds and constraints hold in every sample, and count in the mean and the deviation.

    Args:
        problem, mesh: As for `minimize`. Each control needs a `Prior`. A tape's objective is the negative
            log-likelihood, and its priors are in `terms`.
        control: Usually the `Result` of `minimize`, whose `fitted` values are then used; or any control. By default, the start.
        terms: For a tape, as for `minimize`.
        rtol: About the error of the Gaussian's deviations and means, as a share of the deviations.
        seed: For the samples, and for the random directions that find the eigenvectors.
        samples: Asks for the true posterior in place of the Gaussian, to the accuracy of so many independent samples.
        output: A folder to save it in, such as the result's. Chains save there as they go, and the same call resumes them.
        verbose: Whether rank 0 says what takes the time.
        ensemble: A Firedrake `Ensemble`, whose members share out the chains; or without `samples`, a list of problems.

    Returns:
        An object whose `mean`, `deviation` and `prior_deviation` are shaped as the control. Each of its `eigenvalues`,
        from the largest, says how much more the data know of one direction than the prior. `outputs[name]` has the `mean`
        and `deviation` of an output, and `covariance` is the outputs' matrix, in their order. `is_gaussian` says whether
        the Gaussian passed a test against the true objective, and `message` by how much. `sample(count)` draws a list of
        new samples, and `save(folder)` adds the posterior to a result folder.
    """
    stated = with_terms(problem, terms)
    given = mesh, control, rtol, seed, samples, output, verbose, ensemble
    return freeing_tapes(stated, partial(posterior_within, None, stated, *given))


def posterior_within(
    bounds: object,
    problem: object,
    mesh: fd.MeshGeometry | fd.HierarchyBase | None,
    control: object,
    rtol: float = 1e-2,
    seed: int = 0,
    samples: int | None = None,
    output: str | PathLike[str] | None = None,
    verbose: bool = True,
    ensemble: fd.Ensemble | None = None,
) -> Posterior:
    """`bounds` are as for `minimize`, and come from the command line."""
    _check_arguments(rtol, seed, samples)
    members, context = Members.of(ensemble), Context(accuracy=CANCELLING_SOLVE)
    levels = Levels(problem, mesh, bounds, context, Members() if samples else members)
    check_priors(levels.finest_stated)
    if unknown := use_fitted(levels, control.fitted if isinstance(control, Result) else {}):
        raise ProblemError(
            f"the problem has Fitted({unknown[0]!r}), whose value only a run of it can tell. Give that run's whole result "
            "as control=, or state a value in its place."
        )
    with private_tape(annotate=False):
        try:
            if levels.finest.mesh is not None:
                members.check(levels.finest.mesh)
            everyone = members.everyone or levels.finest.controls.comm
            if output is not None:
                check_writable(output, everyone)

            def announce(text: str) -> None:
                if verbose and everyone.rank == 0:
                    print(text, flush=True)

            context.listeners.append(announce)
            approximation = _approximation(levels, control, rtol, seed)
            chains = partial(_sampled, levels, approximation, members, seed, samples or 0, output, announce)
            found = Posterior(approximation, members, seed, chains if samples else None)
        except SolveError as error:
            raise SolveError(f"there is no posterior at this control: {error}.") from None
        finally:
            levels.close()
    if output is not None:
        found.save(output)
    return found


def _check_arguments(rtol: object, seed: object, samples: object) -> None:
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise ProblemError(f"rtol={rtol!r} is not allowed: it must be between 0 and 1.")
    if not isinstance(seed, Integral) or seed < 0:
        raise ProblemError(f"seed={seed!r} is not allowed: it must be a whole number of at least 0.")
    check_samples(samples)


def _approximation(levels: Levels, control: object, rtol: float, seed: int) -> Approximation:
    model = levels.finest
    assert isinstance(model, Objective)
    model.check_recording()
    model.check_outputs()
    guess = model.guess_from(control.state) if isinstance(control, Result) else None
    control = control.control if isinstance(control, Result) else control
    point = model.controls.unclipped_start if control is None else point_from(model, control, "control")
    if count(model.comm, ~np.isfinite(point.array)):
        raise ProblemError("control is not finite everywhere. Give result.control.")
    point, generator = bounds_of(model).clip(point), np.random.default_rng([seed, model.comm.rank])
    return Approximation(model, point, guess, laplace(levels, point, rtol, generator), rtol, generator)


def _sampled(
    levels: Levels,
    approximation: Approximation,
    members: Members,
    seed: int,
    samples: int,
    output: str | PathLike[str] | None,
    announce: Callable[[str], None],
    adequacy: Adequacy,
) -> Sampler:
    everyone, here = members.everyone or approximation.model.comm, approximation.here
    box, point = bounds_of(here.model), here.point.array
    limits = [box.lower, box.upper, *(each for own in here.model.limits for each in (own.lower, own.upper))]
    identity: list[Any] = [
        seed,
        members.comm.size,
        len(levels),
        point.size,
        here.value,
        np.abs(point) @ np.arange(1, point.size + 1),
    ]
    identity += [*(each[np.isfinite(each)].sum() for each in limits), *approximation.output_means]
    store = None if output is None else ChainFiles(Path(output), everyone, identity, announce)
    sampler = Sampler(Tuner(levels, approximation, adequacy), members, seed, store, announce)
    sampler.run(samples)
    return sampler


def check_posterior(problem: object, mesh: fd.MeshGeometry | fd.HierarchyBase | None) -> None:
    """Before an optimisation that a posterior is to follow."""
    check_priors((levels := Levels(problem, mesh, None, Context())).stated(len(levels.meshes) - 1))
