"""Assembly and interpolation by Firedrake's `assemble` and `interpolate`.

Each assembler reads the present values of its form's coefficients whenever it is called, and tapes nothing. Forms have
no derivatives left to expand. Making an assembler is collective, and compiles it; so is calling one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives, extract_arguments

from pde_tr.backend.compile_errors import compiling
from pde_tr.backend.numbers import Border, substituted, substituted_form, unmixed
from pde_tr.backend.reference.storage import Field, constant_setter
from pde_tr.optimize.vectors import Array, Mask
from pde_tr.problem.expressions import constants_in, has_numbers
from pde_tr.problem.types import Expr, FunctionSpace, Patterns, Symbolic


class _Assembled:
    """A form and its `tensor`, which a call brings up to date."""

    def __init__(self, form: ufl.Form, **options: Any) -> None:
        parts = unmixed(form)  # Firedrake's kernels cannot read a vector of numbers within a mixed function
        self.form, self.options, self.tensor = substituted_form(form, parts) if parts else form, options, None
        with compiling():
            first = self()
        self.tensor = first if self.form.arguments() else None

    def __call__(self) -> Any:
        if self.form.empty():
            return 0.0
        with stop_annotating():
            return fd.assemble(self.form, tensor=self.tensor, is_base_form_preprocessed=True, **self.options)


def scalar_assembler(form: ufl.Form) -> Callable[[], float]:
    """The integral over all ranks."""
    assemble = _Assembled(form)
    return lambda: float(assemble())


def vector_assembler(form: ufl.Form) -> Callable[[], Array]:
    """This rank's entries, as those of a `Field`, in a new array each time."""
    if has_numbers(space := form.arguments()[0].function_space()):
        bordered = BorderedVector(form, space)
        bordered()  # which compiles it
        return bordered
    assemble = _Assembled(form)
    return lambda: Field(assemble()).read()


class BorderedVector:
    """Assembles a linear form whose test function may have numbers: the fields as usual, and an integral for each."""

    def __init__(self, form: ufl.Form, space: FunctionSpace) -> None:
        """The form may be empty, so its space is given too."""
        self.form, self.border = form, Border(space)
        self.columns: dict[fd.Constant, BorderedVector] = {}

    @cached_property
    def _fields(self) -> Callable[[], Array] | None:
        form = substituted_form(self.form, dict.fromkeys(self.form.arguments(), self.border.in_fields()))
        integrals = [each for each in form.integrals() if extract_arguments(each)]
        return vector_assembler(ufl.Form(integrals)) if integrals else None

    @cached_property
    def _numbers(self) -> list[Callable[[], float]]:
        tests = dict.fromkeys(self.form.arguments(), self.border.in_numbers()) if self.border.count else {}
        form = substituted_form(self.form, tests)
        return [scalar_assembler(_reading(form, marker)) for marker in self.border.markers]

    def __call__(self) -> Array:
        numbers = [_with_one(*pair) for pair in zip(self.border.markers, self._numbers, strict=True)]
        return self.border.joined(self._fields() if self._fields else None, np.array(numbers))

    def column(self, marker: fd.Constant) -> Array:
        """The coefficient of one of some `Constant`s in which the form is linear, and which are zero."""
        if marker not in self.columns:
            self.columns[marker] = BorderedVector(_reading(self.form, marker), self.border.space)
        return _with_one(marker, self.columns[marker])

    def reach(self, marker: fd.Constant) -> Mask:
        """At least where that `column` can be other than zero."""
        return self.border.joined(np.ones(self.border.field_size), np.ones(self.border.count)) != 0


def _reading(form: ufl.Form, marker: fd.Constant) -> ufl.Form:
    return ufl.Form([each for each in form.integrals() if marker in set(constants_in(each.integrand()))])


def _with_one(marker: fd.Constant, assemble: Callable[[], Any]) -> Any:
    constant_setter(marker)[0] = 1.0
    result = assemble()
    constant_setter(marker)[0] = 0.0
    return result


class MatrixAssembler:
    """Owns `petsc`, the AIJ matrix of a bilinear form on one space without numbers. Its pattern has the diagonal."""

    def __init__(self, form: ufl.Form, patterns: Patterns) -> None:
        """A back end may keep matrices in `patterns`, for later ones to share their sparsity."""
        self._assemble = _Assembled(form, mat_type="aij")
        self.petsc = self._assemble().petscmat
        blocks = [at for at, block in split_form(self._assemble.form) if not expand_derivatives(block).empty()]
        self.blocks = [tuple(index or 0 for index in at) for at in blocks]
        """The row and column field of each block that is not zero."""

    def __call__(self) -> None:
        self._assemble()


def interpolator(expression: Expr, target: Symbolic, **options: Any) -> Callable[[], Array]:
    """Interpolates into a space; or, given a `Cofunction` and an expression with a test function, the transpose."""
    if isinstance(expression, ufl.core.expr.Expr) and expression.ufl_operands and (parts := unmixed(expression)):
        expression = substituted(expand_derivatives(expression), parts)
    operator = fd.get_interpolator(fd.interpolate(expression, target, **options))

    def interpolate() -> Array:
        with stop_annotating():
            return Field(operator.assemble()).read()

    interpolate()
    return interpolate
