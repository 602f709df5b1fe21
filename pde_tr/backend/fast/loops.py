"""Compiled kernels, bound to their data."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel

from pde_tr.backend.compile_errors import compiling
from pde_tr.backend.fast.derivations import once_for_each_structure
from pde_tr.backend.fast.storage import is_global
from pde_tr.backend.fast.structure import is_put_together
from pde_tr.backend.fast.templates import Gather, Template
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Expr


@once_for_each_structure
def _signature(form: ufl.Form) -> str:
    return str(form.signature())


def checked_assembler(form: ufl.Form, **options: Any) -> Any:
    if is_put_together(form):
        form._signature = _signature(form)  # by which Firedrake finds its kernels
    assembler = get_assembler(form, is_base_form_preprocessed=True, **options)
    with compiling():
        _ = assembler.local_kernels
    return assembler


class Kernels:
    """The compiled loops of one form."""

    def __init__(self, parloops: Sequence[Any], outputs: Sequence[int] | None = None) -> None:
        self.parloops = parloops  # they own the memory that the pointers below refer to
        self.calls = []
        for index, loop in enumerate(parloops):
            arguments = list(loop.arglist)
            if outputs is not None:
                arguments[len(loop.iterset._kernel_args_)] = outputs[index]
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            self.calls.append(partial(kernel, 0, loop.iterset.size, *arguments))
        inputs = {id(arg.data): arg.data for loop in parloops for arg in loop.arguments[1:] if loop.comm.size > 1}
        self.inputs = [data for data in inputs.values() if not is_global(data)]

    def __call__(self) -> None:
        self.run(self.calls)

    def run(self, calls: Sequence[Callable[[], None]]) -> None:
        for dat in self.inputs:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        for call in calls:
            call()


class SharedKernels(Kernels):
    """Each loop belongs to a template, and runs once for each of its uses. Those with `rows` add into `sums`."""

    def __init__(
        self, templates: Sequence[Template], parloops: Sequence[Any], outputs: Sequence[int] | None = None
    ) -> None:
        super().__init__(parloops, outputs)
        loops = zip(templates, parloops, self.calls, strict=True)
        uses = [(template, loop, call, use) for template, loop, call in loops for use in template.uses]
        self.gather = Gather([number for *_, use in uses for number in use.numbers])
        widths = [loop.arguments[0].data.cdim if is_global(loop.arguments[0].data) else 0 for _, loop, *_ in uses]
        self.sums, self.rows = np.zeros(sum(widths)), np.zeros(sum(widths), dtype=int)
        self.calls, read, written = [], 0, 0
        self.readers: dict[Expr, list[tuple[Callable[[], None], Any, Any]]] = defaultdict(list)
        """By number: the calls that read it, with their loops and entities."""
        for (template, loop, call, use), width in zip(uses, widths, strict=True):
            (integral,), entities = template.form.integrals(), loop.iterset
            if use.label != integral.subdomain_id():
                entities = integral.ufl_domain().measure_set(integral.integral_type(), use.label)
            table = template.table.dat._kernel_args_[0]
            pointers = call.args[2 + len(entities._kernel_args_) :]
            data = [self.gather.values.ctypes.data + 8 * read if each == table else each for each in pointers]
            if width:
                data[0] = self.sums.ctypes.data + 8 * written
                self.rows[written : written + width] = np.resize(use.rows or [0], width)  # again for a second side
            self.calls.append(partial(call.func, 0, entities.size, *entities._kernel_args_, *data))
            for number in use.numbers:
                self.readers[number].append((self.calls[-1], loop, entities))
            read, written = read + len(use.numbers), written + width

    def run(self, calls: Sequence[Callable[[], None]]) -> None:
        self.gather()
        self.sums.fill(0.0)
        super().run(calls)

    def summed(self, count: int) -> Array:
        """This rank's share of each row."""
        return np.bincount(self.rows, self.sums, count).astype(float, copy=False)


def summing(loop: Any) -> Any:
    """A loop whose test function is in DG0, changed to add up what it finds on all its entities."""
    kernel, output = loop.global_kernel, loop.arguments[0]
    width = int(output.data.cdim * output.map_.arity) * (2 if kernel._iteration_region == op2.ON_INTERIOR_FACETS else 1)
    changed = op2.GlobalKernel(
        kernel.local_kernel,
        [op2.GlobalKernelArg((width,)), *kernel.arguments[1:]],
        extruded=kernel._extruded,
        extruded_periodic=kernel._extruded_periodic,
        constant_layers=kernel._constant_layers,
        subset=kernel._subset,
        iteration_region=kernel._iteration_region,
        pass_layer_arg=kernel._pass_layer_arg,
    )
    sums = op2.GlobalParloopArg(op2.Global(width, np.zeros(width), comm=loop.comm))
    return op2.Parloop(changed, loop.iterset, [sums, *loop.arguments[1:]])
