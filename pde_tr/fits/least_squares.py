"""An objective that is a misfit at points and a regulariser, linearised in the data."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property, partial
from itertools import chain
from math import ceil
from typing import Any, cast

import numpy as np

from pde_tr.equations.stages import Stage
from pde_tr.errors import SolveError
from pde_tr.objective.in_time.misfit import TransientMisfit
from pde_tr.objective.in_time.transient import TransientExperiment, TransientSolution
from pde_tr.objective.model import Model, Solution
from pde_tr.objective.objective import Objective, ObjectiveSolution
from pde_tr.objective.steady import SteadySolution
from pde_tr.operators.across_meshes import Across
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Partials
from pde_tr.optimize.space import Space
from pde_tr.optimize.subspace import MOST_ENTRIES
from pde_tr.optimize.vectors import Array, Dual, Indices, Mask, Primal, total
from pde_tr.problem.expressions import depends_on
from pde_tr.safeguards import ACCURATE_SOLVE
from pde_tr.solvers.jacobian import REUSE
from pde_tr.solvers.linear import Accuracy
from pde_tr.solvers.multigrid import GEOMETRIC_FROM
from pde_tr.tapes.constrained import ConstrainedSolution
from pde_tr.tapes.misfit import TapedMisfit
from pde_tr.tapes.model import TapedSolution
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.point_term import PointTerm
from pde_tr.terms.regulariser import Regulariser, multiples_of, preconditioning_space
from pde_tr.terms.term import Sum, Term

MOST_DATA = 4000  # every rank holds a square matrix of that size


class Misfit:
    """Of one steady experiment."""

    def __init__(self, here: SteadySolution) -> None:
        self.here, self.model = here, here.model
        self.squares = [term for term in here.model.terms if isinstance(term, PointTerm)]
        self.others = Sum([term for term in here.model.terms if not isinstance(term, PointTerm)])
        self.size = sum(term.size for term in self.squares)

    def residual(self) -> Array:
        self.model.load(self.here, with_jacobian=False)
        return np.concatenate([np.zeros(0), *(term.residual() for term in self.squares)])

    def forward(self, direction: Primal, accuracy: float) -> Array:
        self.here.set_tangent(direction, accuracy)
        return np.concatenate([np.zeros(0), *(term.residual_change() for term in self.squares)])

    def backward(self, weights: Array, accuracy: float) -> Dual:
        parts = np.split(weights, np.cumsum([term.size for term in self.squares]))
        pairs = zip(self.squares, parts, strict=False)
        gradients: dict[Term, Partials] = {term: partial(term.adjoint, weights=own) for term, own in pairs}
        return self.here.derivative_of(gradients, self.here.solver(accuracy))

    def rows(self, known: dict[Hashable, Any], accuracy: float) -> Iterator[Dual]:
        """Each residual's derivative. Experiments with one operator and the same sensors share the `known` adjoints."""
        model, jacobian = self.model, self.model.equation.jacobian
        model.load(self.here)
        if jacobian not in known:
            known.clear()
            known[jacobian] = jacobian.for_many_solves()

        def solve(key: Hashable, stage: Stage, source: Array) -> Array:
            if key not in known:
                known[key] = jacobian.solve(-source, Accuracy(accuracy), transpose=True, kept=known[jacobian])
            return cast(Array, known[key])

        for term in self.squares:
            read = term.observed
            is_linear = isinstance(read, Nodal) and not depends_on(read.change, model.state.value.function)
            for index, scale in enumerate(term.scales):
                if not scale:
                    yield model.controls.dual([None] * len(model.controls.blocks))
                    continue
                unit, key = np.eye(1, term.size, index)[0], (term.observed, index)
                if not is_linear:
                    known.pop(key, None)
                yield scale * model.retreat(partial(solve, key), partial(term.adjoint_unscaled, weights=unit))[0]


AnyMisfit = Misfit | TransientMisfit | TapedMisfit


def _misfit_of(here: Solution) -> AnyMisfit:
    if isinstance(here, TapedSolution | ConstrainedSolution):
        return TapedMisfit(here if isinstance(here, TapedSolution) else here.inner)
    return Misfit(here) if isinstance(here, SteadySolution) else TransientMisfit(cast(TransientSolution, here))


def _tables_of(misfit: AnyMisfit, known: dict[Hashable, Any]) -> Iterator[tuple[Indices, Array]]:
    if isinstance(misfit, TransientMisfit):
        yield from misfit.tables(ACCURATE_SOLVE)
    elif misfit.size:
        yield np.arange(misfit.size), np.array([row.array for row in misfit.rows(known, ACCURATE_SOLVE)])


def _sweeps_of(misfit: AnyMisfit) -> float:
    """For all its rows."""
    return misfit.data.sweeps if isinstance(misfit, TransientMisfit) else misfit.size * misfit.model.has_sweeps


def _has_no_other_terms(misfit: AnyMisfit) -> bool:
    """Than regularisers. The objective has taken those out of its steady experiments."""
    if isinstance(misfit, TapedMisfit):  # or it would have no data
        return True
    if isinstance(misfit, Misfit):
        return _are_empty(misfit.others.terms)
    return _are_regularisers(misfit.others.terms, misfit.model.formulation)


def _are_empty(terms: Iterable[Term]) -> bool:
    return all(term.form is not None and term.form.empty() for term in terms)


def _are_regularisers(terms: Iterable[Term], forms: Formulation) -> bool:
    states = [each.value.function for each in forms.variables if each not in forms.inputs]
    return all(term.form is not None and not any(depends_on(term.form, each) for each in states) for term in terms)


def is_linear_fit(model: Model, with_losses: bool = False) -> bool:
    """Whether the forms show squares of data in time that are affine in the controls, and regularisers beside them."""

    def is_linear(each: Model) -> bool:
        if not isinstance(each, TransientExperiment) or ((data := each.data_rows).has_losses and not with_losses):
            return False
        return _are_regularisers(data.others, each.formulation) and bool(data.size) and data.is_affine

    if isinstance(model, Objective) and not all(isinstance(each, Across) for each in model.links.maps.operators):
        return False
    return (
        bool(model.steps) and not model.moves_mesh and all(model.joined(lambda: [*map(is_linear, model.experiments)]))
    )


class LeastSquares:
    """Of a tape alone. Constraints and `L1` terms are no part of it."""

    def __init__(self, here: Any, misfits: list[Any]) -> None:
        self.here, self.model, self.misfits = here, here.model, misfits
        self.size, self.experiments = misfits[0].size, 1

    @staticmethod
    def of(here: Solution, needs_data: bool = True) -> "LeastSquares | None":
        """A tape whose misfit is of whole fields has no data, and shows only its regulariser."""
        smooth = here.smooth()
        if isinstance(smooth, ObjectiveSolution):
            misfits = list(map(_misfit_of, smooth.parts))
            found = SummedLeastSquares(smooth, misfits)
            is_all = (found.size or not needs_data) and all(
                smooth.model.joined(lambda: [*map(_has_no_other_terms, misfits)])
            )
            return found if is_all else None
        if not isinstance(smooth, TapedSolution | ConstrainedSolution):
            return None
        misfit = _misfit_of(smooth)
        return LeastSquares(smooth, [misfit]) if misfit.size or not needs_data else None

    @cached_property
    def largest_rank(self) -> int:
        """For so many combinations of the data, a derivative and a gradient fit into memory."""
        comm = self.model.comm
        entries = 2 * total(comm, self.here.point.array.size) // comm.size + self.size
        return int(min(self.size, MOST_DATA, max(MOST_ENTRIES // entries, 1)))

    @property
    def is_small(self) -> bool:
        return self.size <= self.largest_rank

    @cached_property
    def residual(self) -> Array:
        return self.misfits[0].residual()

    @cached_property
    def regulariser(self) -> Space:
        """A space whose Gram matrix is its Hessian, or differs only on smooth controls, which the data decide."""
        here = self.here
        space = preconditioning_space(here.space, stiff := here.stiff_metrics())
        if len(stiff) == len(space.blocks) and not self.model.steps:
            return space
        if self.model.steps:  # a metric is of the terms at one time, and not of their integral
            space = space.weighted(multiples_of(space, self.regularisation))
        else:
            found = here.regulariser
            multiples = found.multiples or Regulariser.within(self.model.controls, found.action).multiples or ()
            space = preconditioning_space(here.space.weighted(multiples), stiff)
        if not min(cast(list[float], space.weights)) > 0:
            raise SolveError("a control has no regulariser")
        return space

    @property
    def has_regulariser_matrix(self) -> bool:
        """Whether `regulariser` is like it. A tape's may go through solves, as that of a recovered gradient does."""
        here = self.here
        return bool(self.model.experiments or here.stiff_metrics() or here.regulariser.multiples is not None)

    def regularisation(self, direction: Primal) -> Dual:
        """The regulariser's Hessian itself."""
        return cast(Dual, self.here.regulariser.action(direction))

    def _count_sweeps(self, adjoints: int) -> None:
        """A steady problem's show among its linear solves."""
        if self.model.has_sweeps:
            self.model.context.count("adjoint_solves", self.model.level, adjoints)

    def tables(self) -> Iterator[tuple[Indices, Array]]:
        """Some residuals' indices and their derivatives, until all have come that are not zero."""
        sweeps = self.model.joined(lambda: [*map(_sweeps_of, self.misfits)])
        self._count_sweeps(ceil(np.mean(sweeps)))
        return self._tables()

    def _tables(self) -> Iterator[tuple[Indices, Array]]:
        return _tables_of(self.misfits[0], {})

    def rows(self) -> Array:
        """Each residual's derivative."""
        rows = np.zeros((self.size, self.here.point.array.size))
        for indices, table in self.tables():
            rows[indices] = table
        return rows

    @property
    def is_worth_factoring(self) -> bool:
        """Whether the regulariser is, for many solves."""
        return bool(self.model.dofs <= REUSE * GEOMETRIC_FROM[self.model.mesh.topological_dimension])

    def gradients(self, rows: Array, free: Mask | None = None, space: Space | None = None) -> Array:
        """In the regulariser's norm, or in that of another space."""
        space = space or self.regulariser
        if len(rows) <= 1 or not self.is_worth_factoring:
            return np.reshape(
                [space.riesz(Dual(row, space.comm), free, ACCURATE_SOLVE).array for row in rows], rows.shape
            )
        return np.hstack(
            [
                metric.solve(rows[:, at].copy(), ACCURATE_SOLVE, None if free is None else free[at]) / weight
                for at, metric, weight in zip(space.blocks, space.metrics, space.weights, strict=True)
            ]
        )

    def forward(self, direction: Primal, accuracy: float) -> Array:
        """The change of the residuals."""
        self.model.context.count("tangent_solves", self.model.level)
        return self.misfits[0].forward(direction, accuracy)

    def backward(self, weights: Array, accuracy: float) -> Dual:
        """The transpose of `forward`."""
        self._count_sweeps(1)
        return self.misfits[0].backward(weights, accuracy)

    def slope_with(self, weights: Array, accuracy: float) -> Dual:
        """The derivative, if these were the residuals."""
        return cast(Dual, self.here.derivative + self.backward(weights - self.residual, accuracy))


class SummedLeastSquares(LeastSquares):
    def __init__(self, here: ObjectiveSolution, misfits: list[AnyMisfit]) -> None:
        super().__init__(here, misfits)
        sizes = self.model.joined(lambda: [each.size for each in misfits])
        self.size, self.experiments, self.ends = sum(sizes), len(sizes), np.cumsum(sizes)

    @cached_property
    def residual(self) -> Array:
        return np.concatenate(self.model.joined(lambda: [each.residual() for each in self.misfits]))

    def slope_with(self, weights: Array, accuracy: float) -> Dual:
        """A solve's error is in proportion to what it is given, so the smaller source is taken."""
        if self.model.has_sweeps or np.linalg.norm(weights - self.residual) < np.linalg.norm(weights):
            return super().slope_with(weights, accuracy)
        return cast(Dual, self.model.own.slope(self.here.point) + self.backward(weights, accuracy))

    @cached_property
    def has_priors_alone(self) -> bool:
        """As its regulariser."""
        return (
            bool(self.model.own.priors)
            and not self.model.own.forms
            and all(self.model.joined(lambda: [_are_empty(m.others.terms) for m in self.misfits]))
        )

    def regularisation(self, direction: Primal) -> Dual:
        def of_part(part: Solution, inner: Primal) -> Dual:
            return (
                TransientMisfit(part).regularisation(inner)
                if isinstance(part, TransientSolution)
                else 0.0 * Dual(inner.array, inner.comm)
            )

        return cast(ObjectiveSolution, self.here).action(direction, of_part)

    def _tables(self) -> Iterator[tuple[Indices, Array]]:
        model, known, starts = self.model, dict[Hashable, Any](), np.append(0, self.ends)
        model.links.load(self.here.point)

        def of_experiment(misfit: AnyMisfit, index: int) -> Iterator[tuple[Indices, Array]]:
            for indices, table in _tables_of(misfit, known):
                if model.links.maps:
                    table = np.array([model.links.adjoint(Dual(row, model.comm)).array for row in table])
                yield starts[index] + indices, table

        ours = list(map(of_experiment, self.misfits, model.indices))
        if model.members.comm.size > 1:
            yield from chain.from_iterable(model.joined(lambda: list(map(list, ours))))
            return
        tables = chain.from_iterable(ours)
        while (found := model.each(lambda: next(tables, None))) is not None:
            yield found

    def forward(self, direction: Primal, accuracy: float) -> Array:
        self.model.context.count("tangent_solves", self.model.level)
        inner = self.model.links.direction(self.here.point, direction)
        return np.concatenate(self.model.joined(lambda: [each.forward(inner, accuracy) for each in self.misfits]))

    def backward(self, weights: Array, accuracy: float) -> Dual:
        self._count_sweeps(1)
        parts = np.split(weights, self.ends)
        pairs = [(each, parts[index]) for each, index in zip(self.misfits, self.model.indices, strict=True)]
        inner = self.model.summed(pairs, lambda pair: pair[0].backward(pair[1], accuracy).array)
        return cast(ObjectiveSolution, self.here).of_controls(Dual(inner, self.model.comm))


def misfit_at_points(here: ObjectiveSolution) -> SummedLeastSquares:
    """Of an objective that may have other terms too."""
    return SummedLeastSquares(here, list(map(_misfit_of, here.parts)))
