"""All the error estimates on one mesh and time grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pde_tr.backend.internals.objects import null_vectors
from pde_tr.errors import ProblemError
from pde_tr.estimate.control import control_error
from pde_tr.estimate.errors import Errors, Request
from pde_tr.estimate.in_space import space_errors
from pde_tr.estimate.in_time import halved_in_time, time_errors
from pde_tr.estimate.of_tapes import check_tape, tape_errors
from pde_tr.estimate.richer import Richer, richer_in_space
from pde_tr.estimate.strided import StridedSolution, strides
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import FormExperiment, Levels, forms_of
from pde_tr.levels.refinement import Curves, check_refinable
from pde_tr.objective.model import Model, Solution
from pde_tr.problem.parts import own_meshes, related_meshes
from pde_tr.problem.residual import loads_of
from pde_tr.problem.statement import AtPoints
from pde_tr.problem.time_grid import is_explicit, is_wave

# [tuned] A richer model misses some of the error: little for a smooth solution, and about a third at a re-entrant corner.
SAFETY = 1.25
# [tuned] Errors of opposite signs cancel, but each is known only so well.
LEAST_SHARE = 0.2
# [tuned] A larger quotient comes of parts that cancelled in the earlier estimate, which the drift shows.
MOST_SAFETY = 4.0
INSTEAD = 'or use method="auto" on a MeshHierarchy.'


@dataclass(frozen=True)
class Reading:
    """What the estimate on one pair of grids said."""

    value: float
    limit: float
    """The true optimal value."""
    outputs: list[float] = field(default_factory=list)
    """Their true values, where they are the goal."""


@dataclass(frozen=True)
class Estimate:
    here: Solution
    parts: dict[str, Errors]
    """Under "space", and under "time" if there is one."""
    earlier: list[Reading]
    """From the last grids before these."""
    is_whole: bool
    """Otherwise it is of the objective at the present control, and not of its optimal value."""

    @property
    def change(self) -> float:
        """The true optimal value less the present one."""
        violated = self.here.lagrangian - self.here.objective
        return float(violated + sum(part.objective - part.control.gain for part in self.parts.values()))

    @property
    def bound(self) -> float:
        """The objective's error, if nothing cancels."""
        return self.safety * float(sum(part.bound for part in self.parts.values()))

    @property
    def safety(self) -> float:
        """The usual factor, or that by which the optimal values have changed more than the estimates said they would.

        An estimate that sees only a part of the error, as beside a singularity, falls by that part of the real change.
        Only an estimate that has at least halved tells, since the quotient is of two differences.
        """
        quotients = [
            (self.here.objective - each.value) / (before - self.change)
            for each in self.earlier
            if self.is_whole and abs(before := each.limit - each.value) > 2 * abs(self.change)
        ]
        return float(np.clip(quotients[-1], SAFETY, MOST_SAFETY)) if quotients else SAFETY

    @property
    def error(self) -> float:
        most = self.change + sum(part.between_nodes for part in self.parts.values())
        return max(self.safety * max(abs(self.change), abs(most)), LEAST_SHARE * self.bound, (self.drift or 0.0) / 4)

    @property
    def limit(self) -> float | None:
        return float(self.here.objective + self.change) if self.is_whole else None

    @property
    def drift(self) -> float | None:
        """How far the estimates on two grids in a row disagree. It shows errors that neither of them sees."""
        return None if not self.earlier or self.limit is None else abs(self.limit - self.earlier[-1].limit)

    @property
    def readings(self) -> list[Reading]:
        return [] if self.limit is None else [*self.earlier[-3:], Reading(self.here.objective, self.limit)]


class Estimator:
    def __init__(self, levels: Levels, model: Model, curves: Curves, earlier: list[Reading]) -> None:
        self.levels, self.model, self.curves, self.earlier = levels, model, curves, earlier
        self.strides = strides(model) if model.steps and not model.moves_mesh else []
        self.strided: StridedSolution | None = None
        self.richer: Richer | None = None

    @cached_property
    def halved(self) -> LevelPair:
        return halved_in_time(self.levels, self.model)

    def __call__(self, request: Request, known: Mapping[str, Errors]) -> Estimate:
        """`known` has the parts that earlier grids have told."""
        parts = dict(known)
        if self.model.steps and "time" not in parts:
            parts["time"] = time_errors(self.halved, request)
        elif "time" in parts and request.hessian:
            parts["time"] = self._with_unfinished(parts["time"], request)
        if "space" not in parts:
            parts["space"] = self._in_space(replace(request, beside=sum(each.bound for each in parts.values())))
        return Estimate(request.here, dict(sorted(parts.items())), self.earlier, is_whole=request.hessian is not None)

    def _with_unfinished(self, errors: Errors, request: Request) -> Errors:
        """The time grid's part holds what the present grids could still gain, which a new mesh may have added to."""
        request = replace(request, with_fields=False)
        gain = control_error(LevelPair(self.model, self.model), request, request.here, errors.bound, 1.0).gain
        return replace(errors, control=replace(errors.control, gain=max(errors.control.gain, gain)))

    def _in_space(self, request: Request) -> Errors:
        if self.model.steps and not self.model.moves_mesh:  # what is left of the slope counts with the time grid's part
            request = replace(request, shift=-request.here.slope)
        while self.strides:
            self.strided = self.strided or StridedSolution(self.levels, self.model, self.strides[0])
            if found := self.strided.solution(request.here):
                request = self.strided.request(request, found)
                break
            self.strides, self.strided, self.richer = self.strides[1:], None, None
        self.richer = self.richer or richer_in_space(self.levels, request.here.model, self.curves)
        return (space_errors if self.model.experiments else tape_errors)(self.richer, request)

    def close(self) -> None:
        if self.richer:
            self.model.context.forget(self.richer.pair.fine.mesh if self.richer.is_refined else None)


def check_estimable(levels: Levels, curves: Curves) -> Model:
    """Returns the model to start from."""
    levels.share_times()
    if not (model := levels.finest).experiments:
        check_tape(levels, INSTEAD)
    for index, prior in model.priors.items():
        block = model.controls.blocks[index]
        if prior.masses is None and not block.is_number and block.mesh is model.mesh:
            raise ProblemError(
                f"{block.name}: a Prior without a length is a sum over the nodes, so it has no limit under refinement. "
                "Give it a length, and for a field in time a duration too; or use a form such as q**2 * dx."
            )
    check_refinable(model.mesh, curves)
    model.each(lambda: _check_experiments(model, levels))
    return model


def _check_experiments(whole: Model, levels: Levels) -> None:
    for model in forms_of(whole):
        _check_experiment(model, whole, levels)


def _check_experiment(model: FormExperiment, whole: Model, levels: Levels) -> None:
    if not model.is_derived:
        raise ProblemError(
            f"no error estimator can be derived for a term that is a function. Use forms and Observations, {INSTEAD}"
        )
    if is_wave(model.problem) and is_explicit(model.problem.time.scheme):
        raise ProblemError(
            f"the explicit scheme needs equal steps that suit the smallest cell. Use the default scheme, {INSTEAD}"
        )
    if not levels.statements.is_function and not all(isinstance(each, AtPoints) for each in loads_of(model.problem)):
        raise ProblemError(
            f"a Cofunction has no meaning on a finer mesh. Assemble it in a function of the mesh, {INSTEAD}"
        )
    mesh, apart = levels.meshes[-1] or whole.mesh, own_meshes(model.problem)
    controls = [field.mesh() for block in model.controls.blocks for field in block.space]
    bound = [each for each in controls if each not in apart]
    others = {*bound, *related_meshes(model.problem)} - {mesh}
    is_ours = all(field.mesh() is mesh for field in model.state.value.space)
    if not is_ours or any(each.submesh_parent is not mesh for each in others):
        raise ProblemError(
            "adaptive refinement needs the state on the very mesh that it is given, and the controls on that or "
            'its submeshes. Use labelled measures such as dx(1), or method="newton".'
        )
    if others and not levels.statements.is_function:
        raise ProblemError(f"a submesh has no meaning on a finer mesh. Make it in a function of the mesh, {INSTEAD}")
    _check_gauge(model)


def _check_gauge(model: FormExperiment) -> None:
    """A nullspace is removed node by node, so on a graded mesh the state's level is an accident of the grading."""
    basis, state = model.formulation.options.get("nullspace"), model.state.value
    saved = state.read()
    for vector in [] if basis is None else null_vectors(basis, state.space):
        values = []
        for shifted in (saved + vector, saved):
            state.write(shifted)
            values.append(np.array([term.value() for term in model.terms]))
        if not np.allclose(values[0], values[1], rtol=1e-9, atol=0.0):
            raise ProblemError(
                "the objective changes with the state's part in the nullspace, so it has no limit under refinement. "
                "Observe a gradient or a difference instead, or fix the level with a boundary condition."
            )
