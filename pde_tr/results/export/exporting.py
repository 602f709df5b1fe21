"""`Result.export`: its checks, and the way from the fields on all ranks to one file."""

from math import isfinite
from numbers import Real
from os import PathLike
from pathlib import Path
from uuid import uuid4

import numpy as np
import ufl
from ufl.domain import extract_unique_domain

from pde_tr.errors import ProblemError
from pde_tr.fem.coarsening.arrays import MeshArrays
from pde_tr.fem.coarsening.extraction import gathered
from pde_tr.fem.motion import moved_like
from pde_tr.fem.regions import CELLS, FACETS, regions_of
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Mesh
from pde_tr.results.disk import make_folder, publish
from pde_tr.results.export.choice import density_of
from pde_tr.results.export.formats import WRITERS, Solid
from pde_tr.results.export.level_set import solid_of
from pde_tr.results.export.vertex_values import with_values
from pde_tr.results.folder import on_rank_zero


def export(control: object, state: object, final: Mesh, target: object, level: float, field: object) -> None:
    if not isinstance(target, str | PathLike):
        raise ProblemError(f'export: path is a {type(target).__name__}. Give a file\'s name, such as "part.msh".')
    if not isinstance(level, Real) or not isfinite(level):
        raise ProblemError(f"export: level is {level!r}. Give a finite number.")
    density, path = density_of(control, state, final, field, level), Path(target)
    mesh = final if density is None else extract_unique_domain(density)
    _check(mesh, path)
    cell_labels, facet_labels = (regions_of(mesh, name).labels for name in (CELLS, FACETS))
    # A control beside a Shape lives on the mesh at rest.
    with moved_like(mesh, final):
        found = (gathered(mesh), None) if density is None else with_values(mesh, density)

    def write() -> None:
        assert found is not None and found[0] is not None
        arrays = found[0] if found[1] is None else _above(found[0], found[1], level, path)
        _write(Solid(arrays, cell_labels, facet_labels, has_interfaces=density is None), path)

    on_rank_zero(mesh.comm, write)


def _check(mesh: Mesh, path: Path) -> None:
    size = mesh.topological_dimension
    if size not in WRITERS or size != mesh.geometric_dimension:
        raise ProblemError(
            "export: the mesh is a line or a surface in space, which bounds no part. Use the ParaView files."
        )
    if (mesh.extruded and mesh.extruded_periodic) or mesh.coordinates.ufl_element().sobolev_space != ufl.H1:
        raise ProblemError(
            "export: the mesh is periodic. Interpolate the density onto a plain mesh, and give that as field=."
        )
    if path.suffix.lower() not in WRITERS[size]:
        raise ProblemError(f"export: {path} has no suffix for a part in {size}D. Use {' or '.join(WRITERS[size])}.")


def _above(mesh: MeshArrays, values: Array, level: float, path: Path) -> MeshArrays:
    if not np.isfinite(values).all():
        raise ProblemError("export: the field is not finite everywhere. Give one that is.")
    solid, is_well_shaped = solid_of(mesh, values - level)
    if not len(solid.cells):
        raise ProblemError(
            f"export: no part is left at level={level:g}, since the field lies between {values.min():.3g} and "
            f"{values.max():.3g}. Lower the level, or name another field with field=."
        )
    if not is_well_shaped and path.suffix.lower() == ".msh":
        raise ProblemError("export: Mmg cannot mesh the part. Change the level a little, or export the outline.")
    return solid


def _write(solid: Solid, path: Path) -> None:
    staged = path.with_name(f".{uuid4().hex}{path.suffix}")
    try:
        make_folder(path.parent)
        try:
            WRITERS[solid.mesh.dimension][path.suffix.lower()](solid, staged)
            publish(staged, path)
        finally:
            staged.unlink(missing_ok=True)
    except OSError as error:
        raise ProblemError(f"export: {path} cannot be written ({error.strerror}). Choose another place.") from None
