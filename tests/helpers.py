"""Problems and checks that several test files share. They reuse forms, so that few kernels have to be compiled."""

import subprocess
from functools import cache, partial
from importlib import import_module

import numpy as np
import pyadjoint
from firedrake import *

import pde_tr as tr
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from workflows.measurements.timing import outside_mpi

solve_quietly = partial(tr.minimize, verbose=False)


def example(name, **keywords):
    return partial(import_module(f"pde_tr.examples.{name}").problem, **keywords)


@cache
def squares(levels):
    return MeshHierarchy(UnitSquareMesh(2, 2, quadrilateral=True), levels)


@cache
def triangles(levels):
    return MeshHierarchy(UnitSquareMesh(2, 2), levels)


def poisson(mesh, *, alpha=1e-4, scale=1.0, target=None, objective=None, keywords=None, **control):
    """Distributed control of -Δu + u³ = q. `control` goes to tr.Control, `keywords` to tr.Problem."""
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    x = SpatialCoordinate(mesh)
    target = sin(2 * pi * x[0]) * x[1] if target is None else target
    tracking = Constant(scale) / 2 * ((u - target) ** 2 + Constant(alpha) * q**2) * dx(mesh, degree=4)
    return tr.Problem(
        state=u,
        control=tr.Control(
            q, **{key: value(x) if key != "norm" and is_rule(value) else value for key, value in control.items()}
        ),
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=tracking if objective is None else objective(u, q),
        **(keywords or {}),
    )


def experiment_of(problem, **accuracy):
    """A single problem's equation and the terms that read its state."""
    return objective_of(problem, Context(**accuracy)).experiments[0]


def is_rule(value):
    return getattr(value, "__name__", "") == "<lambda>"


def values(functions):
    """This rank's entries of one function or several."""
    functions = functions if isinstance(functions, list) else [functions]
    return np.concatenate([part.dat.data_ro.reshape(-1) for each in functions for part in each.subfunctions])


def random_like(functional, seed, size=1.0):
    generator, result = np.random.default_rng(seed), []
    for control in functional.controls:
        result.append(Function(control.control.function_space()))
        for part in result[-1].subfunctions:
            is_number = part.ufl_element().family() == "Real"
            part.dat.data_wo[...] = size * (0.7 if is_number else generator.uniform(0.2, 1, part.dat.data_ro.shape))
    return functional.controls.delist(result)


def assert_taylor_orders(functional, size=1.0):
    with pyadjoint.stop_annotating():
        rates = pyadjoint.taylor_to_dict(functional, random_like(functional, 0, size), random_like(functional, 1, size))
    assert min(rates["R1"]["Rate"]) > 1.9
    assert min(rates["R2"]["Rate"]) > 2.85 or max(rates["R2"]["Residual"]) < 1e-7 * max(rates["R1"]["Residual"])


def independent_criticality(problem, control, lower=-np.inf, upper=np.inf):
    """The L2 criticality by plain Firedrake, for a problem with one field control and one form as its objective."""
    u, q = problem.state, getattr(problem.control, "function", problem.control)
    q.assign(control)
    solve(problem.residual == 0, u, problem.bcs, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 1e-12})
    z = Function(u.function_space())
    solve(adjoint(derivative(problem.residual, u)) == -derivative(problem.objective, u), z, homogenize(problem.bcs))
    slope = assemble(derivative(problem.objective + action(problem.residual, z), q))
    entries, point = slope.dat.data, q.dat.data_ro
    entries[((point <= lower) & (entries > 0)) | ((point >= upper) & (entries < 0))] = 0
    return norm(slope.riesz_representation("L2"))


def command(*words, cwd=None, timeout=900, **environment):
    """Run a program as a user would, outside this process's MPI session."""
    return subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=outside_mpi() | {"OMPI_MCA_mpi_yield_when_idle": "1"} | environment,  # another test may want the core
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
