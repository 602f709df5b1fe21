"""Assembly and interpolation without their overhead.

`assemble` spends 0.2 to 1 ms in Python on each call, which is most of a time step on a small mesh. So the compiled
kernels are looked up once, bound to their data, and called directly.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from pyop2 import op2
from ufl.algorithms import expand_derivatives

from pde_tr.backend.fast.bordered import BorderedVector
from pde_tr.backend.fast.loops import Kernels, SharedKernels, checked_assembler
from pde_tr.backend.fast.storage import Field, is_global
from pde_tr.backend.fast.templates import needs_templates, templates_of, with_table
from pde_tr.optimize.vectors import Array, total
from pde_tr.problem.types import Expr, Symbolic


def scalar_assembler(form: ufl.Form) -> Callable[[], float]:
    if needs_templates(form):
        return _shared_scalar_assembler(form)
    assembler = checked_assembler(form)
    kernels = Kernels(assembler.parloops(assembler.allocate()))
    sums = [loop.arguments[0].data._data for loop in kernels.parloops]
    comm = form.ufl_domains()[0].comm

    def assemble() -> float:
        for each in sums:
            each[0] = 0.0
        kernels()
        return float(total(comm, sum(each[0] for each in sums)))

    return assemble


def _shared_scalar_assembler(form: ufl.Form) -> Callable[[], float]:
    assemblers = [(each, checked_assembler(each.form)) for each in templates_of(form)]
    pairs = [(template, loop) for template, each in assemblers for loop in each.parloops(each.allocate())]
    kernels = SharedKernels([template for template, _ in pairs], [loop for _, loop in pairs])
    comm = form.ufl_domains()[0].comm

    def assemble() -> float:
        kernels()
        return float(total(comm, kernels.sums.sum()))

    return assemble


def vector_assembler(form: ufl.Form) -> Callable[[], Array]:
    if needs_templates(form):
        return BorderedVector(form, form.arguments()[0].function_space())
    assembler = checked_assembler(form)
    output = Field(assembler.allocate())
    kernels = Kernels(assembler.parloops(output.function))
    # A loop with a test function in R sums into a private number of its own.
    numbers = [
        (own._data, target.data._data) for loop in kernels.parloops for own, target in loop.reduced_globals.items()
    ]
    buffers = [dat._data for dat in output.dats] + [own for own, _ in numbers]
    shared = [dat for dat in output.dats if not is_global(dat) and output.comm.size > 1]

    def assemble() -> Array:
        for buffer in buffers:
            buffer.fill(0.0)
        kernels()
        for dat in shared:
            dat.local_to_global_begin(op2.INC)
            dat.local_to_global_end(op2.INC)
        for own, target in numbers:
            target += total(output.comm, own)
        return output.read()

    return assemble


def interpolator(expression: Expr, target: Symbolic, **options: Any) -> Callable[[], Array]:
    gather = None
    if isinstance(expression, ufl.core.expr.Expr) and not expression._ufl_is_terminal_ and needs_templates(expression):
        expression, gather = with_table(expand_derivatives(expression))
    symbolic = fd.interpolate(expression, target, **options)
    output = Field(fd.Function(symbolic.arguments()[0].function_space().dual()))
    run = fd.get_interpolator(symbolic)._get_callable(tensor=output.function)

    def interpolate() -> Array:
        if gather:
            gather()
        result = run()
        return output.read() if result is output.function else Field(result).read()

    return interpolate
