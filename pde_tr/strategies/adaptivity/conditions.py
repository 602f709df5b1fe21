"""When the adaptive method refines, and when its grids are fine enough: by the paper's conditions, or by the objective."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Protocol

import firedrake as fd
import numpy as np

from pde_tr.estimate.errors import Errors, Size, normalised, relative
from pde_tr.estimate.estimator import SAFETY, Estimate
from pde_tr.estimate.in_time import order_of
from pde_tr.estimate.marking import MOST_ROUNDS, rounds_of_refinement, split_steps
from pde_tr.estimate.richer import degree_of
from pde_tr.estimate.step_control import MOST_FACTOR, controlled, merged, reduction_for
from pde_tr.objective.model import Model
from pde_tr.optimize.vectors import Array
from pde_tr.problem.options import Adaptive
from pde_tr.problem.types import Comm

SUFFICIENT, POWER = 0.01, 0.9  # [tuned] ξ and ω of (26), which the paper leaves open
TIME_SHARE = 1 / 30  # [tuned] of the mesh's error: the paper's first grids have that, and steps are cheap beside cells
FORECAST = 1.2  # [tuned] by which an error that is extrapolated from two meshes may be too high
NEAR_FLOOR = 4  # [tuned] half the steps are all that can be saved then, and a later pass would come on a dearer mesh
ALIKE = 1.5  # [tuned] a factor between two estimates, which are not more accurate themselves
FADING = 0.05  # [tuned] an adjoint that fades towards the optimum counts as this share of its first size


class Conditions(Protocol):
    with_fields: bool

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        """`first_adjoint` has the sizes of the adjoint's fields at the first estimate."""

    def is_due(self, criticality: float, reference: float) -> bool:
        """Whether to estimate before the optimum on these grids is reached."""

    def violated(self, criticality: float, reference: float) -> list[str]:
        """Which of "space" and "time" to refine, by the latest estimate. At a criticality of 0: ever."""

    def indicators(self, errors: Errors, comm: Comm) -> Array: ...

    def times(self, estimate: Estimate, criticality: float, reference: float) -> Iterable[Array]:
        """Finer time grids, from the best to the smallest."""

    def first_times(self, estimate: Estimate) -> Iterable[Array]:
        """The same before the first step, if the grid that the user gave will not do."""

    def agree(self, kind: str, one: Errors, other: Errors) -> bool:
        """Whether an earlier estimate and the latest are the same for all that is decided by them."""

    def expect(self, share: float) -> None:
        """The mesh has been refined, which should leave this share of its errors."""
        return

    def fraction(self) -> float: ...

    def halvings(self, criticality: float, reference: float) -> int:
        """Of a mesh that is refined uniformly."""
        return 1

    def is_insufficient(self, reduction: float, length: float) -> bool:
        """(26), for a step's reduction relative to the objective, and its length relative to the control."""

    def row(self) -> dict[str, float]: ...


class FieldConditions(Conditions):
    """(21), (35) and (36): the errors of state, adjoint and control may be no more than multiples of the criticality."""

    with_fields = True

    def __init__(self, options: Adaptive, model: Model, gtol: float) -> None:
        self.options, self.errors = options, dict[tuple[str, str], float]()
        self.by_mesh: dict[int, float] = {}
        if options.relative:
            space = (0.03 if model.mesh.topological_dimension < 3 else 0.08) / (1 if degree_of(model) == 1 else 8)
            space = options.space_tolerance or space
            self.floors = {"space": space, "time": options.time_tolerance or TIME_SHARE * space, "control": space}
        else:
            space = options.space_tolerance or min(options.space_ratio, 1 / 3) * gtol
            self.floors = {"space": space, "time": options.time_tolerance or options.time_ratio * gtol}
            self.floors["control"] = options.control_ratio * gtol  # below that criticality the run has ended (S5)

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        for kind, errors in estimate.parts.items():
            adjoint = Size(errors.adjoint.error, np.maximum(errors.adjoint.field, FADING * first_adjoint))
            for name, size in (("state", errors.state), ("adjoint", adjoint)):
                self.errors[name, kind] = relative(size) if self.options.relative else float(np.linalg.norm(size.error))
            self.errors["control", kind] = (
                relative(errors.control.size) if self.options.relative else errors.control.residual
            )

        self.by_mesh[estimate.here.model.level] = self.errors["state", "space"]

    def halvings(self, criticality: float, reference: float) -> int:
        """Two, if at the rate so far the next mesh would be left at once."""
        level = max(self.by_mesh)
        if not self.by_mesh.get(level - 1):
            return 1
        foretold = self.by_mesh[level] ** 2 / self.by_mesh[level - 1]
        return 1 + (foretold > FORECAST * self._allowed("state", "space", criticality, reference))

    def is_due(self, criticality: float, reference: float) -> bool:
        # The errors change little from one iterate to the next, so the last ones tell when new ones could matter.
        return not self.errors or bool(self.violated(criticality, reference))

    def _allowed(self, name: str, kind: str, criticality: float, reference: float) -> float:
        options = self.options
        measure = criticality / (reference or inf) if options.relative else criticality
        ratio = options.control_ratio if name == "control" else getattr(options, f"{kind}_ratio")
        floor = self.floors["control" if name == "control" else kind]
        is_near = kind == "time" and name != "control" and ratio * measure < NEAR_FLOOR * floor
        return float(floor if is_near else max(ratio * measure, floor))

    def violated(self, criticality: float, reference: float) -> list[str]:
        """Time comes first, as in section 5.2."""
        kinds = {key[1] for key, error in self.errors.items() if error > self._allowed(*key, criticality, reference)}
        return sorted(kinds, reverse=True)

    def indicators(self, errors: Errors, comm: Comm) -> Array:
        """Each field counts by how far its error is above its floor."""
        weights = {
            name: error / self._allowed(name, kind, 0.0, 1.0)
            for (name, kind), error in self.errors.items()
            if kind == "space"
        }
        return np.sum([normalised(comm, self._local(errors, name), each**2) for name, each in weights.items()], axis=0)

    def _local(self, errors: Errors, name: str) -> Array:
        return errors.local["projection" if name == "control" and not self.options.relative else name]

    def times(self, estimate: Estimate, criticality: float, reference: float) -> Iterable[Array]:
        allowed = {
            name: self._allowed(name, "time", criticality, reference) for name in ("state", "adjoint", "control")
        }
        reductions = {
            name: reduction_for(self.errors[name, "time"], limit)
            for name, limit in allowed.items()
            if self.errors[name, "time"] > limit
        }
        # With no condition violated, it is the gradient's accuracy (18) that asks.
        return self._controlled(estimate, reductions or {"state": 0.5, "adjoint": 0.5})

    def first_times(self, estimate: Estimate) -> Iterable[Array]:
        error, allowed = (
            self.errors["state", "time"],
            max(TIME_SHARE * self.errors["state", "space"], self.floors["time"]),
        )
        return self._controlled(estimate, {"state": reduction_for(error, allowed)}) if error > ALIKE * allowed else ()

    def _controlled(self, estimate: Estimate, reductions: Mapping[str, float]) -> Iterable[Array]:
        """By each field's own local errors. If that takes too many steps, a small gain may still be had."""
        model, errors = estimate.here.model, estimate.parts["time"]
        assert model.times is not None
        for least in (0.0, 0.5, MOST_FACTOR):
            yield merged(
                [
                    controlled(model.times, self._local(errors, name), max(each, least), order_of(model))
                    for name, each in reductions.items()
                ]
            )

    def agree(self, kind: str, one: Errors, other: Errors) -> bool:
        gain = min(one.control.gain, other.control.gain)  # steps in between may have taken some of it
        pairs = [(one.bound - abs(one.control.gain) + abs(gain), other.bound)]
        for name in ("state", "adjoint"):
            old, new = relative(one.sizes[name]), relative(other.sizes[name])
            # All later changes add up to no more than the last. If those cannot reach the floor, they decide nothing.
            if self.errors[name, kind] * (new + abs(new - old)) > self.floors[kind] * new:
                pairs.append((old, new))
        return all(max(pair) <= ALIKE * min(pair) for pair in pairs)

    def expect(self, share: float) -> None:
        self.errors = {key: share * error if key[1] == "space" else error for key, error in self.errors.items()}

    def fraction(self) -> float:
        return self.options.fraction

    def is_insufficient(self, reduction: float, length: float) -> bool:
        state, adjoint = (
            sum(e for (each, _), e in self.errors.items() if each == name) for name in ("state", "adjoint")
        )
        return bool(reduction < SUFFICIENT * (state * adjoint * min(length, 1.0)) ** POWER)

    def row(self) -> dict[str, float]:
        return {f"{name}_{kind}_error": error for (name, kind), error in self.errors.items()}


class GoalConditions(Conditions):
    """Refine once the optimum on these grids is known well enough, until the objective's error is small enough.

    The estimates on two grids in a row must also agree on the limit, or one could vanish by accident.
    """

    with_fields = False

    def __init__(self, options: Adaptive) -> None:
        assert options.error is not None
        self.goal, self.largest_fraction, self.max_steps = options.error, options.fraction, options.max_steps
        self.estimate: Estimate | None = None

    def observe(self, estimate: Estimate, first_adjoint: Array) -> None:
        self.estimate = estimate

    @property
    def bound(self) -> float:
        assert self.estimate is not None
        drift = self.estimate.drift
        return 4 * self.estimate.bound if drift is None else max(self.estimate.bound, drift)

    def is_due(self, criticality: float, reference: float) -> bool:
        return False

    def violated(self, criticality: float, reference: float) -> list[str]:
        if self.estimate is None or self.bound <= self.goal:
            return []
        bounds = {kind: part.bound for kind, part in self.estimate.parts.items()}
        worst = max(bounds.values())
        return [
            kind for kind, bound in bounds.items() if bound == worst or bound > max(worst / 3, self.goal / 3 / SAFETY)
        ]

    def indicators(self, errors: Errors, comm: Comm) -> Array:
        return errors.for_objective

    def times(self, estimate: Estimate, criticality: float, reference: float) -> Iterable[Array]:
        model, indicators = estimate.here.model, estimate.parts["time"].for_objective
        assert model.times is not None
        gain, room = 2 ** (order_of(model) + 1), self.max_steps - len(indicators)
        for most_rounds in (MOST_ROUNDS, 1):
            rounds = rounds_of_refinement(fd.COMM_SELF, indicators, self.fraction(), gain, most_rounds, room)
            yield split_steps(model.times, rounds)

    def first_times(self, estimate: Estimate) -> Iterable[Array]:
        return ()

    def agree(self, kind: str, one: Errors, other: Errors) -> bool:
        return abs(one.objective - other.objective) + abs(one.control.gain - other.control.gain) <= one.bound / 10

    def fraction(self) -> float:
        """The last refinement need not be a whole one."""
        return float(
            np.clip(1.6 * (1 - 0.8 * self.goal / self.bound), self.largest_fraction / 2, self.largest_fraction)
        )

    def is_insufficient(self, reduction: float, length: float) -> bool:
        return False  # the tolerance on each grid already ends the steps that gain less than the estimated error

    def row(self) -> dict[str, float]:
        return {}
