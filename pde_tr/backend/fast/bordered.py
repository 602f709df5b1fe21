"""Linear forms with numbers in their test function, or with many among their coefficients."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from pde_tr.backend.fast.loops import SharedKernels, checked_assembler, summing
from pde_tr.backend.fast.storage import Field, constant_setter
from pde_tr.backend.fast.templates import templates_of
from pde_tr.backend.numbers import Border, substituted_form
from pde_tr.optimize.vectors import Array, Mask, total
from pde_tr.problem.types import FunctionSpace


class BorderedVector:
    """Assembles a linear form: its fields as usual, and all its numbers in one pass."""

    def __init__(self, form: ufl.Form, space: FunctionSpace) -> None:
        """The form may be empty, so its space is given too."""
        self.border = border = Border(space)
        self.output: Field | None = None
        tests, pairs = form.arguments(), []
        in_fields = substituted_form(form, dict.fromkeys(tests, border.in_fields())) if border.count else form
        for template in templates_of(in_fields):
            if template.form.arguments():
                self.output = self.output or Field(fd.Cofunction(template.form.arguments()[0].function_space().dual()))
                pairs += [(template, each) for each in checked_assembler(template.form).parloops(self.output.function)]
        if border.count:
            in_numbers = substituted_form(form, dict.fromkeys(tests, border.in_numbers()))
            for template in templates_of(in_numbers, border.markers):
                assembler = checked_assembler(template.form)
                pairs += [(template, summing(each)) for each in assembler.parloops(assembler.allocate())]
        self.kernels = SharedKernels([template for template, _ in pairs], [loop for _, loop in pairs])
        self.dats = self.output.dats if self.output else []

    def __call__(self) -> Array:
        return self._assembled(self.kernels.calls)

    def column(self, marker: fd.Constant) -> Array:
        """The coefficient of one of some `Constant`s in which the form is linear, and which are zero."""
        value = constant_setter(marker)
        value[0] = 1.0
        column = self._assembled([call for call, _, _ in self.kernels.readers[marker]])
        value[0] = 0.0
        return column

    def reach(self, marker: fd.Constant) -> Mask:
        """Where that `column` can be other than zero. All the numbers count."""
        self._clear()
        for _, loop, entities in self.kernels.readers[marker]:
            if (nodes := getattr(loop.arguments[0], "map_", None)) is not None:
                own = entities.indices[: entities.size] if isinstance(entities, op2.Subset) else slice(entities.size)
                loop.arguments[0].data._data[slice(None) if entities._extruded else nodes.values_with_halo[own]] = 1.0
        return self._collected(np.ones(self.border.count)) != 0

    def _assembled(self, calls: Sequence[Callable[[], None]]) -> Array:
        self._clear()
        self.kernels.run(calls)
        sums = self.kernels.summed(self.border.count)
        return self._collected(total(self.border.comm, sums) if sums.size else sums)

    def _clear(self) -> None:
        for dat in self.dats:
            dat._data.fill(0.0)

    def _collected(self, numbers: Array) -> Array:
        for dat in self.dats if self.border.comm.size > 1 else ():
            dat.local_to_global_begin(op2.INC)
            dat.local_to_global_end(op2.INC)
        return self.border.joined(self.output.read() if self.output else None, numbers)
