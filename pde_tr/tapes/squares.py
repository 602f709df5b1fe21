"""Finds the squares in an integral, whose Gauss-Newton Hessian needs no second derivative."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import mul

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from pde_tr.fem.forms import Variable, along, by, differentiate
from pde_tr.fem.nodal import Part
from pde_tr.optimize.vectors import Array
from pde_tr.problem.expressions import functions_in
from pde_tr.problem.types import Expr
from pde_tr.terms.term import run, vector_part


@dataclass(frozen=True, eq=False)
class IntegrandPart:
    integral: ufl.Integral
    """Where, and by which rule."""
    weight: Expr
    base: Expr
    is_square: bool
    """Then it is the weight times the square of the base, and otherwise times the base itself."""
    variables: frozenset[Variable]

    @property
    def form(self) -> ufl.Form:
        return ufl.Form([self.integral.reconstruct(self.weight * self.base ** (2 if self.is_square else 1))])


class IntegrandParts:
    """Those of an integral that change with some variables."""

    def __init__(self, form: ufl.Form, variables: Sequence[Variable]) -> None:
        self.variables, self._compiled = variables, cache(self._compile)
        self.all = tuple(
            IntegrandPart(integral, weight, base, is_square, self._read_by(base))
            for integral in form.integrals()
            for weight, base, is_square in self._split(
                ufl.as_ufl(1.0),
                remove_component_tensors(remove_complex_nodes(expand_derivatives(integral.integrand()))),
            )
        )

    def _read_by(self, node: Expr) -> frozenset[Variable]:
        present = set(map(id, functions_in(node)))
        return frozenset(each for each in self.variables if id(each.value.function) in present)

    def _split(self, weight: Expr, node: Expr) -> Iterator[tuple[Expr, Expr, bool]]:
        factors = [*self._factors(node)]
        varying = [each for each in factors if self._read_by(each)]
        if not varying:
            return
        weight = reduce(mul, [each for each in factors if not self._read_by(each)], weight)
        node = varying[0] * varying[1] if len(varying) == 2 else reduce(mul, varying)
        operands = node.ufl_operands
        if len(varying) == 2 and ufl.exprequals.expr_equals(*varying):
            yield from self._square(weight, varying[0])
        elif isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue) and float(operands[1]) == 2:
            yield from self._square(weight, operands[0])
        elif isinstance(node, classes.Sum):
            yield from (each for operand in operands for each in self._split(weight, operand))
        elif isinstance(node, classes.IndexSum):
            vector = ufl.as_vector(operands[0], node.index())
            yield from (each for part in vector for each in self._split(weight, remove_component_tensors(part)))
        else:
            yield weight, node, False

    def _square(self, weight: Expr, base: Expr) -> Iterator[tuple[Expr, Expr, bool]]:
        """A length or a modulus has no derivative at zero, though its square has."""
        if isinstance(base, classes.Sqrt):
            yield from self._split(weight, base.ufl_operands[0])
        else:
            yield weight, base.ufl_operands[0] if isinstance(base, classes.Abs) else base, True

    def _factors(self, node: Expr) -> Iterator[Expr]:
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            yield from (each for operand in operands for each in self._factors(operand))
        elif isinstance(node, classes.Division) and not self._read_by(operands[1]):
            yield from (*self._factors(operands[0]), 1.0 / operands[1])
        elif (
            isinstance(node, classes.Conditional)
            and isinstance(operands[2], classes.Zero)
            and not self._read_by(operands[0])
        ):
            yield from (ufl.conditional(operands[0], 1.0, 0.0), *self._factors(operands[1]))
        else:
            yield node

    def _compile(self, chosen: tuple[IntegrandPart, ...], variable: Variable) -> Part:
        integrals = []
        for each in chosen:
            test = differentiate(each.base, by(variable))
            change = (
                None if test is None else differentiate(each.base if each.is_square else test, along(self.variables))
            )
            if change is not None:
                integrals.append(
                    each.integral.reconstruct(each.weight * (2 * change * test if each.is_square else change))
                )
        return vector_part(ufl.algorithms.preprocess_form(ufl.Form(integrals), False) if integrals else None)

    def gauss_newton(self, chosen: tuple[IntegrandPart, ...], variable: Variable) -> Array | None:
        """Along the variables' changes. A summand that is no square has its whole Hessian."""
        return run(self._compiled(chosen, variable))
