"""Steady experiments whose equations differ only in data. They take turns with one set of derived forms and kernels.

If their operator is the same too, as for a linear equation under several loads, they share its factors or multigrid.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field, constant_setter
from pde_tr.backend.internals.objects import null_vectors
from pde_tr.equations.one_way import OneWay, equation_for
from pde_tr.fem.context import Context
from pde_tr.fem.form_structure import merged, structure_of
from pde_tr.fem.forms import on_mesh
from pde_tr.objective.steady import SteadyExperiment, SteadySolution
from pde_tr.optimize.vectors import Array, Primal
from pde_tr.problem.expressions import boundary_value, depends_on, mesh_of
from pde_tr.problem.interpolation import interpolations_in
from pde_tr.problem.problem import Problem, changed
from pde_tr.problem.residual import form_of
from pde_tr.problem.solver_checks import NULLSPACES
from pde_tr.problem.statement import Statement, as_list, controls_of
from pde_tr.problem.types import Expr, Symbolic
from pde_tr.terms.constraints import limits_of
from pde_tr.terms.term import Term


def steady_experiments(problems: Sequence[Problem], context: Context, strict: bool) -> list[SteadyExperiment]:
    families: dict[Hashable, list[int]] = defaultdict(list)
    for index, problem in enumerate(problems):
        families[_kind_of(problem) if len(problems) > 1 else None].append(index)
    models: dict[int, SteadyExperiment] = {}
    for indices in families.values():
        chosen = [problems[index] for index in indices]
        made = (
            _Family(chosen, context, strict).members
            if len(chosen) > 1
            else [SteadyExperiment(chosen[0], context, strict)]
        )
        models.update(zip(indices, made, strict=True))
    return [models[index] for index in range(len(problems))]


def _structure(problem: Statement, value: Symbolic) -> Hashable:
    def name(node: Expr) -> Hashable:
        if node is problem.state:
            return "state"
        if not isinstance(node, fd.Function):
            return node.ufl_shape
        if any(node is control.function for control in controls_of(problem)):
            return id(node)
        is_ours = mesh_of(node) is mesh_of(problem.state)
        return node.ufl_element() if is_ours or node.ufl_element().family() != "Mixed" else id(node)

    return structure_of(value, name)


def _kind_of(problem: Statement) -> Hashable:
    """Equal for the members of a family. The user's own code or an interpolant may name a state, and so cannot be shared."""
    space, options = problem.state.function_space(), problem.solver_options or {}
    has_code = any(callable(term) and not isinstance(term, ufl.Form) for term in as_list(problem.objective))
    has_code = has_code or bool(interpolations_in(form_of(problem)))
    if has_code or set(options) - set(NULLSPACES) or len({field.mesh() for field in space}) > 1:
        return id(problem)
    bcs = tuple(
        (bc.function_space(), bc.function_space().index, repr(bc.sub_domain), _structure(problem, boundary_value(bc)))
        for bc in as_list(problem.bcs)
    )
    bases = [(key, np.array(null_vectors(each, space)).tobytes()) for key, each in options.items() if each is not None]
    nullspaces = tuple(mesh_of(problem.state).comm.allgather(hash(tuple(bases))))
    return space, _structure(problem, form_of(problem)), bcs, repr(problem.solver_parameters), nullspaces


class _Family:
    def __init__(self, problems: Sequence[Problem], context: Context, strict: bool) -> None:
        self.problems, self.mesh = problems, mesh_of(problems[0].state)
        self.writers: list[list[Callable[[], None]]] = [[] for _ in problems]
        """For each member: what puts its data into the slots."""
        self.slots: dict[Hashable, Expr] = {}
        self.sources: list[Expr] = []
        everyone, first = range(len(problems)), problems[0]
        residual = self._merged({index: form_of(problems[index]) for index in everyone})
        bcs = [self._condition(group) for group in zip(*(as_list(each.bcs) for each in problems), strict=True)]
        template = changed(first, residual=residual, bcs=bcs, objective=(), constraints=())
        self.shared = shared = SteadyExperiment(template, context, strict)
        forms = shared.formulation
        forms.replacements |= dict.fromkeys((each.state for each in problems), shared.state.value.function)
        equation = shared.equation
        # Behind a filter the matrices depend on the state, but only on a field that all members have alike.
        is_linear = all(each.is_linear for each in (equation.stages if isinstance(equation, OneWay) else [equation]))
        is_shared = is_linear and not any(depends_on(equation.jacobian.form, each) for each in self.slots.values())
        self.equation = equation_for(forms, shared.boundary, context, len(problems)) if is_shared else None
        self.active: FamilyMember | None = None
        self.members = [FamilyMember(self, index, terms) for index, terms in enumerate(self._terms())]
        for slot in self.slots.values():  # they are ours, so their changes are not the user's
            forms.data.pop(slot, None)
        forms.data |= {each: version(each) for each in self.sources}

    def _condition(self, group: Sequence[fd.DirichletBC]) -> fd.DirichletBC:
        value = self._merged(dict(enumerate(map(boundary_value, group))))
        is_same = value is boundary_value(group[0]) or value == boundary_value(group[0])
        return group[0] if is_same else fd.DirichletBC(group[0].function_space(), value, group[0].sub_domain)

    def _merged(self, values: dict[int, Symbolic]) -> Symbolic:
        """By member."""
        return merged(list(values.values()), partial(self._slot, tuple(values)))

    def _slot(self, members: tuple[int, ...], data: tuple[Expr, ...]) -> Expr:
        if data[0] is self.problems[members[0]].state:
            return self.problems[0].state
        if (members, data) not in self.slots:
            is_field = isinstance(data[0], fd.Function)
            fields = [Field(on_mesh(each, self.mesh)) for each in data] if is_field else []
            slot = fd.Function(fields[0].space) if is_field else fd.Constant(np.zeros(data[0].ufl_shape))
            write = Field(slot).write if is_field else partial(np.copyto, constant_setter(slot))
            readers = [field.read for field in fields] or [partial(_numbers, each) for each in data]
            for member, read in zip(members, readers, strict=True):
                self.writers[member].append(partial(_copy, read, write))
            self.slots[members, data] = slot
            self.sources += [each for each in data if isinstance(each, fd.Function | fd.Constant)]
        return self.slots[members, data]

    def _terms(self) -> list[list[Term]]:
        """Each member's. Integrals that differ only in data are one term."""
        forms, groups = self.shared.formulation, defaultdict[Hashable, dict[int, tuple[int, Symbolic]]](dict)
        made: list[dict[int, Term]] = [{} for _ in self.problems]
        for index, problem in enumerate(self.problems):
            met: Counter[Hashable] = Counter()
            for place, term in enumerate(as_list(problem.objective)):
                if isinstance(term, ufl.Form) and not interpolations_in(term) and term.ufl_domains() == (self.mesh,):
                    met[key := _structure(problem, term)] += 1
                    groups[key, met[key]][index] = place, term
                else:
                    made[index][place] = forms.term(term)
        for group in groups.values():
            shared = forms.term(self._merged({index: term for index, (_, term) in group.items()}))
            for index, (place, _) in group.items():
                made[index][place] = shared
        return [[terms[place] for place in sorted(terms)] for terms in made]


def _numbers(value: Expr) -> Array:
    return np.ravel(value.values() if isinstance(value, fd.Constant) else float(value))


def _copy(read: Callable[[], Array], write: Callable[[Array], None]) -> None:
    write(read())


class FamilyMember(SteadyExperiment):
    """It has the family's forms, with its own data, loads and objective."""

    def __init__(self, family: _Family, index: int, terms: Sequence[Term]) -> None:
        shared, self.family, self.writers = family.shared, family, family.writers[index]
        vars(self).update(vars(shared), problem=family.problems[index])
        self.first_guess, self.loads = Field(self.problem.state).read(), shared.formulation.loads(self.problem)
        self.equation = family.equation or equation_for(shared.formulation, shared.boundary, shared.context, 1)
        self.given_values: Array | None = None
        self.set_objective(terms, limits_of(shared.formulation, problem=self.problem))

    @property
    def loaded(self) -> SteadySolution | None:
        return self.family.shared.loaded if self.family.active is self else None

    @loaded.setter
    def loaded(self, solution: SteadySolution | None) -> None:
        self.family.shared.loaded = solution

    def _write_controls(self, point: Primal) -> None:
        if self.family.active is not self:
            self.family.active = self
            for write in self.writers:
                write()
            self.given_values = self.boundary.given_values() if self.given_values is None else self.given_values
            self.equation.given_values, self.equation.loads = self.given_values, self.loads
            self.equation.state_changed()
        super()._write_controls(point)

    def notice_new_data(self) -> bool:
        if changed := super().notice_new_data():
            self.family.active = None
            for member in self.family.members:
                member.given_values = None
                member.equation.forget_data()
        return changed
