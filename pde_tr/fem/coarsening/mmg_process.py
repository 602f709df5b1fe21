"""Runs Mmg on pickled arrays. It is a process of its own, since Mmg may crash on a mesh that Firedrake accepts."""

import os
import pickle
import sys
from typing import Any

import mmgpy
import numpy as np


def remesh(given: dict[str, Any]) -> list[Any]:
    points, cells, facets = given["points"], given["cells"], given["facets"]
    is_solid = cells[0].shape[1] == 4
    mesh = mmgpy.MmgMesh3D() if is_solid else mmgpy.MmgMesh2D() if points[0].shape[1] == 2 else mmgpy.MmgMeshS()
    cell, facet = ("tetrahedra", "triangles") if is_solid else ("triangles", "edges")
    ridges, corners = given["creases"]
    mesh.set_mesh_size(vertices=len(points[0]), **{"edges": len(ridges), cell: len(cells[0]), facet: len(facets[0])})
    mesh.set_vertices(*points)
    getattr(mesh, f"set_{cell}")(*cells)
    if len(facets[0]):
        getattr(mesh, f"set_{facet}")(*facets)
    getattr(mesh, f"set_required_{facet}")(given["required_facets"])
    mesh.set_required_vertices(given["required_points"])
    if isinstance(mesh, mmgpy.MmgMesh3D) and len(ridges):
        mesh.set_edges(ridges)
        mesh.set_ridge_edges(np.arange(len(ridges), dtype=np.int32))
    if len(corners):
        mesh.set_corners(corners)
    mesh["metric"] = given["widths"][:, None]
    mesh.remesh(verbose=-1, **given["options"])
    return [getattr(mesh, f"get_{each}_with_refs")() for each in ("vertices", cell, facet)]


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # Mmg prints, however quiet it is told to be
        pickle.dump(remesh(pickle.load(sys.stdin.buffer)), answer)
