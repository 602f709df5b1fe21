"""Integrals that differ only in their label and in their numbers share one kernel, which reads those from a table.

Firedrake compiles a kernel for each label and each `R` field, and gives it an argument for each number.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from pde_tr.backend.fast.storage import constant_setter
from pde_tr.backend.numbers import FEW, is_uniform, literal_places, substituted, substituted_form, unmixed
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import functions_in, has_numbers, is_number_space
from pde_tr.problem.types import Expr, Mesh, Symbolic

FEW_LABELS = 7  # [tuned] the sides of a box, and everywhere: those seldom have integrals of one shape


@dataclass(frozen=True)
class Use:
    """One integral of a template."""

    label: Hashable
    numbers: list[Expr]
    """What the template's table holds for it."""
    rows: list[int]
    """The markers that its test function stands for."""


@dataclass(frozen=True)
class Template:
    form: ufl.Form
    table: fd.Constant
    uses: list[Use] = field(default_factory=list)


def needs_templates(target: Symbolic) -> bool:
    if not isinstance(target, ufl.Form):
        functions = [*ufl.algorithms.extract_arguments(target), *functions_in(target)]
    elif len({each.subdomain_id() for each in target.integrals()}) > FEW_LABELS:
        return True
    elif any(is_number_space(each.function_space()) for each in target.arguments()) and any(
        isinstance(each.integrand(), classes.CoordinateDerivative) for each in target.integrals()
    ):
        return True  # Firedrake cannot replace an argument in R under a derivative by the coordinates
    else:
        functions = [*target.arguments(), *target.coefficients()]
    spaces = [each.function_space() for each in functions]
    is_mixed = any(len(space) > 1 and has_numbers(space) for space in spaces)
    return is_mixed or sum(space.value_size for space in spaces if is_number_space(space)) > FEW


def templates_of(form: ufl.Form, markers: Sequence[fd.Constant] = ()) -> list[Template]:
    """A form without a test function may be linear in `markers`. Those become the components of one, in DG0."""
    found: dict[Hashable, Template] = {}
    rows, table_of, test_on = {each: row for row, each in enumerate(markers)}, cache(_table), cache(_test)
    for integral in _by_label(substituted_form(form, unmixed(form))):
        mesh, label = integral.ufl_domain(), integral.subdomain_id()
        leaves, kept = _leaves(integral.integrand())
        numbers, marked = [each for each in leaves if each not in rows], [each for each in leaves if each in rows]
        if markers and not marked:
            continue
        table = table_of(len(numbers))
        done = kept | {each: table[place] for place, each in enumerate(numbers)}
        if marked:
            test = test_on(mesh, len(marked))
            done |= _tested(integral, marked, test, done)
        own = ufl.Form([integral.reconstruct(substituted(integral.integrand(), done))])
        # Between two meshes, the map of the entities depends on the label.
        is_free = isinstance(label, int | np.integer) and len(ufl.domain.extract_domains(own)) == 1
        plain = ufl.Form([own.integrals()[0].reconstruct(subdomain_id=0)]) if is_free else own
        others = *own.coefficients(), *ufl.algorithms.extract_type(own, fd.Constant)
        key = plain.signature(), is_free, mesh, id(integral.subdomain_data()), *sorted(map(id, others))
        use = Use(label, numbers, [rows[each] for each in marked])
        found.setdefault(key, Template(own, table)).uses.append(use)
    return list(found.values())


def with_table(expression: Expr) -> tuple[Expr, "Gather"]:
    """An expanded expression that reads all its numbers from one `Constant`, and what brings that up to date."""
    expression = substituted(expression, unmixed(expression))
    leaves, kept = _leaves(expression)
    numbers = [each for each in leaves if not isinstance(each, classes.ScalarValue)]
    table = _table(len(numbers))
    done = kept | {each: table[place] for place, each in enumerate(numbers)}
    return substituted(expression, done), Gather(numbers, constant_setter(table)[: len(numbers)])


class Gather:
    """Copies the present values of some numbers into one array."""

    def __init__(self, numbers: Sequence[Expr], values: Array | None = None) -> None:
        self.values = np.zeros(len(numbers)) if values is None else values
        self.sources, starts, entries, size = [np.zeros(0)], dict[Expr, int](), [], 0
        for number in numbers:
            whole, indices = number.ufl_operands or (number, ())
            if whole not in starts:
                self.sources.append(constant_setter(whole) if is_uniform(whole) else np.array([float(whole)]))
                starts[whole], size = size, size + self.sources[-1].size
            within = np.ravel_multi_index([int(each) for each in indices], whole.ufl_shape) if whole.ufl_shape else 0
            entries.append(starts[whole] + within)
        self.entries = np.array(entries, dtype=int)

    def __call__(self) -> Array:
        self.values[:] = np.concatenate(self.sources)[self.entries]
        return self.values


def _table(size: int) -> fd.Constant:
    return fd.Constant(np.zeros(max(size, 1)))


def _test(mesh: Mesh, size: int) -> Expr:
    return fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=size))


def _tested(integral: ufl.Integral, marked: list[Expr], test: Expr, done: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """A number needs no side of an interior facet, but a test function has exactly one."""
    plain = {each: test[place] for place, each in enumerate(marked)}
    if not integral.integral_type().startswith("interior_facet"):
        return plain
    within = partial(substituted, done=done | plain)
    sided = [each for each in unique_pre_traversal(integral.integrand()) if isinstance(each, classes.Restricted)]
    return {each: value("+") for each, value in plain.items()} | {each: within(each) for each in sided}


def _by_label(form: ufl.Form) -> Iterable[ufl.Integral]:
    sums: dict[Hashable, ufl.Integral] = {}
    for place, integral in enumerate(form.integrals()):
        labels, integrand = integral.subdomain_id(), integral.integrand()
        measures = integral.ufl_domain(), integral.integral_type(), *integral.extra_domain_integral_type_map().items()
        for label in labels if isinstance(labels, tuple) else [labels]:
            apart = place if isinstance(integrand, classes.CoordinateDerivative) else None  # it must stay outermost
            key = measures, label, repr(integral.metadata()), id(integral.subdomain_data()), apart
            summed = sums[key].integrand() + integrand if key in sums else integrand
            sums[key] = integral.reconstruct(summed, subdomain_id=label)
    return sums.values()


def _leaves(expression: Expr) -> tuple[list[Expr], dict[Expr, Expr]]:
    """Its scalar numbers, in an order that its structure fixes; and its literal matrices, which compile best as such."""
    leaves, kept, seen, stack = [], {}, set(), [expression]
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        if _is_leaf(node):
            leaves.append(node)
        elif isinstance(node, classes.ListTensor) and len(node.ufl_shape) > 1 and _is_literal(node):
            kept[node] = node
        else:
            literals = set(literal_places(node))
            stack += [each for place, each in enumerate(node.ufl_operands) if place not in literals][::-1]
    return leaves, kept


def _is_leaf(node: Expr) -> bool:
    if isinstance(node, classes.ScalarValue):
        return float(node) != -1  # which is how UFL subtracts
    if isinstance(node, classes.Indexed):
        return is_uniform(node.ufl_operands[0]) and not node.ufl_free_indices
    return is_uniform(node) and not node.ufl_shape


def _is_literal(node: Expr) -> bool:
    if isinstance(node, classes.ListTensor):
        return all(map(_is_literal, node.ufl_operands))
    return isinstance(node, classes.ScalarValue | classes.Zero)
