"""The bases of a reduced model, from the states and adjoints of the full solves so far.

They need only span the changes from the last of those, about which the reduced model is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from pde_tr.fem.gram import energy_gram
from pde_tr.fem.nodal import add, carry_all, or_zeros
from pde_tr.fem.trajectory import from_rows
from pde_tr.levels.levels import FormSolution
from pde_tr.objective.in_time.transient import AdjointStep
from pde_tr.optimize.vectors import Array, count, length, total
from pde_tr.reduction.pod import POD
from pde_tr.reduction.stages import NotReducible, Stages
from pde_tr.safeguards import ACCURATE_SOLVE, EXACT_SOLVE, STATE_ERROR
from pde_tr.solvers.linear import Accuracy

MOST_SNAPSHOTS, KEPT_STEPS = 80, 10  # [tuned] spread over the steps, whose neighbours are nearly alike
FADING = 0.5  # [tuned] the weight that earlier snapshots keep at each enrichment


@dataclass(frozen=True)
class Bases:
    test: Array
    """Rows that vanish on Dirichlet boundaries."""
    trial: Array
    """The same rows, and then one for each mode of a control that sets boundary values."""
    controls: list[Array]
    """For each control, rows of its unknowns at one time that are orthonormal in its norm."""
    control_duals: list[Array]
    on_boundary: list[int]
    """The controls that set boundary values."""
    test_duals: Array
    singular_values: Array


class Snapshots:
    def __init__(self, stages: Stages, most: int) -> None:
        self.stages, self.most, self.layout = stages, most, stages.forms.state.value
        self.comm = self.layout.comm
        self.grams = [energy_gram(field) for field in self.layout.space]
        self.fields = self._fresh()
        self.learnt: FormSolution | None = None
        self.kept: list[AdjointStep] = []
        """A few steps of the last solution, on which samples are chosen and errors estimated."""

    @property
    def last(self) -> FormSolution:
        assert self.learnt is not None
        return self.learnt

    def _fresh(self) -> list[POD]:
        pairs = zip(self.grams, self.layout.parts, strict=True)
        return [POD(self.comm, gram, part.stop - part.start, 2 * self.most) for gram, part in pairs]

    def learn(self, solution: FormSolution, is_centre: bool = True) -> None:
        """Add the snapshots of a solution; or their changes since the last, where that is still at hand."""
        steps, families, sizes = len(self.stages.grid), (self._fresh(), self._fresh()), np.zeros((2, len(self.grams)))
        taken, keeping, kept = _spread(steps, MOST_SNAPSHOTS), _spread(steps, KEPT_STEPS), []
        is_at_hand = self.learnt is not None and getattr(self.last, "records", True)
        earlier = list(self.stages.steps(self.last))[::-1] if is_at_hand else None
        for step in self.stages.steps(solution):
            kept += [step] * (step.number in keeping)
            if step.number in taken:
                before: Any = _fields_of(earlier[step.number]) if earlier else (0.0, 0.0)
                for family, size, new, old in zip(families, sizes, _fields_of(step), before, strict=True):
                    for index, (pod, part) in enumerate(zip(family, self.layout.parts, strict=True)):
                        pod.add((new - old)[part])
                        if earlier and step.number in keeping:
                            size[index] += new[part] @ self.grams[index](new[part])
        floors = STATE_ERROR * np.sqrt(total(self.comm, sizes) * len(taken) / len(keeping))
        for index, pod in enumerate(self.fields):
            pod.fade(1.0 if self.stages.is_steady else FADING)
            for family, floor in zip(families, floors, strict=True):
                pod.absorb(family[index], floor[index])
        if is_centre:
            self.learnt, self.kept = solution, kept

    def as_functions(self) -> list[list[fd.Function]]:
        """Each field's modes, scaled by their singular values."""
        pairs = zip(self.fields, self.layout.space, strict=True)
        return [
            list(
                from_rows(np.arange(0.0, len(pod.values)), space.collapse(), "mode", pod.values[:, None] * pod.modes())
            )
            for pod, space in pairs
        ]

    def add_functions(self, families: list[list[fd.Function]]) -> None:
        """The inverse of `as_functions`, from any copy of the mesh."""
        for pod, space, functions in zip(self.fields, self.layout.space, families, strict=True):
            for row in carry_all(functions, space.collapse()):
                pod.add(row)

    def state_basis(self, tolerance: float) -> Array:
        is_exact = count(self.comm, self.stages.boundary.fixed >= 0) > 0
        self.stages.ready_to_solve(self.last, self.kept[len(self.kept) // 2], is_exact)
        test = self._by_fields(tolerance)
        if len(test) == 0:
            raise NotReducible("state and adjoint vanish")
        return test

    def bases(self, tolerance: float) -> Bases:
        test = self.state_basis(tolerance)
        test_duals = np.hstack([gram(test[:, part]) for gram, part in zip(self.grams, self.layout.parts, strict=True)])
        controls = [self._control_basis(index, test, test_duals) for index in range(len(self.stages.forms.controls))]
        blocks, liftings = self.stages.model.controls.blocks, self._liftings(controls)
        duals = [_by_rows(block.spatial.metric.apply, modes) for block, modes in zip(blocks, controls, strict=True)]
        trial = np.concatenate([test, *liftings.values()])
        return Bases(test, trial, controls, duals, list(liftings), test_duals, self.fields[0].values)

    def _by_fields(self, tolerance: float) -> Array:
        """Field by field. A multiplier such as a pressure adds to the other fields the modes that it can see."""
        jacobian, parts, pods = self.stages.jacobian, self.layout.parts, self._fresh()
        for index, (pod, part) in enumerate(zip(self.fields, parts, strict=True)):
            for mode in pod.modes(tolerance)[: self.most]:
                whole = np.zeros(self.layout.size)
                whole[part] = mode
                whole = jacobian.normalised(whole)
                pods[index].add(self._homogeneous(whole)[part])
                if len(parts) > 1 and length(self.comm, jacobian.multiply(whole)[part]) == 0:
                    whole[part] = self.grams[index](whole[part])
                    response = jacobian.solve(whole, Accuracy(ACCURATE_SOLVE))
                    for other in set(range(len(parts))) - {index}:
                        row = response[parts[other]]
                        pods[other].add(row / (np.sqrt(total(self.comm, row @ self.grams[other](row))) or 1.0))
        tables = []
        for pod, part in zip(pods, parts, strict=True):
            modes = pod.modes(1e-6)
            tables.append(np.zeros((len(modes), self.layout.size)))
            tables[-1][:, part] = modes
        return np.concatenate(tables)

    def _homogeneous(self, mode: Array) -> Array:
        fixed = self.stages.boundary.fixed
        if length(self.comm, mode[fixed]) <= 1e-10 * length(self.comm, mode):
            return np.asarray(self.stages.jacobian.interior(mode))
        return mode - self._extended(mode - self.stages.jacobian.interior(mode))

    def _extended(self, values: Array) -> Array:
        """Boundary values continued inwards by the loaded equation. Cutting them off would leave a layer."""
        return np.asarray(values - self.stages.jacobian.solve(self.stages.operator(values), Accuracy(ACCURATE_SOLVE)))

    def _control_basis(self, index: int, test: Array, test_duals: Array) -> Array:
        """It spans all that the reduced equations can feel of a control that enters linearly, and the gradient."""
        stages, model = self.stages, self.stages.model
        block, variable = model.controls.blocks[index].spatial, stages.forms.controls[index]
        if block.is_number:
            return np.ones((1, block.size)) / np.sqrt(total(self.comm, block.metric.diagonal.sum()))
        felt: list[list[Any]] = [[], []]
        for place in {0, len(self.kept) // 2}:
            stages.ready_to_solve(self.last, self.kept[place])
            for mode in test:
                stages.multiplier.write(mode)
                felt[0].append(add(stages.weighted.gradient(variable), stages.loads.gradients([variable], mode)[0]))
                if stages.boundary.controlled:
                    reaction = or_zeros(stages.weighted.gradient(stages.forms.state), mode.size)
                    felt[0].append(stages.boundary.adjoint(variable, reaction))
            if stages.is_linear_in(variable):
                break
        if stages.initial:
            felt[1] = [stages.initial.adjoint(variable, dual) for dual in test_duals]
        whole, gradient = model.controls.split(self.last.derivative)[index]
        gradient = gradient.reshape(whole.nodes, block.size)
        families = [[row[block.index] for row in rows if row is not None] for rows in felt]
        families.append(list(gradient[sorted(_spread(len(gradient), KEPT_STEPS))]))

        def fresh() -> POD:
            return POD(
                self.comm, lambda rows: _by_rows(block.metric.apply, rows), block.size, 2 * len(test) + KEPT_STEPS
            )

        pod = fresh()
        for duals in filter(None, families):
            family = fresh()
            for row in _by_rows(lambda rows: block.metric.solve(rows, EXACT_SOLVE), np.array(duals)):
                family.add(row)
            pod.absorb(family)
        return pod.modes(1e-5)

    def _liftings(self, controls: list[Array]) -> dict[int, Array]:
        stages, liftings = self.stages, {}
        stages.ready_to_solve(self.last, self.kept[len(self.kept) // 2], bool(stages.boundary.controlled))
        variables = stages.forms.controls
        for index, (modes, block) in enumerate(zip(controls, stages.model.controls.blocks, strict=True)):
            if stages.boundary.is_set_by(variables[index]):
                rows = []
                for mode in modes:
                    for variable in variables:
                        variable.change.write(np.zeros(variable.change.size))
                    variables[index].change.write(block.spatial.filled(mode, background=False))
                    rows.append(self._extended(stages.boundary.tangent()))
                liftings[index] = np.reshape(rows, (len(modes), self.layout.size))
        return liftings


def _by_rows(operation: Callable[[Array], Array], table: Array) -> Array:
    return np.asarray(operation(table)) if len(table) else table


def _fields_of(step: AdjointStep) -> tuple[Array, Array]:
    return step.slots[-1], np.sum([multiplier for multiplier, _ in step.multipliers.values()], axis=0)


def _spread(count: int, most: int) -> set[int]:
    """Evenly, and more densely at both ends, where states and adjoints have their layers."""
    ends = 2 ** np.arange(most // 10) - 1
    chosen = np.concatenate([np.linspace(0, count - 1, most).round(), ends, count - 1 - ends])
    return set(np.clip(chosen, 0, count - 1).astype(int).tolist())
