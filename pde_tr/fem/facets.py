"""Measures over facets. An extruded mesh has several kinds, and its ends have names instead of labels."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import firedrake as fd
import ufl

from pde_tr.problem.displacement import ENDS, Marker
from pde_tr.problem.types import Mesh


def outer_facets(mesh: Mesh, markers: Sequence[Marker] | None = None) -> ufl.Measure:
    """By default all of them."""
    labels = "everywhere" if markers is None else tuple(each for each in markers if each not in ENDS)
    if not mesh.extruded:
        return fd.ds(labels, domain=mesh)
    ends = [
        each(mesh) for name, each in zip(ENDS, (fd.ds_b, fd.ds_t), strict=True) if markers is None or name in markers
    ]
    return reduce(add, [fd.ds_v(labels, domain=mesh), *ends] if labels else ends)


def inner_facets(mesh: Mesh, labels: Sequence[Marker] | None = None) -> ufl.Measure:
    if labels is not None:
        return (fd.dS_v if mesh.extruded else fd.dS)(tuple(labels), domain=mesh)
    return fd.dS_v(mesh) + fd.dS_h(mesh) if mesh.extruded else fd.dS(mesh)
