"""Fields in a result folder: a `CheckpointFile` to load them from, and files for ParaView."""

import errno
import gc
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from traceback import clear_frames
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from pde_tr.backend.interface import owned_cells
from pde_tr.backend.internals.objects import named_apart
from pde_tr.errors import raising_together
from pde_tr.fem.motion import carried_along
from pde_tr.fem.trajectory import Trajectory
from pde_tr.problem.expressions import has_numbers, is_number_space, mesh_of
from pde_tr.problem.types import Comm, FunctionSpace, Mesh
from pde_tr.results.disk import flush
from pde_tr.results.folder import FULL_DISK, on_rank_zero
from pde_tr.results.types import Fields, Json

SPARE_BYTES, BYTES_PER_CELL = 1_000_000, 300
Stored: TypeAlias = fd.Function | Trajectory | float


@contextmanager
def writing(staging: Path, fields: Fields, mesh: Mesh, comm: Comm) -> Iterator[None]:
    """On a full disk HDF5 may crash, or leave ranks waiting, so the room is tried first. A failed write is removed."""
    needed = SPARE_BYTES + comm.allreduce(
        sum(map(_bytes_of, fields.values())) + (0 if mesh is None else BYTES_PER_CELL * owned_cells(mesh))
    )

    def check_room() -> None:
        if (free := shutil.disk_usage(staging.parent).free) < needed:
            raise OSError(errno.ENOSPC, f"{needed / 1e6:.3g} MB are needed, and {free / 1e6:.3g} MB are free")
        with TemporaryFile(dir=staging.parent) as trial:  # only writing shows a quota
            trial.writelines(bytes(SPARE_BYTES) for _ in range(1 + needed // SPARE_BYTES))

    try:
        on_rank_zero(comm, check_room)
        with _hushed():
            yield
    except (OSError, RuntimeError) as error:
        shutil.rmtree(staging, ignore_errors=True)
        is_plain = isinstance(error, OSError) and error.errno and "\n" not in str(error)
        raise OSError(
            f"cannot save to {staging.parent}: {error if is_plain else 'a write has failed'}. {FULL_DISK} What was "
            "saved before is whole: make room, and repeat the call."
        ) from None


@contextmanager
def _hushed() -> Iterator[None]:
    """PETSc, HDF5 and MPI write to the error stream themselves. That is held back, and dropped if a file fails."""
    with TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as plain:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except (OSError, RuntimeError) as error:
            _release(error)
            held.truncate(0)
            raise
        finally:
            os.dup2(plain.fileno(), 2)
            held.seek(0)
            plain.write(held.read())


def _release(error: BaseException | None) -> None:
    """A file that is half open complains when it is dropped, and the traceback would keep it until later."""
    while error is not None:
        clear_frames(error.__traceback__)
        error = error.__context__
    gc.collect()


def _bytes_of(value: Stored) -> int:
    if isinstance(value, Trajectory):
        return len(value) * _bytes_of(value[0])
    return 2 * sum(part.dat.data_ro.nbytes for part in getattr(value, "subfunctions", ()))


def save_fields(path: Path, fields: Fields, mesh: Mesh) -> Json:
    """Write the fields under these keys, and return the description from which `load_fields` rebuilds them."""
    if mesh is None:
        return {"mesh": None, "fields": {key: {"number": float(value)} for key, value in fields.items()}}
    meshes = list(dict.fromkeys([mesh, *(each for value in fields.values() for each in _meshes_of(value))]))
    with named_apart(meshes), fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        for each in meshes:
            file.save_mesh(each)
        described = {"mesh": mesh.name, "fields": {key: _save(file, key, value) for key, value in fields.items()}}
        copies = [each.name for each in meshes[1:] if each.topology is mesh.topology]
        for each in (each for each in meshes if mesh.extruded and each.name in copies):
            # Firedrake cannot load a second mesh on an extruded topology, so that is rebuilt from its coordinates.
            file.save_function(carried_along(each.coordinates, mesh), name=f"{each.name}_nodes")
    _flush_on_all(path, mesh.comm)
    return described | ({"same_topology": copies} if copies else {})


def _flush_on_all(path: Path, comm: Comm) -> None:
    """Each machine holds back what its own ranks have written."""
    raising_together(comm, lambda: flush(path), OSError)


def as_drawn(fields: Fields, mesh: Mesh) -> Fields:
    """All on the moved mesh, if there is one."""
    return {
        key: carried_along(value, mesh)
        if isinstance(value, fd.Function) and mesh_of(value).topology is mesh.topology
        else value
        for key, value in fields.items()
    }


def _meshes_of(value: Stored) -> list[Mesh]:
    function = value[0] if isinstance(value, Trajectory) else value
    return [space.mesh() for space in function.function_space()] if isinstance(function, fd.Function) else []


def draw_fields(folder: Path, fields: Fields, comm: Comm) -> None:
    for key, value in fields.items():
        if isinstance(value, fd.Function | Trajectory):
            _draw(folder / f"{key}.pvd", value, comm)


def _draw(path: Path, value: Stored, comm: Comm) -> None:
    frames = zip(value.times, value, strict=True) if isinstance(value, Trajectory) else [(None, value)]
    files: dict[Mesh, fd.VTKFile] = {}
    for time, function in frames:
        drawable = _drawable(function)
        for index, mesh in enumerate(dict.fromkeys(map(mesh_of, drawable))):  # a file holds one mesh
            if mesh not in files:
                files[mesh] = fd.VTKFile(str(path.with_stem(path.stem + f"_{index}" * bool(index))), comm=comm)
            files[mesh].write(*(each for each in drawable if mesh_of(each) is mesh), time=time)


def _save(file: fd.CheckpointFile, key: str, value: Stored, index: int | None = None) -> Json:
    if isinstance(value, Trajectory):
        frames = [_save(file, key, function, index) for index, function in enumerate(value)]
        return {"times": value.times.tolist(), "frames": frames}
    if not isinstance(value, fd.Function):
        return {"number": float(value)}
    described = {"name": value.name(), "mesh": mesh_of(value).name}
    if len(value.subfunctions) > 1 and (has_numbers(value.function_space()) or len(set(_meshes_of(value))) > 1):
        parts = [part if is_number_space(part.function_space()) else _detached(part) for part in value.subfunctions]
        return {**described, "parts": [_save(file, f"{key}_{field}", part, index) for field, part in enumerate(parts)]}
    if is_number_space(value.function_space()):
        return {**described, "number": value.dat.data_ro.reshape(value.ufl_shape).tolist()}
    file.save_function(value, idx=index, name=key)
    return {**described, "key": key, "index": index}


def _detached(part: fd.Function) -> fd.Function:
    """From its mixed space."""
    return fd.Function(part.function_space().collapse(), val=part.dat.data_ro_with_halos.copy())


def _drawable(function: fd.Function) -> list[fd.Function]:
    """The fields of a function, under names that are safe in XML and the same on all ranks."""
    name = re.sub(r"[^\w.-]", "_", function.comm.bcast(function.name()))
    parts = [part for part in function.subfunctions if not is_number_space(part.function_space())]
    labels = [name] if len(function.subfunctions) == 1 else [f"{name}_{index}" for index in range(len(parts))]
    return [
        fd.Function(part.function_space(), val=part.dat, name=label) for part, label in zip(parts, labels, strict=False)
    ]


def load_fields(path: Path, description: Json, comm: Comm) -> tuple[Fields, Mesh]:
    if description["mesh"] is None:
        return {key: AdjFloat(each["number"]) for key, each in description["fields"].items()}, None
    with _hushed(), fd.CheckpointFile(str(path), "r", comm=comm) as file:
        meshes = {description["mesh"]: file.load_mesh(description["mesh"])}
        for name in description.get("same_topology", ()):
            if (first := meshes[description["mesh"]]).extruded:
                meshes[name] = fd.Mesh(file.load_function(first, f"{name}_nodes"), name=name, comm=comm)
            else:
                meshes[name] = file.load_mesh(name, topology=first.topology)
        fields = {key: _load(file, meshes, each) for key, each in description["fields"].items()}
    return fields, meshes[description["mesh"]]


def _load(file: fd.CheckpointFile, meshes: dict[str, Mesh], described: Json) -> Stored:
    if "times" in described:
        return Trajectory(described["times"], [_load(file, meshes, frame) for frame in described["frames"]])
    if "mesh" not in described:
        return AdjFloat(described["number"])
    if described["mesh"] not in meshes:
        meshes[described["mesh"]] = file.load_mesh(described["mesh"])
    mesh = meshes[described["mesh"]]
    if "number" in described:
        function = fd.Function(_number_space(mesh, np.shape(described["number"])), val=np.ravel(described["number"]))
    elif "parts" in described:
        parts: list[fd.Function] = [_load(file, meshes, part) for part in described["parts"]]
        function = fd.Function(fd.MixedFunctionSpace([part.function_space() for part in parts]))
        for target, part in zip(function.subfunctions, parts, strict=True):
            target.dat.data_wo[...] = part.dat.data_ro
    else:
        function = file.load_function(mesh, described["key"], idx=described["index"])
    function.rename(described["name"])
    return function


def _number_space(mesh: Mesh, shape: tuple[int, ...]) -> FunctionSpace:
    if len(shape) > 1:
        return fd.TensorFunctionSpace(mesh, "R", 0, shape=shape)
    return fd.VectorFunctionSpace(mesh, "R", 0, dim=shape[0]) if shape else fd.FunctionSpace(mesh, "R", 0)
