"""Factorisations that do not pivot, against dense least squares."""

import numpy as np
import pytest
from firedrake import *
from firedrake.petsc import PETSc

from pde_tr import SolveError
from pde_tr.fem.matrices import FormMatrix
from pde_tr.solvers import direct
from pde_tr.solvers.direct import Reordered, direct_solvers
from pde_tr.solvers.linear import Accuracy, LinearSolver, orthonormal


def flow(mesh, size, pressure=("CG", 1)):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, *pressure)
    (y, p), (v, s) = TrialFunctions(W), TestFunctions(W)
    wind = grad(y) * SpatialCoordinate(mesh)
    return (size * inner(grad(y), grad(v)) + inner(y + wind, v) - p * div(v) - div(y) * s) * dx


def darcy(mesh, size):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    (y, p), (v, s) = TrialFunctions(W), TestFunctions(W)
    return (size * inner(y, v) + p * div(v) + div(y) * s) * dx


def floating(mesh, size):
    V = VectorFunctionSpace(mesh, "CG", 1)
    return size * inner(sym(grad(TrialFunction(V))), sym(grad(TestFunction(V)))) * dx


def dense(matrix):
    return matrix.petsc.convert("dense", PETSc.Mat()).getDenseArray().copy()


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(
    ("form", "is_closed", "nullity"),
    [
        (flow, False, 0),
        (flow, True, 1),
        (lambda *given: flow(*given, pressure=("DG", 0)), True, 1),
        (darcy, False, 0),
        (floating, False, 3),
    ],
)
def test_saddle_points_and_singular_matrices_need_no_pivots(form, is_closed, nullity, transpose):
    size = Constant(1.0)
    form = form(UnitSquareMesh(3, 3), size)
    matrix = FormMatrix(form)

    def assembled():
        matrix.assemble()
        if is_closed:
            nodes = DirichletBC(form.arguments()[0].function_space().sub(0), 0, "on_boundary").nodes
            matrix.eliminate(np.concatenate([2 * nodes, 2 * nodes + 1]))
        return dense(matrix).T if transpose else dense(matrix)

    nullspace = list(np.linalg.svd(assembled())[2][::-1][:nullity])
    solver = LinearSolver(matrix.comm, lambda: direct_solvers(matrix, nullspace), pytest.fail)
    for value in (1.0, 0.1):
        size.assign(value)
        entries = assembled()
        rhs = entries @ np.random.default_rng(0).random(len(entries))
        solver.update()
        solution = solver.solve(rhs, Accuracy(1e-12), transpose)
        assert isinstance(solver.backend, Reordered)
        solution -= sum(vector * (vector @ solution) for vector in nullspace)
        assert solution == pytest.approx(np.linalg.lstsq(entries, rhs, rcond=1e-12)[0], abs=1e-9)


def test_a_nullspace_that_is_none_does_not_spoil_the_solution():
    matrix = FormMatrix(darcy(UnitSquareMesh(3, 3), Constant(1.0))).assemble()
    entries = dense(matrix)
    claimed = orthonormal(matrix.comm, [np.ones(len(entries))])
    rhs = np.random.default_rng(0).random(len(entries))
    solver = LinearSolver(matrix.comm, lambda: direct_solvers(matrix, claimed), pytest.fail)
    assert solver.solve(rhs, Accuracy(1e-12)) == pytest.approx(np.linalg.solve(entries, rhs))


def with_delayed_pivots():
    """Its diagonal is tiny, so that MUMPS puts off most pivots, and fills in more than it has forecast."""
    V = FunctionSpace(UnitSquareMesh(40, 40), "CG", 1)
    matrix = FormMatrix(TrialFunction(V) * TestFunction(V) * dx).assemble()
    indptr, indices, values = matrix.petsc.getValuesCSR()
    generator = np.random.default_rng(matrix.comm.rank)
    matrix.petsc.setValuesCSR(
        indptr, indices, generator.normal(size=values.size) * 10 ** generator.uniform(-6, 0, values.size)
    )
    matrix.petsc.assemble()
    return matrix


@pytest.mark.two_ranks
def test_mumps_gets_the_room_that_its_pivots_need(monkeypatch):
    monkeypatch.setattr(direct, "FIRST_ROOM", 1)
    monkeypatch.setattr(direct, "NULL_PIVOT", 0.0)
    solver = direct.Direct(matrix := with_delayed_pivots(), "mumps")
    solver.factors.getFactorMatrix().setMumpsCntl(1, 1.0)  # partial pivoting, which delays the most
    solver.update(slightly=False)
    rhs = matrix.multiply(np.ones(matrix.right.getLocalSize()))
    assert solver.room > 1
    assert matrix.multiply(solver.solve(rhs, Accuracy(1e-12), False)) == pytest.approx(rhs, abs=1e-9)


@pytest.mark.two_ranks
def test_mumps_without_memory_is_not_called_singular():
    V = FunctionSpace(UnitSquareMesh(150, 150), "CG", 1)
    matrix = FormMatrix(TrialFunction(V) * TestFunction(V) * dx).assemble()

    def limited():
        solver = direct.Direct(matrix, "mumps")
        solver.factors.getFactorMatrix().setMumpsIcntl(23, 1)  # megabytes
        yield solver

    with pytest.raises(SolveError, match="ran out of memory"):
        LinearSolver(matrix.comm, limited, pytest.fail).solve(np.ones(V.dof_dset.size), Accuracy(1e-12))
