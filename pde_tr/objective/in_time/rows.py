"""The derivative of each datum at points by the controls, in time: the rows of the data's Jacobian.

All data's adjoints go back through the steps together, each from its own time. If the linearised equation is the same at
every step, a datum's adjoint is that of a later one at the same sensor, shifted in time. One adjoint for each sensor then
serves all its data, down to the first steps, which differ from the rest.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import accumulate, chain

import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.equations.in_time.many_adjoints import ManyAdjoints
from pde_tr.equations.stage_controls import ControlSums
from pde_tr.equations.stages import Slots, Stage, TimeStep, Weights
from pde_tr.fem.forms import Variable, along, differentiate
from pde_tr.objective.in_time.integration import Integration
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Partials
from pde_tr.optimize.subspace import MOST_ENTRIES
from pde_tr.optimize.vectors import Array, Indices, rows_in_cache
from pde_tr.problem.expressions import depends_on
from pde_tr.problem.types import Symbolic
from pde_tr.terms.point_term import PointTerm

VECTORS = 40  # of the state's size, for each row: a stage has about ten at a time, and they get a quarter of the memory
Backwards = Callable[[], Iterator[tuple[int, Slots, Slots | None]]]


@dataclass(frozen=True, eq=False)
class Datum:
    index: int
    """Among the residuals."""
    term: PointTerm
    entry: int
    stage: Stage
    step: int


class DataRows:
    def __init__(self, model: Integration) -> None:
        self.model, self.forms = model, model.formulation
        self.variables = [*self.forms.variables, *self.forms.chained.outputs]
        samples = [
            (sample, stage, index)
            for index, step in enumerate(model.grid)
            for stage in step.stages
            for sample in stage.terms
            if isinstance(sample.term, PointTerm) and sample.weight > 0  # some schemes have a negative weight
        ]
        # By term and then by time, so that the same observations have the same order on every time grid.
        samples.sort(key=lambda each: each[0].index)
        *starts, self.size = accumulate((sample.term.size for sample, _, _ in samples), initial=0)
        self.stages = {sample.term: (stage, index) for sample, stage, index in samples}
        self.places = {
            sample.term: (slice(start, start + sample.term.size), sample.weight**0.5)
            for (sample, _, _), start in zip(samples, starts, strict=True)
        }
        """For each term: its residuals, and the root of its share of the time."""
        self.others = [term for term in model.terms if term not in self.places]
        self.has_losses = any(term.loss for term in self.places)
        self.has_interpolants = any(not isinstance(term.observed, Nodal) for term in self.places)
        """Whether the data are of any. No form then shows how they depend on the state or on the time."""
        self.sensors: dict[tuple[object, int, Variable], tuple[Indices, Array] | None] = {}
        self._varies = cache(self.forms.varies)

    @cached_property
    def data(self) -> list[Datum]:
        """From the latest, and without those that are missing."""
        found = [
            Datum(at.start + entry, term, entry, *self.stages[term])
            for term, (at, _) in self.places.items()
            for entry in np.flatnonzero(term.points.listed(term.weight, term.shape)).tolist()
        ]
        return sorted(found, key=lambda each: -each.step)

    @cached_property
    def _derivatives(self) -> list[Symbolic]:
        """Of all that leads from the controls to the data after the start. A condition hides its own, and so stays."""
        stepper = self.model.stepper
        nodals = [
            *(nodal for _, _, nodal in stepper.boundary.controlled),
            *(source.nodal for source in stepper.loads.controlled),
            *(each for each in self.forms.chained.operators if isinstance(each, Nodal)),
            *dict.fromkeys(term.observed for term in self.places if isinstance(term.observed, Nodal)),
        ]
        return self._derivatives_of([stepper.form, *(each.expression for each in nodals)])

    def _derivatives_of(self, parts: Sequence[Symbolic]) -> list[Symbolic]:
        conditions = [each for part in parts for each in extract_type(part, ufl.classes.Condition)]
        derivatives = [differentiate(part, along(self.variables)) for part in parts]
        return [*derivatives, *filter(self._has_variables, conditions)]

    def _has_variables(self, target: Symbolic) -> bool:
        return any(depends_on(target, each.value.function) for each in self.variables)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the data are so in the controls, by the forms. The rows are then the same at every control."""
        initials = [nodal.expression for each in self.model.initials for _, nodal in each.controlled]
        derivatives = [*self._derivatives, *self._derivatives_of(initials)]
        return not (self.has_interpolants or any(map(self._has_variables, derivatives)))

    @cached_property
    def first_alike(self) -> int:
        """From this step on, the linearised equation is the same at every step. It is the steps' number if none is."""
        grid, first = self.model.grid, self.model.steps
        if not (self.has_interpolants or any(map(self.forms.varies, self._derivatives))):
            while first > 1 and _scheme_of(grid[first - 1]) == _scheme_of(grid[-1]):
                first -= 1
        return first

    @cached_property
    def _records(self) -> list[list[Datum]]:
        """The data on the steps that are alike, by their sensor and its place in the step. The longest come first."""
        records = defaultdict[Hashable, list[Datum]](list)
        for each in self.data:
            if each.step >= self.first_alike:
                records[each.term.observed, each.entry, _place_of(each)].append(each)
        return list(records.values())

    @cached_property
    def sweeps(self) -> float:
        """The right-hand sides of all steps, over the number of steps."""
        shared = sum(record[0].step + 1 - self.first_alike for record in self._records)
        return (shared + sum(min(each.step + 1, self.first_alike) for each in self.data)) / self.model.steps

    @cached_property
    def most(self) -> int:
        """Rows at a time."""
        entries = VECTORS * self.forms.state.value.size + 4 * sum(block.size for block in self.model.controls.blocks)
        return int(max(MOST_ENTRIES // max(self.model.comm.allgather(entries)), 1))

    @cached_property
    def _adjoints(self) -> ManyAdjoints:
        return ManyAdjoints(self.model.stepper)

    def tables(self, backwards: Backwards, accuracy: float) -> Iterator[tuple[Indices, Array]]:
        """Some data's indices and their derivatives, unweighted, at the loaded control. `backwards` gives its slots."""
        self._adjoints.begin()
        self.sensors.clear()
        for start in range(0, len(self._records), self.most):
            yield from self._shifted(self._records[start : start + self.most], accuracy)
        early = [each for each in self.data if each.step < self.first_alike]
        for start in range(0, len(early), self.most):
            data = early[start : start + self.most]
            steps = _without_slots(data[0].step + 1) if self.first_alike < self.model.steps else backwards()
            yield self._swept(data, steps, [], ControlSums(self.model.controls, len(data)), accuracy)

    def _swept(
        self,
        data: Sequence[Datum],
        steps: Iterator[tuple[int, Slots, Slots | None]],
        weights: Weights,
        sums: ControlSums,
        accuracy: float,
    ) -> tuple[Indices, Array]:
        """Back to the start. A row joins at the step of its datum, unless it has come with the `weights`."""
        model, joining = self.model, defaultdict(list)
        for row, each in enumerate(data):
            joining[each.step].append((row, each))
        for index, slots, _ in steps:
            count = joining[index][-1][0] + 1 if joining[index] else 0
            if count:
                weights = [None if each is None else np.pad(each, ((0, count - len(each)), (0, 0))) for each in weights]
            if count or weights:
                observed = self._observed(joining[index], count)
                weights = self._adjoints.step_back(model.grid[index], slots, weights, observed, sums, accuracy)
        table = self._adjoints.finish(model.grid[0].stages[0], model.initials, weights, sums)
        return np.array([each.index for each in data]), table

    def _shifted(self, records: Sequence[Sequence[Datum]], accuracy: float) -> Iterator[tuple[Indices, Array]]:
        """Each sensor's adjoint starts in the last step. When it has gone as many steps as lie between a datum's and the
        first that is alike, it is what that datum's own would be there."""
        model, last, due = self.model, self.model.steps - 1, defaultdict(list)
        for row, record in enumerate(records):
            for each in record:
                due[last - each.step + self.first_alike].append((row, each))
        moved = [
            replace(each, stage=replace(each.stage, step=each.stage.step + last - each.step), step=last)
            for each, *_ in records
        ]
        observed = self._observed(list(enumerate(moved)), len(records))
        sums, weights = ControlSums(model.controls, len(records)), Weights()
        lasting, batch = len(records), min(self.most, rows_in_cache(model.comm, self.forms.state.value.size))
        waiting: list[tuple[list[Datum], Weights, ControlSums]] = []
        for index in range(last, (end := min(due)) - 1, -1):
            weights = self._adjoints.step_back(model.grid[index], [], weights, observed, sums, accuracy)
            observed = []
            if due[index]:
                rows = [row for row, _ in due[index]]
                taken = [None if each is None else each[rows] for each in weights]
                waiting.append(([each for _, each in due[index]], taken, sums.earlier(rows, index - self.first_alike)))
            while lasting and last - records[lasting - 1][0].step + self.first_alike >= index:
                lasting -= 1  # its record is done with
            weights = [None if each is None else each[:lasting] for each in weights]
            if waiting and (index == end or sum(len(each[0]) for each in waiting) + lasting > batch):
                yield self._finished(waiting, accuracy)
                waiting = []

    def _finished(
        self, waiting: list[tuple[list[Datum], Weights, ControlSums]], accuracy: float
    ) -> tuple[Indices, Array]:
        rows, size = [own for own, _, _ in waiting], self.forms.state.value.size
        weights: Weights = [
            np.vstack(
                [np.zeros((len(own), size)) if table is None else table for own, table in zip(rows, slot, strict=True)]
            )
            for slot in zip(*(tables for _, tables, _ in waiting), strict=True)
        ]
        sums = ControlSums.stacked([each for _, _, each in waiting])
        return self._swept([*chain(*rows)], _without_slots(self.first_alike), weights, sums, accuracy)

    def _observed(self, rows: Sequence[tuple[int, Datum]], count: int) -> list[tuple[Stage, Partials]]:
        by_stage = defaultdict(list)
        for row, each in rows:
            by_stage[_place_of(each)].append((row, each))
        return [(own[0][1].stage, partial(self._sources, own, count)) for own in by_stage.values()]

    def _sources(self, rows: Sequence[tuple[int, Datum]], count: int, variable: Variable) -> Array | None:
        """At the loaded stage."""
        table = None
        for row, datum in rows:
            if (source := self._source(datum, variable)) is not None:
                table = np.zeros((count, variable.value.size)) if table is None else table
                table[row, source[0]] = source[1]
        return table

    def _source(self, datum: Datum, variable: Variable) -> tuple[Indices, Array] | None:
        """Its few entries."""
        term, read = datum.term, datum.term.observed
        varies = not isinstance(read, Nodal) or self._varies(read.change)
        if (key := (read, datum.entry, variable)) not in self.sensors or varies:
            found = term.adjoint_unscaled(variable, np.eye(1, term.size, datum.entry)[0])
            self.sensors[key] = None if found is None else (np.flatnonzero(found), found[found != 0])
        return self.sensors[key]


def _without_slots(steps: int) -> Iterator[tuple[int, Slots, None]]:
    return ((index, [], None) for index in reversed(range(steps)))


def _coefficients(stage: Stage) -> tuple[object, ...]:
    earlier = tuple(each[:3] for each in stage.earlier)
    return stage.slot, stage.shift, stage.share, stage.known, stage.point, stage.drift, stage.lag, earlier


def _scheme_of(step: TimeStep) -> object:
    return step.outputs, [_coefficients(stage) for stage in step.stages if stage.shift]


def _place_of(datum: Datum) -> Hashable:
    """Within its step. Only the first step may have arrays among its coefficients."""
    return (datum.stage.step - datum.step, _coefficients(datum.stage)) if datum.step else id(datum.stage)
