"""Fields in a result folder: a `CheckpointFile` to load them from, and files for ParaView."""

import re
from pathlib import Path
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat

from pde_tr.discrete.trajectory import Trajectory
from pde_tr.problem.expressions import is_number_space, mesh_of


def save_fields(folder: Path, checkpoint: str, paraview: str, fields: dict[str, Any], mesh: Any) -> dict[str, Any]:
    """Write the fields under these keys, and return the description from which `load_fields` rebuilds them."""
    if mesh is None:
        return {"mesh": None, "fields": {key: {"number": float(value)} for key, value in fields.items()}}
    with fd.CheckpointFile(str(folder / checkpoint), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        described = {key: _save(file, key, value) for key, value in fields.items()}
    for key, value in fields.items():
        if isinstance(value, fd.Function | Trajectory):
            _draw(folder / paraview / f"{key}.pvd", value, mesh.comm)
    return {"mesh": mesh.name, "fields": described}


def _draw(path: Path, value: Any, comm: Any) -> None:
    frames = zip(value.times, value, strict=True) if isinstance(value, Trajectory) else [(None, value)]
    file = None
    for time, function in frames:
        if drawable := _drawable(function):
            file = file or fd.VTKFile(str(path), comm=comm)
            file.write(*drawable, time=time)


def _save(file: Any, key: str, value: Any, index: int | None = None) -> dict[str, Any]:
    if isinstance(value, Trajectory):
        frames = [_save(file, key, function, index) for index, function in enumerate(value)]
        return {"times": value.times.tolist(), "frames": frames}
    if not isinstance(value, fd.Function):
        return {"number": float(value)}
    described = {"name": value.name(), "mesh": mesh_of(value).name}
    if len(value.subfunctions) > 1 and any(map(is_number_space, value.function_space())):
        parts = [fd.Function(part.function_space().collapse()).assign(part) for part in value.subfunctions]
        return {**described, "parts": [_save(file, f"{key}_{field}", part, index) for field, part in enumerate(parts)]}
    if is_number_space(value.function_space()):
        return {**described, "number": float(value)}
    file.save_function(value, idx=index, name=key)
    return {**described, "key": key, "index": index}


def _drawable(function: Any) -> list[Any]:
    """The fields of a function, under names that are safe in XML."""
    name = re.sub(r"[^\w.-]", "_", function.name())
    parts = [part for part in function.subfunctions if not is_number_space(part.function_space())]
    labels = [name] if len(function.subfunctions) == 1 else [f"{name}_{index}" for index in range(len(parts))]
    return [
        fd.Function(part.function_space(), val=part.dat, name=label) for part, label in zip(parts, labels, strict=False)
    ]


def load_fields(path: Path, description: dict[str, Any], comm: Any) -> tuple[dict[str, Any], Any]:
    if description["mesh"] is None:
        return {key: AdjFloat(each["number"]) for key, each in description["fields"].items()}, None
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        meshes = {description["mesh"]: file.load_mesh(description["mesh"])}
        fields = {key: _load(file, meshes, each) for key, each in description["fields"].items()}
    return fields, meshes[description["mesh"]]


def _load(file: Any, meshes: dict[str, Any], described: dict[str, Any]) -> Any:
    if "times" in described:
        return Trajectory(described["times"], [_load(file, meshes, frame) for frame in described["frames"]])
    if "mesh" not in described:
        return AdjFloat(described["number"])
    if described["mesh"] not in meshes:
        meshes[described["mesh"]] = file.load_mesh(described["mesh"])
    mesh = meshes[described["mesh"]]
    if "number" in described:
        function = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(described["number"])
    elif "parts" in described:
        parts = [_load(file, meshes, part) for part in described["parts"]]
        function = fd.Function(fd.MixedFunctionSpace([part.function_space() for part in parts]))
        for target, part in zip(function.subfunctions, parts, strict=True):
            target.dat.data_wo[...] = part.dat.data_ro
    else:
        function = file.load_function(mesh, described["key"], idx=described["index"])
    function.rename(described["name"])
    return function
