"""The posterior on one level, and the climb through the levels until finer ones would change nothing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import log2

import numpy as np

from pde_tr.errors import ProblemError, SolveError, raise_mistakes
from pde_tr.fits.least_squares import is_linear_fit
from pde_tr.levels.data_kernel import DataKernel, has_cheap_rows, whole_kernel
from pde_tr.levels.level_pair import LevelPair, are_levels_of_one_problem
from pde_tr.levels.levels import OVERHEAD, Levels
from pde_tr.objective.model import Model
from pde_tr.objective.objective import Objective, ObjectiveSolution
from pde_tr.optimize.vectors import Array, Dual, Primal, largest, total
from pde_tr.problem.experiments import experiments_of
from pde_tr.problem.expressions import label
from pde_tr.problem.outputs import output_owners
from pde_tr.problem.shape_checks import shape_of
from pde_tr.problem.statement import L1, Prior, controls_of, objective_terms
from pde_tr.safeguards import CANCELLING_SOLVE
from pde_tr.tapes.statement import unpacked
from pde_tr.tapes.terms import terms_of
from pde_tr.uncertainty.krylov import from_actions
from pde_tr.uncertainty.low_rank import LowRank, deviations

SMALL = 5000  # [tuned] unknowns: up to so many, a level costs about its set-up
# What a halving of the cells leaves of an error: h² at best, and h until it is measured.
FASTEST, UNKNOWN_RATE = 0.25, 0.5
EXTRAPOLATED = 0.5  # [tuned] the share of an error that extrapolation is taken to leave


def check_priors(stated: object) -> None:
    if (experiments := experiments_of(stated)) is None:
        controls, terms = [each.control for each in unpacked(stated, None, None)[0].controls], terms_of(stated)
        place = "terms="
    else:
        problems, place = experiments.problems, "the objective of one experiment"
        if shape_of(problems[0]) is not None:
            raise ProblemError(
                "a Shape itself takes no Prior, so it has no posterior. Describe the shape by a field or by numbers."
            )
        controls, terms = [each.function for each in controls_of(problems[0])], objective_terms(*problems)
    mistakes = ["an L1 term has no Gaussian approximation. Leave it out."] * any(isinstance(each, L1) for each in terms)
    for control in controls:
        if (count := sum(isinstance(each, Prior) and each.function is control for each in terms)) != 1:
            mistakes.append(
                f"{label(control)}: a posterior needs one Prior for it, and there are {count}. Put "
                f"tr.Prior(control, sigma=..., length=...) into {place}."
            )
    raise_mistakes(mistakes)


def prior_mean(model: Model) -> Array:
    return np.concatenate([each.mean for _, each in sorted(model.priors.items())])


class Priors:
    """Of all the controls of one level together."""

    def __init__(self, model: Objective, generator: np.random.Generator) -> None:
        self.comm, self.generator, self.blocks = model.comm, generator, model.controls.space.blocks
        self.size, self.mean = sum(model.controls.space.sizes), prior_mean(model)
        self.parts = [prior.precision for _, prior in sorted(model.own.priors.values(), key=lambda each: each[0])]

    def precision(self, values: Array) -> Array:
        return np.concatenate([part.apply(values[at]) for part, at in zip(self.parts, self.blocks, strict=True)])

    def covariance(self, dual: Array) -> Array:
        return np.concatenate(
            [part.solve(dual[at], CANCELLING_SOLVE) for part, at in zip(self.parts, self.blocks, strict=True)]
        )

    def sample(self) -> Array:
        return np.concatenate([part.sample(self.generator.normal(size=part.diagonal.size)) for part in self.parts])

    def control_of(self, noise: Array) -> Array:
        """From independent standard normal numbers."""
        return self.mean + np.concatenate(
            [part.sample(noise[at]) for part, at in zip(self.parts, self.blocks, strict=True)]
        )

    def noise_of(self, control: Array) -> Array:
        offset = control - self.mean
        return np.concatenate([part.noise_of(offset[at]) for part, at in zip(self.parts, self.blocks, strict=True)])

    @cached_property
    def variance(self) -> Array:
        return np.concatenate([part.variances for part in self.parts])


@dataclass(frozen=True)
class OnLevel:
    model: Objective
    low_rank: LowRank
    deviation: Primal
    prior_deviation: Primal
    output_rows: Array
    """The derivative of each output."""
    output_covariance: Array
    here: ObjectiveSolution


class Gaussian:
    """The posterior without bounds and constraints, about zero. It works on the rows of matrices."""

    def __init__(self, found: OnLevel, generator: np.random.Generator) -> None:
        self.prior, self.low_rank, self.generator = Priors(found.model, generator), found.low_rank, generator
        self.comm, self.variance = found.model.comm, found.deviation.array**2
        self.output_rows, self.output_covariance = found.output_rows, found.output_covariance

    def covariance(self, duals: Array) -> Array:
        prior, values, vectors = self.prior, self.low_rank.eigenvalues, self.low_rank.vectors
        pairs = zip(prior.parts, prior.blocks, strict=True)
        parts = [part.solve(duals[:, at].copy(), CANCELLING_SOLVE) for part, at in pairs]
        return np.asarray(np.hstack(parts) - (total(self.comm, duals @ vectors.T) * values / (1 + values)) @ vectors)

    def energy(self, step: Array) -> float:
        """Minus the logarithm of its density, less that at zero."""
        shares = total(self.comm, np.append(self.low_rank.duals @ step, step @ self.prior.precision(step)))
        return float(self.low_rank.eigenvalues @ shares[:-1] ** 2 + shares[-1]) / 2

    def deviates(self, count: int) -> Array:
        drawn = np.hstack(
            [part.sample(self.generator.normal(size=(count, part.diagonal.size))) for part in self.prior.parts]
        )
        shares = total(self.comm, drawn @ self.low_rank.duals.T) * (1 - 1 / np.sqrt(1 + self.low_rank.eigenvalues))
        return np.asarray(drawn - shares @ self.low_rank.vectors)


def laplace(levels: Levels, point: Primal, rtol: float, generator: np.random.Generator) -> OnLevel:
    """On the coarsest level from which the finest can be extrapolated to within `rtol`."""
    finest, below, last_change = levels.finest, None, None
    is_dear = finest.dofs > SMALL and not (is_linear_fit(finest, with_losses=True) and has_cheap_rows(finest))
    if is_dear:  # the trend is measured between meshes that are near each other, and cheap
        levels.descend([4.0 if finest.dofs > 4**finest.mesh.topological_dimension * SMALL else 2.0, 2.0])
    usable = [level for level in range(len(levels) - 1) if levels.unknowns(level) >= OVERHEAD]
    for level in usable if is_dear else ():
        with suppress(SolveError, ProblemError):  # a level may be too coarse to state the problem on
            if (
                are_levels_of_one_problem(model := levels[level], finest)
                and levels.grids_by_level[level][0] < levels.grids_by_level[level + 1][0]
            ):
                assert isinstance(model, Objective)
                here = on_level(model, LevelPair(model, finest).project(point), below, rtol, generator)
                if below:
                    trend, change = _trend(below, here)
                    rate = max(change / last_change, FASTEST) if last_change else UNKNOWN_RATE
                    halvings = log2(finest.dofs / levels.unknowns(level)) / finest.mesh.topological_dimension
                    to_come = sum(rate ** (1 + each) for each in range(max(round(halvings), 1)))
                    if rate < 1 and EXTRAPOLATED * to_come * change <= rtol:
                        deviation = here.deviation.array * np.exp(to_come * trend)
                        growth = np.exp(to_come * _change_of_outputs(below, here))
                        covariance = here.output_covariance * np.outer(growth, growth)
                        return replace(here, deviation=here.deviation.like(deviation), output_covariance=covariance)
                    last_change = change
                below = here
    assert isinstance(finest, Objective)
    return on_level(finest, point, below, rtol, generator)


def _change_of_outputs(below: OnLevel, here: OnLevel) -> Array:
    """In the logarithms of their deviations."""
    old, new = (np.maximum(deviations(each.output_covariance), 1e-300) for each in (below, here))
    return np.asarray(np.log(new) - np.log(old))


def _trend(below: OnLevel, here: OnLevel) -> tuple[Array, float]:
    """The smooth part of the change in the deviation's logarithm, and the largest change in that or in the information."""
    pair, deviation = LevelPair(below.model, here.model), here.deviation
    change = np.log(np.maximum(deviation.array, 1e-300) / np.maximum(pair.prolong(below.deviation).array, 1e-300))
    least, most = sorted(each.low_rank.information for each in (below, here))
    trend = pair.prolong(pair.project(deviation.like(change))).array
    change = np.append(change, _change_of_outputs(below, here))
    return trend, max(largest(here.model.comm, change), (most - least) / (most or 1.0))


def spectrum(
    here: ObjectiveSolution, prior: Priors, first: Iterable[Array], rtol: float, watched: Callable[[LowRank], Array]
) -> tuple[LowRank, DataKernel | None]:
    """From the kernel of all data, which is returned too; or else from actions, as in `from_actions`."""
    model = here.model
    if kernel := whole_kernel(here, rtol):
        return LowRank.of(model.comm, kernel.rows, kernel.gradients, rtol**2), kernel

    def hessian(values: Array) -> Array:
        return here.gauss_newton(Primal(values, model.comm), CANCELLING_SOLVE).array - prior.precision(values)

    return from_actions(prior, hessian, list(first), rtol, watched), None


def on_level(
    model: Objective, point: Primal, below: OnLevel | None, rtol: float, generator: np.random.Generator
) -> OnLevel:
    here, prior, comm = model.evaluate(point), Priors(model, generator), model.comm
    outputs = [here.output_derivative(name).array for name in output_owners(model.statement)]
    slopes, responses = (
        np.reshape(each, (len(outputs), point.array.size)) for each in (outputs, [*map(prior.covariance, outputs)])
    )
    of_prior = total(comm, slopes @ responses.T)

    def watched(found: LowRank) -> Array:
        return np.append(found.deviation(prior.variance), deviations(found.covariance_of(comm, slopes, of_prior)))

    def first() -> Iterator[Array]:
        if below:  # as dual vectors, since a prolonged field has kinks that the prior would see
            pair, leading = LevelPair(below.model, model), below.low_rank.duals[below.low_rank.eigenvalues > rtol]
            yield from (prior.covariance(pair.lift(Dual(each, comm)).array) for each in leading)
        yield from responses

    low_rank, _ = spectrum(here, prior, first(), rtol, watched)
    deviation, prior_deviation = Primal(low_rank.deviation(prior.variance), comm), Primal(prior.variance**0.5, comm)
    return OnLevel(
        model, low_rank, deviation, prior_deviation, slopes, low_rank.covariance_of(comm, slopes, of_prior), here
    )
