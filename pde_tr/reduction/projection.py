"""Builds a reduced model about a full solution: what is linear or quadratic is projected once, and the rest sampled."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import ufl

from pde_tr.backend.interface import can_sample
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.fem.nodal import add, or_zeros
from pde_tr.levels.levels import FormSolution
from pde_tr.optimize.vectors import Array, length, total
from pde_tr.problem.expressions import depends_on, is_number_space
from pde_tr.reduction.bases import Bases, Snapshots
from pde_tr.reduction.deim import Interpolation
from pde_tr.reduction.limits import ReducedLimit
from pde_tr.reduction.pod import POD
from pde_tr.reduction.sampled import Coefficients, Sampled, SampledIntegral
from pde_tr.reduction.sampling import candidates_among, choose
from pde_tr.reduction.splitting import is_affine, split_form
from pde_tr.reduction.stages import NotReducible, Stages
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.term import FormTerm, Term, run, vector_part

SAMPLES_PER_MODE, TRAINING_ROWS = 4, 16  # [tuned] a cubature needs several points, and conditions, for each mode


@dataclass(frozen=True)
class QuadraticTerm:
    weights: Array
    """By stage."""
    matrices: dict[tuple[Variable, Variable], Array]


@dataclass(frozen=True)
class Projection:
    bases: Bases
    modes: Coefficients
    linear: Coefficients
    """The equations' derivatives by each variable, but for the sampled part."""
    initial: list[Array]
    quadratic: list[QuadraticTerm]
    equations: list[Sampled]
    objectives: list[Sampled]
    limits: list[ReducedLimit]


K = TypeVar("K")


class Projector:
    def __init__(self, stages: Stages, uses_deim: bool = False) -> None:
        self.uses_deim = uses_deim
        self.stages, self.variables, self.comm = stages, stages.forms.variables, stages.model.comm
        self.multiplier, self.unknowns = (
            Variable(stages.forms.problem.state),
            [each.value.function for each in self.variables],
        )
        self._check_mesh(stages.equation)
        if not all(is_affine(each.nodal.expression, self.unknowns, stages.clocks) for each in stages.loads.controlled):
            raise NotReducible("a source at points is not linear in the controls, or their factor varies in time")
        if stages.boundary.controlled and any(stage.shift and not stage.shift[0] for stage in stages.stages):
            raise NotReducible("a control sets boundary values, and the scheme starts explicitly")
        linear, other = split_form(stages.equation, self.unknowns, stages.clocks)
        if other.integrals() and any(map(is_number_space, stages.forms.state.value.space)):
            raise NotReducible("the nonlinear state has a field in R")
        self.linear = vector_part(differentiate(linear, along(self.variables)))
        self.equations = self._integrals(
            ufl.replace(other, {stages.equation.arguments()[0]: self.multiplier.value.function})
        )

    def _check_mesh(self, form: ufl.Form) -> None:
        """A control on a mesh of its own is no obstacle, since forms read its interpolant."""
        spaces = [space for each in self.unknowns if depends_on(form, each) for space in each.function_space()]
        if any(space.mesh().extruded or space.mesh() is not self.stages.model.mesh for space in spaces):
            raise NotReducible("the problem is on an extruded mesh or a submesh")

    def _integrals(self, form: ufl.Form) -> list[SampledIntegral]:
        """One for each set of entities."""
        self._check_mesh(form)
        groups = defaultdict(list)
        for integral in form.integrals():
            labels = integral.subdomain_id()
            for label in labels if isinstance(labels, tuple) else (labels,):
                key = integral.integral_type(), label, repr(integral.metadata())
                groups[key].append(integral.reconstruct(subdomain_id=label))
        merged = [
            first.reconstruct(sum((each.integrand() for each in others), first.integrand()))
            for first, *others in groups.values()
        ]
        if not all(map(can_sample, merged)):
            raise NotReducible("the reference back end samples no nonlinear term on interior facets, or on two meshes")
        return [SampledIntegral(integral, self.variables, self.multiplier) for integral in merged]

    @cached_property
    def terms(self) -> dict[Hashable, tuple[Term | None, list[SampledIntegral]]]:
        """By term: the part whose second derivative is taken as fixed, and the integrals to sample.

        What holds controls alone is the regulariser, which is not reduced.
        """
        found: dict[Hashable, tuple[Term | None, list[SampledIntegral]]] = {}
        states = [each.value.function for each in self.stages.from_blocks]
        for term in self.stages.model.terms:
            if not isinstance(term, FormTerm):
                found.setdefault(_key(term), (term, []))
                continue
            integrals = [
                each for each in term.form.integrals() if any(depends_on(each.integrand(), state) for state in states)
            ]
            varying = [each for each in integrals if self._is_varying(ufl.Form([each]))]
            fixed = [each for each in integrals if each not in varying]
            part = FormTerm(ufl.Form(fixed), self.variables) if varying else term
            found[_key(term)] = part if fixed else None, self._integrals(ufl.Form(varying))
        return found

    def _is_varying(self, form: ufl.Form) -> bool:
        second = differentiate(differentiate(form, along(self.variables)), along(self.variables))
        has_numbers = any(map(is_number_space, self.stages.forms.state.value.space))
        return not has_numbers and any(depends_on(second, each) for each in [*self.unknowns, *self.stages.clocks])

    def project(self, snapshots: Snapshots, bases: Bases, tolerance: float) -> Projection:
        stages, blocks = self.stages, self.stages.model.controls.blocks
        modes = dict.fromkeys(stages.from_blocks, bases.trial) | {self.multiplier: bases.test}
        for variable, (index, _) in stages.from_controls.items():
            modes[variable] = blocks[index].spatial.filled(bases.controls[index], background=False)
        stages.ready_to_solve(snapshots.last, snapshots.kept[0])
        linear = {
            variable: self._columns(
                variable, modes[variable], {None: (bases.test, lambda: add(run(self.linear), stages.loads.change()))}
            )[None]
            for variable in self.variables
        }
        quadratic = self._quadratic(modes)
        limits = [ReducedLimit(each, stages, modes) for each in snapshots.last.constraints]
        equations = [
            self._interpolated(each, snapshots, modes, tolerance)
            if self.uses_deim
            else self._sampled(each, None, snapshots, modes, tolerance)
            for each in self.equations
        ]
        objectives = {
            key: [self._sampled(each, key, snapshots, modes, tolerance) for each in integrals]
            for key, (_, integrals) in self.terms.items()
        }
        if equations or any(objectives.values()):
            self._record(snapshots.last, stages.steps(snapshots.last), equations, objectives)
        sampled = [each for group in objectives.values() for each in group]
        return Projection(bases, modes, linear, self._initial(bases, modes), quadratic, equations, sampled, limits)

    def _columns(
        self, variable: Variable, modes: Array, tests: Mapping[K, tuple[Array, Callable[[], Array | None]]]
    ) -> dict[K, Array]:
        """For each mode as the variable's change, what each of the `tests` assembles, projected on its rows."""
        for each in self.variables:
            each.change.write(np.zeros(each.change.size))
        matrices = {key: np.zeros((len(rows), len(modes))) for key, (rows, _) in tests.items()}
        for column, mode in enumerate(modes):
            variable.change.write(mode)
            for key, (rows, assemble) in tests.items():
                if (vector := assemble()) is not None:
                    matrices[key][:, column] = rows @ vector
        return {key: total(self.comm, matrix) for key, matrix in matrices.items()}

    def _quadratic(self, modes: Coefficients) -> list[QuadraticTerm]:
        stages, weights = self.stages, defaultdict[Hashable, Array](lambda: np.zeros(len(self.stages.stages)))
        for row, stage in enumerate(stages.stages):
            for sample in stage.terms:
                weights[_key(sample.term)][row] += sample.weight
        found = []
        for key, (term, _) in self.terms.items():
            matrices: dict[tuple[Variable, Variable], Array] = {}
            for variable in stages.from_blocks if term else ():
                if term is None or (term.form is not None and not depends_on(term.form, variable.value.function)):
                    continue
                tests = {each: (modes[each], partial(term.hessian, each)) for each in self.variables}
                for other, matrix in self._columns(variable, modes[variable], tests).items():
                    if matrix.any():
                        matrices |= {(variable, other): matrix.T, (other, variable): matrix}
            found.append(QuadraticTerm(weights[key], matrices))
        return found

    def _initial(self, bases: Bases, modes: Coefficients) -> list[Array]:
        stages, found = self.stages, []
        for variable in stages.forms.controls:
            matrix = np.zeros((len(bases.trial), len(modes[variable])))
            if stages.initial and stages.initial.controlled:
                tests = {None: (bases.test_duals, stages.initial.tangent)}
                matrix[: len(bases.test)] = self._columns(variable, modes[variable], tests)[None]
            found.append(matrix)
        return found

    def _sampled(
        self, integral: SampledIntegral, key: Hashable, snapshots: Snapshots, modes: Coefficients, tolerance: float
    ) -> Sampled:
        """The samples are fitted to the integral's second derivative, since only its changes enter the reduced model."""
        entities, stride = candidates_among(integral.values.entities())
        size = len(modes[self.multiplier])
        if all(self.comm.allgather(len(entities) <= size)):
            return Sampled(integral, entities, np.full(len(entities), stride), modes)
        training = Sampled(integral, entities, np.ones(len(entities)), modes)
        steps = snapshots.kept * -(-TRAINING_ROWS // len(snapshots.kept))
        self._record(
            snapshots.last, steps, *(([training], {}) if key is None else ([], {key: [training]})), once_a_step=True
        )
        if not training.rows:  # the term is sampled at none of the steps that were kept
            self._record(snapshots.last, self.stages.steps(snapshots.last), [], {key: [training]})
        generator, training.rows = np.random.default_rng(0), list(range(len(training.rows)))
        # Leading modes matter more, but each must be seen.
        changes = {
            variable: generator.normal(size=(len(training.rows), len(modes[variable])))
            / np.sqrt(1 + np.arange(len(modes[variable])))
            for variable in integral.changing
        }
        tested = (
            self.multiplier
            if key is None
            else next(each for each in integral.changing if each in self.stages.from_blocks)
        )
        chosen, weights = choose(training.contributions(changes, tested), tolerance, SAMPLES_PER_MODE * size + 20)
        return Sampled(integral, entities[chosen.astype(int)], stride * weights, modes)

    def _interpolated(
        self, integral: SampledIntegral, snapshots: Snapshots, modes: Coefficients, tolerance: float
    ) -> Sampled:
        """From snapshots of the term, and of its changes along the modes, since those enter the reduced model."""
        stages, generator, tests = self.stages, np.random.default_rng(0), modes[self.multiplier]
        pod = POD(self.comm, lambda rows: rows, tests.shape[1], SAMPLES_PER_MODE * len(tests) + 20)
        for step in snapshots.kept * -(-2 * max(len(tests), TRAINING_ROWS) // len(snapshots.kept)):
            stages.load(snapshots.last.point, stages.stages[stages.last_solving(step)], step.slots)
            for variable in self.variables:
                variable.change.write(generator.normal(size=len(modes[variable])) @ modes[variable])
            for vector in (integral.whole.gradient(self.multiplier), integral.whole.hessian(self.multiplier)):
                inside = stages.jacobian.interior(or_zeros(vector, tests.shape[1]))
                pod.add(inside / (length(self.comm, inside) or 1.0))
        deim, everywhere = Interpolation(self.comm, pod.modes(tolerance / 10)), integral.values.entities()
        self.multiplier.change.write(np.isin(np.arange(tests.shape[1]), deim.picks).astype(float))
        touched = np.zeros(len(everywhere), dtype=bool)
        for marks in integral.values.gatherer(everywhere).like(self.multiplier.value, self.multiplier.change).values():
            touched |= marks.reshape(len(everywhere), marks.size // max(len(everywhere), 1)).any(axis=1)
        return Sampled(
            integral, everywhere[touched], np.ones(touched.sum()), {**modes, self.multiplier: deim(tests)}, deim
        )

    def _record(
        self,
        centre: FormSolution,
        steps: Any,
        equations: list[Sampled],
        objectives: dict[Hashable, list[Sampled]],
        once_a_step: bool = False,
    ) -> None:
        """Give the samples their inputs at the full solution."""
        stages = self.stages
        for step in steps:
            is_done = False
            for row in reversed(range(*stages.firsts[step.number : step.number + 2])):
                stage = stages.stages[row]
                samples = [sample for sample in stage.terms if objectives.get(_key(sample.term))]
                if is_done or not (samples or (stage.shift and equations)):
                    continue
                stages.load(centre.point, stage, step.slots)
                if stage.shift and equations:
                    adjoint = step.multipliers[stage.slot][0]
                    for each in equations:
                        self.multiplier.value.write(each.deim(adjoint) if each.deim else adjoint)
                        each.record(row, 1.0)
                for sample in samples:
                    if sample.load_data:
                        sample.load_data()
                    for each in objectives[_key(sample.term)]:
                        each.record(row, sample.weight)
                is_done = once_a_step
        for each in [*equations, *(each for group in objectives.values() for each in group)]:
            if each.rows:
                each.finish()


def _key(term: Term) -> object:
    """Terms at the same points differ in their data alone."""
    return term.observed if isinstance(term, PointTerm) else term
