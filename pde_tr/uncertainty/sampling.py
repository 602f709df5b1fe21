"""Markov chains for the true posterior. They run in rounds, until ArviZ finds enough effective samples in them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Protocol

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.objective.members import Members
from pde_tr.optimize.subspace import MOST_ENTRIES
from pde_tr.optimize.vectors import Array, total
from pde_tr.uncertainty.density import Visit
from pde_tr.uncertainty.tuning import FORGETTING, Tuner, Tuning

CHAINS, R_HAT = 4, 1.01  # as Vehtari and others (2021) advise
PROBES = 8  # [tuned] unknowns of each control and rank, whose traces stand for all
FEWEST_DRAWS = 16  # of a chain: ArviZ halves it, and sees no correlation in fewer than five draws
MOST_DRAWS = 200  # [tuned] for each effective one: beyond that, even their number cannot be trusted
TRUSTED = 20  # [tuned] effective samples: the estimate of fewer is too rough to give up on


class Store(Protocol):
    """Of this rank's arrays."""

    def read(self) -> dict[str, Array] | None: ...

    def write(self, arrays: dict[str, Array]) -> None: ...


@dataclass(frozen=True)
class Diagnostics:
    draws: int = 0
    effective: float = 0.0
    """The fewest for the mean or the deviation of any trace."""
    r_hat: float = np.inf
    accepted: float = 0.0

    def __str__(self) -> str:
        return (
            f"{self.draws} draws are worth {self.effective:.0f} independent ones, with R-hat {self.r_hat:.3f} and "
            f"{self.accepted:.0%} accepted"
        )


class Sampler:
    """Each member of an ensemble tunes and runs chains of its own."""

    def __init__(
        self, tuner: Tuner, members: Members, seed: int, store: Store | None, announce: Callable[[str], None]
    ) -> None:
        self.approximation, self.members, self.seed, self.store = tuner.approximation, members, seed, store
        self.announce, self.comm, self.origin = announce, self.approximation.model.comm, self.approximation.point.array
        blocks, self.count = self.approximation.model.controls.space.blocks, ceil(CHAINS / members.comm.size)
        indices = [np.arange(self.origin.size)[at] for at in blocks]
        self.probes = np.concatenate([each[:: max(ceil(each.size / PROBES), 1)] for each in indices])
        self.kept: list[Array] = []
        """Draws for `samples`, for as long as they fit into memory."""
        saved = store.read() if store else None
        self._reseed(0)
        if saved:
            self.tuning, self.sums, self.traces = Tuning.of(saved), saved["sums"], saved["traces"]
            self.move = members.agreed(lambda: tuner.again(self.tuning))
            self.visits = list(map(self.move.visit, saved["points"], saved["below"]))
            announce(f"Resuming the chains after {self.traces.shape[1]} draws each.")
        else:
            self.tuning, self.move, visit = members.agreed(lambda: tuner.tuned(self.shared, announce))
            self.visits = [visit := self._advanced(visit, FORGETTING) for _ in range(self.count)]
            self.sums = np.zeros((2, self.origin.size))
            self.traces = np.zeros((self.count, 0, 1 + self._trace(visit).size))
        self.diagnostics = self._diagnosed()

    def _reseed(self, stage: int) -> None:
        """So a run that resumes needs no generator's state, and draws nothing twice."""
        key, own = [self.seed, stage, self.members.comm.rank], self.approximation
        self.shared = np.random.default_rng([*key, 1])
        own.generator.bit_generator.state = np.random.default_rng([*key, 2, self.comm.rank]).bit_generator.state
        if own.restricted:
            own.restricted.proposal.truncated.drawn.clear()

    def _advanced(self, visit: Visit, steps: int) -> Visit:
        for _ in range(steps):
            visit = self.move(visit, self.shared)
        return visit

    def _trace(self, visit: Visit) -> Array:
        assert visit.solution is not None
        outputs = visit.solution.outputs().values() if self.approximation.output_means.size else ()
        return np.concatenate([list(outputs), *self.comm.allgather(visit.point[self.probes])])

    def run(self, samples: int) -> None:
        self.wanted = int(samples)
        # Even chains that have mixed show an R-hat of about 1 + chains / effective samples.
        while self.diagnostics.effective < samples or not self.diagnostics.r_hat <= R_HAT + 2 * CHAINS / samples:
            if self.diagnostics.draws > MOST_DRAWS * max(self.diagnostics.effective, TRUSTED):
                raise ProblemError(
                    f"the chains hardly mix: {self.diagnostics}. The posterior may have several modes, or be very far "
                    "from Gaussian. State the control in variables in which the data are more nearly linear."
                )
            self._reseed(1 + self.traces.shape[1])
            steps = max(
                ceil(samples / (10 * self.count * self.members.comm.size)), FEWEST_DRAWS, self.traces.shape[1] // 10
            )
            traces = self.members.agreed(lambda steps=steps: [self._walk(chain, steps) for chain in range(self.count)])  # type: ignore[misc]
            self.traces = np.concatenate([self.traces, traces], axis=1)
            self.diagnostics = self._diagnosed()
            if self.store:
                self.store.write(self._arrays())
            self.announce(f"{self.diagnostics}; {samples} are wanted.")

    def _walk(self, chain: int, steps: int) -> Array:
        rows, visit = list[Array](), self.visits[chain]
        spacing = ceil(self.diagnostics.draws / (self.diagnostics.effective or np.inf)) or steps
        has_room = total(self.comm, self.origin.size) * len(self.kept) < MOST_ENTRIES / 10 * self.comm.size
        for step in range(steps):
            before, visit = visit, self.move(visit, self.shared)
            trace = rows[-1][1:] if rows and visit is before else self._trace(visit)
            rows.append(np.append(visit is not before, trace))
            self.sums += [offset := visit.point - self.origin, offset**2]
            if has_room and (self.traces.shape[1] + step) % (2 * spacing) == 0:
                self.kept.append(visit.point)
        self.visits[chain] = visit
        return np.array(rows)

    def _arrays(self) -> dict[str, Array]:
        points = np.array([each.point for each in self.visits])
        below = np.array([each.below.point if each.below else [] for each in self.visits])
        return self.tuning.arrays() | {"sums": self.sums, "traces": self.traces, "points": points, "below": below}

    def _all_traces(self) -> Array:
        """By number, chain and draw. The first says whether the step was accepted, and the outputs follow."""
        return np.concatenate(self.members.gathered(self.traces)).transpose(2, 0, 1)

    def _diagnosed(self) -> Diagnostics:
        from arviz_stats.base import array_stats  # it takes a second to import

        accepted, *traces = self._all_traces()
        if not accepted.any(axis=1).all():
            return Diagnostics(accepted.size)
        # What an equality holds varies only by its tolerance, and in no way that matters.
        varying = np.array(
            [(each - each.mean()) / each.std() for each in traces if each.std() > 1e-9 * np.abs(each).max()]
        )
        if not varying.size:
            return Diagnostics(accepted.size, accepted.size, 1.0, float(accepted.mean()))
        effective = min(array_stats.ess(varying, method=each).min() for each in ("mean", "sd"))
        found = Diagnostics(
            accepted.size, float(effective), float(array_stats.rhat(varying).max()), float(accepted.mean())
        )
        return self.comm.bcast(found)

    def moments(self) -> tuple[Array, Array, Array, Array]:
        """The controls' mean and deviation, and the outputs' mean and covariance."""
        mean, square = np.sum(self.members.gathered(self.sums), axis=0) / self.diagnostics.draws
        size = self.approximation.output_means.size
        outputs = self._all_traces()[1 : 1 + size].reshape(size, self.diagnostics.draws)
        centred = outputs - (means := outputs.mean(axis=1))[:, None]
        covariance = centred @ centred.T / max(self.diagnostics.draws - 1, 1)
        return self.origin + mean, np.sqrt(np.maximum(square - mean**2, 0.0)), means, covariance

    def samples(self) -> Iterator[Array]:
        """Twice as far apart as effective ones, so that few are repeated."""
        while True:
            if self.kept:
                yield self.kept.pop(self.shared.integers(len(self.kept)))
            else:
                steps = ceil(2 * self.diagnostics.draws / self.diagnostics.effective)
                self.visits = [*self.visits[1:], self._advanced(self.visits[0], steps)]
                yield self.visits[-1].point
