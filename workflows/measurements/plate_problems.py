"""Problems on the labelled plates and slabs of `geometries.py`, as bare `Problem`s with their data in `Function`s."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake import Constant, div, ds, ds_v, dx, grad, inner, sym

import pde_tr as tr
from pde_tr.problem.types import Mesh

from .geometries import FREE, LEFT, MATRIX, RIGHT


def _material(mesh: Mesh, contrast: float) -> fd.Function:
    """1 in the matrix, and `contrast` elsewhere."""
    cells = fd.FunctionSpace(mesh, "DG", 0)
    inside, whole = (fd.assemble(fd.TestFunction(cells) * each).dat.data_ro for each in (dx(MATRIX), dx))
    (found := fd.Function(cells)).dat.data_wo[:] = np.where(inside > whole / 2, 1.0, contrast)
    return found


def heating(mesh: Mesh, contrast: float = 5.0) -> tr.Problem:
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, q, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    flow = _material(mesh, contrast) * (1 + u**2) * inner(grad(u), grad(v))
    return tr.Problem(
        state=u,
        control=tr.Control(q, lower=0, upper=20),
        residual=(flow - q * v) * dx + u**3 * v * (ds_v if mesh.extruded else ds)(FREE),
        bcs=fd.DirichletBC(space, 0, LEFT),
        objective=((u - 1) ** 2 + 1e-3 * q**2) / 2 * dx,
    )


def sensing(mesh: Mesh, contrast: float = 5.0, sensors: int = 100) -> tr.Problem:
    """A conductivity from the potential at sensors, which lie near the plate's long edges and between its features."""
    space, random, size = fd.FunctionSpace(mesh, "CG", 1), np.random.default_rng(3), mesh.geometric_dimension
    u, m, v, x = fd.Function(space), fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    residual = (_material(mesh, contrast) * fd.exp(m) * inner(grad(u), grad(v)) - 5 * v) * dx
    bcs = [fd.DirichletBC(space, 0, LEFT), fd.DirichletBC(space, 1, RIGHT)]
    points = random.uniform((0.02, 0.02, 0.01), (1.98, 0.98, 0.1), (20 * sensors, 3))[:, :size]
    points = points[(np.abs(points[:, 0] % 0.5 - 0.25) > 0.17) | (np.abs(points[:, 1] - 0.5) > 0.4)][:sensors]
    m.interpolate(fd.cos(4 * x[0]) * fd.sin(3 * x[1]))
    fd.solve(residual == 0, u, bcs)
    data = fd.PointEvaluator(mesh, points).evaluate(u) + 0.01 * random.normal(size=sensors)
    objective = [
        tr.Observation(u.assign(0), data, points=points, weight=1e4),
        tr.Prior(m.assign(0), sigma=1, length=0.6),
    ]
    return tr.Problem(state=u, control=m, residual=residual, bcs=bcs, objective=objective)


def bending(mesh: Mesh, contrast: float = 5.0) -> tr.Problem:
    """A pattern of thermal strain bends a part that is clamped at one end into a given shape."""
    space, size = fd.VectorFunctionSpace(mesh, "CG", 1), mesh.geometric_dimension
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    heat = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    stress = _material(mesh, contrast) * (2 * sym(grad(u)) + (1.5 * div(u) - heat) * fd.Identity(size))
    misfit = u - fd.as_vector([Constant(0.05) * x[0], Constant(0.1) * x[0] ** 2, 0][:size])
    return tr.Problem(
        state=u,
        control=tr.Control(heat, lower=-1.5, upper=1.5),
        residual=inner(stress, grad(v)) * dx,
        bcs=fd.DirichletBC(space, 0, LEFT),
        objective=(inner(misfit, misfit) + 1e-3 * heat**2) / 2 * dx,
    )


def loading(mesh: Mesh, contrast: float = 5.0) -> tr.Problem:
    """A force in the volume gives a part that is clamped at both ends a given shape."""
    space, size = fd.VectorFunctionSpace(mesh, "CG", 1), mesh.geometric_dimension
    u, force, v, x = fd.Function(space), fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    stress = _material(mesh, contrast) * (2 * sym(grad(u)) + 1.5 * div(u) * fd.Identity(size))
    misfit = u - fd.as_vector([0, Constant(0.1) * x[0] * (2 - x[0]), Constant(0.05) * x[0] * (2 - x[0]) * x[1]][:size])
    return tr.Problem(
        state=u,
        control=force,
        residual=(inner(stress, grad(v)) - inner(force, v)) * dx,
        bcs=fd.DirichletBC(space, 0, (LEFT, RIGHT)),
        objective=(inner(misfit, misfit) + 1e-3 * inner(force, force)) / 2 * dx,
    )


PROBLEMS: dict[str, Callable[..., tr.Problem]] = {each.__name__: each for each in (heating, sensing, bending, loading)}
