"""Every use of Firedrake's and PyOP2's private names for assembly. tests/test_internals.py holds them to `assemble`.

`assemble` spends 0.2 to 1 ms in Python on each call, which is most of a time step on a small mesh. So the compiled
kernels are looked up once, bound to their data, and called directly.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyadjoint import get_working_tape
from pyop2 import op2
from pyop2.datatypes import IntType
from pyop2.global_kernel import compile_global_kernel
from ufl.algorithms.check_arities import ArityMismatch

from pde_tr.errors import ProblemError
from pde_tr.problem.expressions import mesh_of
from pde_tr.trust_region.vectors import Array, total


class Field:
    """A `Function` or `Cofunction` as a flat array of this rank's entries, in PETSc's order. Rank 0 owns `R` values."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.space = function.function_space()
        self.comm = mesh_of(function).comm
        self.dats = list(function.dat)
        self.views = [
            dat._data.reshape(-1)[
                : int(self.comm.rank == 0) * dat.cdim if _is_global(dat) else dat.dataset.size * dat.cdim
            ]
            for dat in self.dats
        ]
        self.parts = [slice(*ends) for ends in pairwise(accumulate(map(len, self.views), initial=0))]
        self.size = self.parts[-1].stop

    def read(self) -> Array:
        return self.views[0].copy() if len(self.views) == 1 else np.concatenate(self.views)

    def write(self, values: Array) -> None:
        for dat, view, part in zip(self.dats, self.views, self.parts, strict=True):
            view[:] = values[part]
            dat.increment_dat_version()
            if not _is_global(dat):
                dat.halo_valid = False
            elif self.comm.size > 1:
                self.comm.Bcast(dat._data, root=0)


def _is_global(dat: Any) -> bool:
    return isinstance(dat, op2.Global | op2.Constant)


def constant_setter(constant: Any) -> Array:
    """The storage of a `Constant` or `R` function of our own: writing to it is `assign` without the overhead."""
    return constant.dat._data.reshape(-1)


def version(data: Any) -> Any:
    """Something that changes whenever a `Function` or `Constant` is written to."""
    return data.dat._data.tobytes() if isinstance(data, fd.Constant) else data.dat.dat_version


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
        self.inputs = [data for data in inputs.values() if not _is_global(data)]

    def __call__(self) -> None:
        for dat in self.inputs:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        for call in self.calls:
            call()


def _assembler(form: Any, **options: Any) -> Any:
    assembler = get_assembler(form, is_base_form_preprocessed=True, **options)
    try:
        _ = assembler.local_kernels
    except (ValueError, NotImplementedError, ArityMismatch) as error:
        raise ProblemError(
            f"a form cannot be compiled: {str(error)[:300].rstrip('.')}. Correct it, so that assemble(form) works."
        ) from error
    return assembler


def scalar_assembler(form: Any) -> Callable[[], float]:
    assembler = _assembler(form)
    kernels = _Kernels(assembler.parloops(assembler.allocate()))
    sums = [loop.arguments[0].data._data for loop in kernels.parloops]
    comm = form.ufl_domains()[0].comm

    def assemble() -> float:
        for each in sums:
            each[0] = 0.0
        kernels()
        return float(total(comm, sum(each[0] for each in sums)))

    return assemble


def vector_assembler(form: Any) -> Callable[[], Array]:
    assembler = _assembler(form)
    output = Field(assembler.allocate())
    kernels = _Kernels(assembler.parloops(output.function))
    # A loop with a test function in R sums into a private number of its own.
    numbers = [
        (own._data, target.data._data) for loop in kernels.parloops for own, target in loop.reduced_globals.items()
    ]
    buffers = [dat._data for dat in output.dats] + [own for own, _ in numbers]
    shared = [dat for dat in output.dats if not _is_global(dat) and output.comm.size > 1]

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


def storage_keys(field: Field) -> list[int]:
    """What `LocalLoops` knows each part of a function by."""
    return [dat._kernel_args_[0] for dat in field.dats]


class Gatherer:
    """Reads what a form's kernel would read on some entities."""

    def __init__(self, loop: Any, entities: Any) -> None:
        self.sources: dict[int, tuple[Any, Any]] = {}
        for argument in loop.arguments[1:]:
            dat, nodes = getattr(argument.data, "_parent", argument.data), getattr(argument, "map_", None)
            rows = slice(None) if _is_global(dat) else entities if nodes is None else nodes.values_with_halo[entities]
            self.sources[dat._kernel_args_[0]] = dat, rows

    @staticmethod
    def _read(dat: Any, rows: Any) -> Any:
        if not _is_global(dat) and dat.comm.size > 1:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)
        return dat._data[rows].flatten()

    def __call__(self) -> dict[int, Any]:
        return {key: self._read(*source) for key, source in self.sources.items()}

    def like(self, read: Field, other: Field) -> dict[int, Any]:
        """By field, the values of another function where those of one that the form contains are read."""
        pairs = enumerate(zip(storage_keys(read), other.dats, strict=True))
        return {field: self._read(dat, self.sources[key][1]) for field, (key, dat) in pairs if key in self.sources}


class LocalLoops:
    """The kernels of one integral, run on gathered values instead of on the mesh."""

    def __init__(self, form: Any) -> None:
        assembler = _assembler(form)
        self.parloops = assembler.parloops(assembler.allocate())
        self.fields = [(kernel.indices or (0,))[0] or 0 for kernel, _ in assembler.local_kernels]
        self.kernels = [compile_global_kernel(loop.global_kernel, loop.comm) for loop in self.parloops]

    def entities(self) -> Any:
        """This rank's."""
        entities = self.parloops[0].iterset
        return entities.indices[: entities.size] if isinstance(entities, op2.Subset) else np.arange(entities.size)

    def gatherer(self, entities: Any) -> Gatherer:
        return Gatherer(self.parloops[0], entities)

    def run(self, tables: Mapping[int, Any], count: int) -> dict[int, Array]:
        """Each table has a row of gathered values for each evaluation, and so has each field of the result."""
        rows, results = len(next(iter(tables.values()))), dict[int, Array]()
        for loop, kernel, field in zip(self.parloops, self.kernels, self.fields, strict=True):
            output, *inputs = loop.arguments
            is_sum = _is_global(output.data)
            width = output.data.cdim * (1 if is_sum else count * output.map_.arity)
            arrays = [results.setdefault(field, np.zeros((rows, width)))]
            arrays += [np.ascontiguousarray(tables[each.data._kernel_args_[0]]) for each in inputs]
            # A number is the same for all the entities of one call.
            numbers = [array for each, array in zip(inputs, arrays[1:], strict=True) if _is_global(each.data)]
            calls = rows if is_sum or any((array != array[0]).any() for array in numbers) else 1
            maps = {each.map_._kernel_args_: each.map_.arity for each in loop.arguments if getattr(each, "map_", None)}
            entities = rows * count // calls
            identity = np.arange(entities * max(maps.values(), default=1), dtype=IntType)
            subset, same = [identity.ctypes.data] * len(loop.iterset._kernel_args_), [identity.ctypes.data] * len(maps)
            starts = np.array([[array.ctypes.data] + array.strides[0] * np.arange(calls) for array in arrays])
            for pointers in starts.T.tolist():
                kernel(0, entities, *subset, *pointers, *same)
        return results


class _Unallocated:
    """Stands in for a matrix while its loops are built, so that their maps can tell us its sparsity."""

    dtype = np.dtype(float)
    _kernel_args_ = (0,)

    def __getattr__(self, name: str) -> "_Unallocated":
        return self

    def __getitem__(self, index: Any) -> "_Unallocated":
        return self

    def getType(self) -> str:
        return "aij"


class MatrixLoops:
    """Adds a bilinear form on one space into matrices."""

    def __init__(self, form: Any) -> None:
        self.assembler = _assembler(form, mat_type="aij")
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

    def firedrake_matrix(self) -> Any:
        return self.assembler.allocate().petscmat

    def bind(self, matrix: Any) -> Callable[[], None]:
        layout = self.space.dof_dset
        matrix.setLGMap(layout.lgmap, layout.lgmap)
        blocks = [matrix] * len(self.parloops)
        if len(self.space) > 1:
            blocks = [matrix.getLocalSubMatrix(layout.local_ises[i], layout.local_ises[j]) for i, j in self.indices]
        kernels = _Kernels(self.parloops, [block.handle for block in blocks])

        def add(_blocks: Any = blocks) -> None:
            kernels()

        return add


def interpolator(expression: Any, target: Any, **options: Any) -> Callable[[], Array]:
    """Interpolates into a space; or, given a `Cofunction` and an expression with a test function, the transpose."""
    symbolic = fd.interpolate(expression, target, **options)
    output = Field(fd.Function(symbolic.arguments()[0].function_space().dual()))
    run = fd.get_interpolator(symbolic)._get_callable(tensor=output.function)

    def interpolate() -> Array:
        result = run()
        return output.read() if result is output.function else Field(result).read()

    return interpolate


def null_vectors(basis: Any, space: Any) -> list[Array]:
    """The vectors that span a `VectorSpaceBasis` or `MixedVectorSpaceBasis`."""
    layout = Field(fd.Function(space))
    vectors = []
    is_mixed = isinstance(basis, fd.MixedVectorSpaceBasis)
    for each, part in zip(basis, layout.parts if is_mixed else [slice(None)], strict=True):
        if isinstance(each, fd.VectorSpaceBasis):
            for values in [Field(vector).read() for vector in each._vecs] + [1.0] * each._constant:
                vectors.append(np.zeros(layout.size))
                vectors[-1][part] = values
    return vectors


def redistributed(mesh: Any) -> Any:
    """A copy of a mesh with a new partition, and the coordinates of its DMPlex."""
    plex = mesh.topology_dm.clone()
    for ownership in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):  # Firedrake would believe the old ones
        plex.removeLabel(ownership)
    halo = {"overlap_type": mesh._distribution_parameters["overlap_type"]}
    return fd.Mesh(
        plex, dim=mesh.geometric_dimension, distribution_parameters=halo, comm=mesh.comm, tolerance=mesh.tolerance
    )


def riesz_form(riesz_map: Any) -> Any:
    """The inner product of a `RieszMap`, a form or "l2", and its boundary conditions."""
    return riesz_map._inner_product, riesz_map._bcs


def has_checkpoint_schedule(tape: Any) -> bool:
    return tape._checkpoint_manager is not None


def is_checkpointed(tape: Any) -> bool:
    """By a schedule, or on disk."""
    return has_checkpoint_schedule(tape) or "firedrake" in tape._package_data


@contextmanager
def blocks_replaced(tape: Any, blocks: list[Any]) -> Iterator[None]:
    originals, tape._blocks = tape._blocks, blocks
    try:
        yield
    finally:
        tape._blocks = originals


def keep_in_step(block: Any) -> None:
    """A taped solver that misses one replay would never again renew a Jacobian that it takes to be constant."""
    if solvers := getattr(block, "_ad_solvers", None):
        solvers["recompute_count"] = get_working_tape().recompute_count
        solvers["update_adjoint"] = True
