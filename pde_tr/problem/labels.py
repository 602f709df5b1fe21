"""Whether the mesh has what a form or a boundary condition names. Firedrake takes an integral over nothing for zero."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from numbers import Integral

import firedrake as fd
import ufl

from pde_tr.problem.types import Mesh

# On an extruded mesh, the horizontal facets take the labels of the cells.
BY_CELL_LABEL = ("cell", "exterior_facet_top", "exterior_facet_bottom", "interior_facet_horiz")


def missing_label(mesh: Mesh, marker: int, cells: bool) -> str | None:
    plex, name = mesh.topology_dm, "Cell Sets" if cells else "Face Sets"
    local = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    known = sorted(set().union(*mesh.comm.allgather(local)))
    if marker in known:
        return None
    return f"no {'cell' if cells else 'facet'} of the mesh has the label {marker}. Its labels are {known or 'none'}."


def _numbers(markers: object) -> list[int]:
    listed = markers if isinstance(markers, tuple) else (markers,)
    nested = [number for each in listed if isinstance(each, tuple) for number in _numbers(each)]
    return nested + [int(each) for each in listed if isinstance(each, Integral) and each != fd.UNMARKED]


def integral_mistakes(integrals: Iterable[ufl.Integral]) -> Iterator[str]:
    """Of one form. A label may serve both `ds` and `dS` there, so long as one of them finds it."""
    kinds: dict[tuple[Mesh, int, bool], list[str]] = defaultdict(list)
    for integral in integrals:
        kind = integral.integral_type()
        for marker in _numbers(integral.subdomain_id()):
            kinds[integral.ufl_domain(), marker, kind in BY_CELL_LABEL].append(kind)
    for (mesh, marker, cells), used in kinds.items():
        if mistake := missing_label(mesh, marker, cells):
            yield mistake
        elif not cells and not mesh.comm.allreduce(sum(mesh.measure_set(kind, marker).size for kind in used)):
            where, measure = ("on the boundary", "ds") if "interior" in used[0] else ("inside the domain", "dS")
            yield f"the facets with the label {marker} all lie {where}. Integrate over them with {measure}."


def condition_mistakes(bc: fd.DirichletBC) -> Iterator[str]:
    mesh = bc.function_space().mesh()
    yield from filter(None, (missing_label(mesh, marker, False) for marker in _numbers(tuple(bc.sub_domain))))
