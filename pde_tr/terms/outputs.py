"""A problem's outputs, as terms that are not summed. Only their values and first derivatives are asked for."""

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import Variable
from pde_tr.operators.interpolant import Nodal
from pde_tr.operators.operator import Chained
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.interpolation import interpolations_in
from pde_tr.problem.outputs import number_among_controls
from pde_tr.problem.statement import AtPoints, Statement
from pde_tr.terms.formulation import Formulation
from pde_tr.terms.term import FormTerm, Term


class PointSum:
    def __init__(self, nodal: Nodal | Chained) -> None:
        self.nodal, self.layout = nodal, Field(fd.Function(nodal.space))

    def value(self) -> float:
        return float(total(self.layout.comm, self.nodal.value().sum()))

    def gradient(self, variable: Variable) -> Array | None:
        return self.nodal.adjoint(variable, np.ones(self.layout.size))


class ControlEntry:
    def __init__(self, control: Variable, entry: int, factor: float) -> None:
        self.control, self.row = control, factor * (np.arange(control.value.size) == entry)  # rank 0 holds all entries

    def value(self) -> float:
        return float(total(self.control.value.comm, self.row @ self.control.value.read()))

    def gradient(self, variable: Variable) -> Array | None:
        return self.row if variable is self.control else None


Output = Term | PointSum | ControlEntry


def outputs_of(forms: Formulation, problem: Statement) -> dict[str, Output]:
    found: dict[str, Output] = {}
    for name, stated in (problem.outputs or {}).items():
        if number := number_among_controls(problem, stated):
            found[name] = ControlEntry(forms.controls[number[0]], *number[1:])
        elif isinstance(stated, AtPoints):
            try:
                found[name] = PointSum(forms.observed(stated)[1])
            except ProblemError as error:
                raise ProblemError(f"outputs[{name!r}]: {error}") from None
        elif interpolations_in(stated):
            found[name] = forms.term(stated)
        else:
            found[name] = FormTerm(forms.form(stated), forms.variables)
    return found
