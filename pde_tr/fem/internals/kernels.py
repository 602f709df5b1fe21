"""Assembly and interpolation without their overhead.

`assemble` spends 0.2 to 1 ms in Python on each call, which is most of a time step on a small mesh. So the compiled
kernels are looked up once, bound to their data, and called directly.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2
from ufl.algorithms import expand_derivatives

from pde_tr.fem.internals.bordered import BorderedVector
from pde_tr.fem.internals.loops import Kernels, SharedKernels
from pde_tr.fem.internals.loops import checked_assembler as checked_assembler
from pde_tr.fem.internals.storage import Field, is_global
from pde_tr.fem.internals.templates import needs_templates, templates_of, with_table
from pde_tr.problem.types import Expr, PetscMatrix, Symbolic
from pde_tr.trust_region.vectors import Array, Indices, total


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


class _Unallocated:
    """Stands in for a matrix while its loops are built, so that their maps can tell us its sparsity."""

    dtype = np.dtype(float)
    _kernel_args_ = (0,)

    def __getattr__(self, name: str) -> "_Unallocated":
        return self

    def __getitem__(self, index: Indices | slice) -> "_Unallocated":
        return self

    def getType(self) -> str:
        return "aij"


class MatrixLoops:
    """Adds a bilinear form on one space into matrices."""

    def __init__(self, form: ufl.Form) -> None:
        self.space = form.arguments()[0].function_space()
        templates = [each for each in templates_of(form) if each.form.arguments()] if needs_templates(form) else []
        self.forms = [each.form for each in templates] or [form]
        assemblers = [checked_assembler(each, mat_type="aij") for each in self.forms]
        self.parloops = [loop for each in assemblers for loop in each.parloops(_Unallocated())]
        self.kernels = [kernel for each in assemblers for kernel, _ in each.local_kernels]
        self.templates = [one for one, each in zip(templates, assemblers, strict=False) for _ in each.local_kernels]
        self.indices = [[index or 0 for index in kernel.indices] for kernel in self.kernels]

    def couplings(self) -> list[tuple[Any, ...]] | None:
        """For each kind of entity, its row and column field and its maps to their nodes.

        `None` on extruded meshes, and where a map goes through another mesh, as from a `Submesh` to its parent.
        """
        maps = (each for loop in self.parloops for each in loop.arguments[0].maps)
        if self.space[0].extruded or any(isinstance(each, op2.ComposedMap) for each in maps):
            return None
        kinds = [kernel.kinfo.integral_type for kernel in self.kernels]
        found = {
            (*at, *loop.arguments[0].maps): kind
            for at, loop, kind in zip(self.indices, self.parloops, kinds, strict=True)
        }
        one_mesh = len({field.mesh() for field in self.space}) == 1
        in_cells = {key[:2] for key, kind in found.items() if kind == "cell" and one_mesh}
        return [key for key, kind in found.items() if kind != "exterior_facet" or key[:2] not in in_cells]

    def firedrake_matrix(self) -> PetscMatrix:
        return checked_assembler(sum(self.forms[1:], self.forms[0]), mat_type="aij").allocate().petscmat

    def bind(self, matrix: PetscMatrix) -> Callable[[], None]:
        layout = self.space.dof_dset
        matrix.setLGMap(layout.lgmap, layout.lgmap)
        blocks = [matrix] * len(self.parloops)
        if len(self.space) > 1:
            blocks = [matrix.getLocalSubMatrix(layout.local_ises[i], layout.local_ises[j]) for i, j in self.indices]
        handles = [block.handle for block in blocks]
        kernels = (
            SharedKernels(self.templates, self.parloops, handles) if self.templates else Kernels(self.parloops, handles)
        )

        def add(_blocks: Any = blocks) -> None:
            kernels()

        return add


def interpolator(expression: Expr, target: Symbolic, **options: Any) -> Callable[[], Array]:
    """Interpolates into a space; or, given a `Cofunction` and an expression with a test function, the transpose."""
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
