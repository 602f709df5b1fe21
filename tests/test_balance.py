"""A singular equation whose data do not balance has no solution, however little is missing."""

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt
from tape_scripts import number

import pde_tr as tr

KRYLOV = {"snes_type": "ksponly", "ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "none", "ksp_gmres_restart": 400}


def graded(cells):
    """No symmetry makes an error of interpolation cancel here."""
    mesh = UnitSquareMesh(cells, cells)
    x, y = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:] = np.column_stack([x + 0.3 * x * (1 - x), y + 0.4 * x * y * (1 - y)])
    return mesh


def insulated(source, unit=1.0):
    """`source` gets the space, the position and the test function."""
    V = FunctionSpace(graded(16), "CG", 1)
    u, v, k, x = Function(V), TestFunction(V), number(V.mesh()), SpatialCoordinate(V.mesh())
    return {
        "state": u,
        "control": k,
        "residual": Constant(unit) * (exp(k) * inner(grad(u), grad(v)) * dx - source(V, x, v)),
        "objective": ((u.dx(0) + 0.1) ** 2 + 1e-3 * k**2) * dx,
        "solver_options": {"nullspace": VectorSpaceBasis(constant=True, comm=V.comm)},
    }


def channel(outflow, as_function=False, in_time=False):
    mesh = graded(4)
    V, (_, y) = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    W = V * FunctionSpace(mesh, "CG", 1)
    state, k, (v, r) = Function(W), number(mesh), TestFunctions(W)
    u, p = split(state)
    profiles = [as_vector([pi / 2 * sin(pi * y), 0]), as_vector([Constant(outflow) * 6 * y * (1 - y), 0])]
    profiles = [Function(V).interpolate(each) for each in profiles] if as_function else profiles
    residual = (exp(k) * inner(grad(u), grad(v)) - p * div(v) - div(u) * r) * dx
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    return {
        "state": state,
        "control": k,
        "residual": residual + inner(Dt(u), v) * dx if in_time else residual,
        "bcs": [DirichletBC(W.sub(0), *each) for each in [((0, 0), (3, 4)), (profiles[0], 1), (profiles[1], 2)]],
        "objective": ((p.dx(0) + 5) ** 2 + 1e-3 * k**2) * dx,
        "solver_options": {"nullspace": MixedVectorSpaceBasis(W, [W.sub(0), constants])},
        "time": tr.Time(Constant(0), end=1, steps=2, initial=Function(W), scheme="implicit-euler") if in_time else None,
    }


def interpolated(V, expression):
    return Function(V).interpolate(expression)


# Each balances in the continuum if `excess` is 0.
CASES = {
    "fluxes": lambda excess: insulated(lambda V, x, v: v * ds(1) - Constant(1 + excess) * v * ds(2)),
    "tiny units": lambda excess: insulated(lambda V, x, v: v * ds(1) - Constant(1 + excess) * v * ds(2), 1e-14),
    "coarse quadrature": lambda excess: insulated(
        lambda V, x, v: (cos(pi * x[0]) + Constant(excess)) * v * dx(degree=1)
    ),
    "interpolated source": lambda excess: insulated(
        lambda V, x, v: interpolated(V, cos(pi * x[0]) + Constant(excess)) * v * dx
    ),
    "boundary values": lambda excess: channel(1 + excess),
    "boundary Functions": lambda excess: channel(1 + excess, as_function=True),
    "in time": lambda excess: channel(1 + excess, in_time=True),
}
SMALLEST = {"fluxes": 1e-5, "tiny units": 1e-5, "coarse quadrature": 0.005, "interpolated source": 0.005}


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", CASES)
def test_only_the_error_of_discretisation_may_be_out_of_balance(name):
    assert solve_quietly(tr.Problem(**CASES[name](0.0))).converged
    result = solve_quietly(tr.Problem(**CASES[name](SMALLEST.get(name, 0.01))))
    assert result.status == "infeasible"
    assert "has no solution" in result.message


@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["fluxes", "interpolated source", "boundary values"])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_a_tape_is_held_to_the_same_balance(tape, name, is_balanced):
    with pyadjoint.stop_annotating():
        stated = CASES[name](0.0 if is_balanced else SMALLEST.get(name, 0.01))
    basis, control = stated["solver_options"]["nullspace"], pyadjoint.Control(stated["control"])
    solve(
        stated["residual"] == 0,
        stated["state"],
        stated.get("bcs"),
        nullspace=basis,
        transpose_nullspace=basis,
        solver_parameters=KRYLOV,
    )
    result = solve_quietly(pyadjoint.ReducedFunctional(assemble(stated["objective"]), control))
    assert result.status == ("converged" if is_balanced else "infeasible")
