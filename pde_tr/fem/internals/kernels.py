"""Assembly and interpolation without their overhead.

`assemble` spends 0.2 to 1 ms in Python on each call, which is most of a time step on a small mesh. So the compiled
kernels are looked up once, bound to their data, and called directly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from ufl.algorithms.check_arities import ArityMismatch

from pde_tr.errors import ProblemError
from pde_tr.fem.internals.storage import Field, is_global
from pde_tr.problem.types import Expr, PetscMatrix, Symbolic
from pde_tr.trust_region.vectors import Array, Indices, total


class _Kernels:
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
        for dat in self.inputs:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        for call in self.calls:
            call()


def checked_assembler(form: ufl.Form, **options: Any) -> Any:
    assembler = get_assembler(form, is_base_form_preprocessed=True, **options)
    try:
        _ = assembler.local_kernels
    except (ValueError, NotImplementedError, ArityMismatch) as error:
        raise ProblemError(
            f"a form cannot be compiled: {str(error)[:300].rstrip('.')}. Correct it, so that assemble(form) works."
        ) from error
    return assembler


def scalar_assembler(form: ufl.Form) -> Callable[[], float]:
    assembler = checked_assembler(form)
    kernels = _Kernels(assembler.parloops(assembler.allocate()))
    sums = [loop.arguments[0].data._data for loop in kernels.parloops]
    comm = form.ufl_domains()[0].comm

    def assemble() -> float:
        for each in sums:
            each[0] = 0.0
        kernels()
        return float(total(comm, sum(each[0] for each in sums)))

    return assemble


def vector_assembler(form: ufl.Form) -> Callable[[], Array]:
    assembler = checked_assembler(form)
    output = Field(assembler.allocate())
    kernels = _Kernels(assembler.parloops(output.function))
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
        self.assembler = checked_assembler(form, mat_type="aij")
        self.space = form.arguments()[0].function_space()
        self.parloops = self.assembler.parloops(_Unallocated())
        self.indices = [[index or 0 for index in kernel.indices] for kernel, _ in self.assembler.local_kernels]

    def couplings(self) -> list[tuple[Any, ...]] | None:
        """For each kind of entity, its row and column field and its maps to their nodes. `None` on extruded meshes."""
        if self.space[0].extruded:
            return None
        kinds = [kernel.kinfo.integral_type for kernel, _ in self.assembler.local_kernels]
        found = {
            (*at, *loop.arguments[0].maps): kind
            for at, loop, kind in zip(self.indices, self.parloops, kinds, strict=True)
        }
        one_mesh = len({field.mesh() for field in self.space}) == 1
        in_cells = {key[:2] for key, kind in found.items() if kind == "cell" and one_mesh}
        return [key for key, kind in found.items() if kind != "exterior_facet" or key[:2] not in in_cells]

    def firedrake_matrix(self) -> PetscMatrix:
        return self.assembler.allocate().petscmat

    def bind(self, matrix: PetscMatrix) -> Callable[[], None]:
        layout = self.space.dof_dset
        matrix.setLGMap(layout.lgmap, layout.lgmap)
        blocks = [matrix] * len(self.parloops)
        if len(self.space) > 1:
            blocks = [matrix.getLocalSubMatrix(layout.local_ises[i], layout.local_ises[j]) for i, j in self.indices]
        kernels = _Kernels(self.parloops, [block.handle for block in blocks])

        def add(_blocks: Any = blocks) -> None:
            kernels()

        return add


def interpolator(expression: Expr, target: Symbolic, **options: Any) -> Callable[[], Array]:
    """Interpolates into a space; or, given a `Cofunction` and an expression with a test function, the transpose."""
    symbolic = fd.interpolate(expression, target, **options)
    output = Field(fd.Function(symbolic.arguments()[0].function_space().dual()))
    run = fd.get_interpolator(symbolic)._get_callable(tensor=output.function)

    def interpolate() -> Array:
        result = run()
        return output.read() if result is output.function else Field(result).read()

    return interpolate
