"""What is derived once for each structure, held to deriving it anew. test_ranks.py repeats it on two ranks."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from firedrake import *
from ufl.algorithms import expand_derivatives

from pde_tr.backend.interface import Field, once_for_each_structure, scalar_assembler, vector_assembler
from pde_tr.fem.forms import differentiate, prepare

pytestmark = [pytest.mark.two_ranks, pytest.mark.fast_backend]


def counted(derive):
    calls = []

    @once_for_each_structure
    def recalled(*operands):
        calls.append(None)
        return derive(*operands)

    return recalled, calls


def second_derivative(form, function, direction):
    return expand_derivatives(derivative(derivative(form, function, direction), function, direction))


def rich(mesh):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1)
    w, change, x, n = Function(W), Function(W), SpatialCoordinate(mesh), FacetNormal(mesh)
    (u, p), scale, wind = split(w), Constant(2.0), Constant([1.0, 3.0])
    strain = variable(Identity(2) + grad(u))
    form = inner(diff(det(strain) ** 2, strain), sym(grad(u))) * exp(scale * p) * dx(degree=3)
    form += conditional(x[0] > 0.5, p**3, 0) * dot(u, wind) * dot(u, n) * ds((1, 2))
    return form + jump(p) ** 2 * avg(bessel_J(1, p)) / avg(CellDiameter(mesh)) * dS, w, change


def test_another_mesh_gets_the_form_that_deriving_would_give():
    derive, calls = counted(second_derivative)
    for cells in (2, 3, 4):
        operands = rich(UnitSquareMesh(cells, 2))
        ours, oracle = derive(*operands), second_derivative(*operands)
        assert ours.signature() == oracle.signature()
        assert ours.ufl_domains() == oracle.ufl_domains()
        assert ours.geometric_quantities() == oracle.geometric_quantities()
        assert all(a is b for a, b in zip(ours.coefficients(), oracle.coefficients(), strict=True))
        assert ufl.algorithms.extract_type(ours, Constant) == ufl.algorithms.extract_type(oracle, Constant)
    assert len(calls) == 1


def variant(
    literal=2.5, power=2, degree=2, label=1, family="CG", quadrilateral=False, swaps="", shape=(), repeats=False, axis=0
):
    mesh = UnitSquareMesh(3, 2, quadrilateral=quadrilateral)
    V = FunctionSpace(mesh, family, 1)
    u, q = [Function(V), Function(V)][:: -1 if "functions" in swaps else 1]
    a, b = [Constant(1.0), Constant(np.ones(shape))][:: -1 if "constants" in swaps else 1]
    a.assign(3.0)
    for seed, each in enumerate(map(Field, (u, q))):
        each.write(np.random.default_rng(seed).random(each.size))
    form = (literal * a + inner(b, b) * q) * u**power * dx(degree=degree)
    return form + (u if repeats else q) * u.dx(axis) ** 2 * ds(label, degree=2), u


VARIANTS = [
    {"literal": 2.5 + 1e-9},
    {"power": 3},
    {"degree": 1},
    {"label": 2},
    {"family": "DG"},
    {"quadrilateral": True},
    {"swaps": "functions"},
    {"swaps": "constants"},
    {"shape": (2,)},
    {"repeats": True},
    {"axis": 1},
]


def test_forms_that_differ_share_nothing():
    derive, calls = counted(lambda form, u: expand_derivatives(derivative(form, u, u)))
    for changes in [{}, *VARIANTS] * 2:
        form, u = variant(**changes)
        ours, oracle = derive(form, u), expand_derivatives(derivative(form, u, u))
        assert scalar_assembler(ours)() == pytest.approx(assemble(oracle), rel=1e-13)
        assert ours.signature() == oracle.signature()
    assert len(calls) == 1 + len(VARIANTS)


def test_the_quadrature_follows_the_mesh_and_the_parameters(monkeypatch):
    def degree(bend, **options):
        mesh = UnitSquareMesh(3, 2, quadrilateral=True)
        mesh.coordinates.dat.data[:, 0] *= 1 + bend * mesh.coordinates.dat.data_ro[:, 1]
        (integral,) = prepare(Function(FunctionSpace(mesh, "CG", 1)) ** 2 * dx, {}, **options).integrals()
        return integral.metadata()["quadrature_degree"]

    assert degree(0) < degree(0.5) == degree(0, moves=True)
    assert degree(0, parameters={"quadrature_degree": 9}) == 9
    monkeypatch.setitem(parameters["form_compiler"], "quadrature_degree", 8)
    assert degree(0) == 8


def test_a_derivative_keeps_the_summation_indices_of_its_form():
    """The tables of data find their expressions in it by equality."""
    for cells in (2, 3):
        mesh = UnitSquareMesh(cells, 2)
        u, x = Function(FunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
        form = prepare(sin(dot(x, x)) * u**2 * dx, {})
        slope = differentiate(form, [(u, TestFunction(u.function_space()))])
        assert ufl.algorithms.extract_type(slope, ufl.classes.Sin) == ufl.algorithms.extract_type(form, ufl.classes.Sin)


def test_what_has_hidden_state_is_derived_each_time():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    u = Function(V)
    same, calls = counted(lambda value: value)
    hidden = [interpolate(u**2, V) * dx, u * dx(subdomain_data=V.mesh().cell_set), u * Function(V, count=u.count()), V]
    assert all(same(each) is each for each in hidden * 2)
    assert len(calls) == 2 * len(hidden)
    with_new_data, _ = counted(lambda value: value * Constant(1.0))
    assert with_new_data(u) != with_new_data(u)


def test_ranks_with_other_histories_assemble_together():
    for comm in [COMM_SELF] * (COMM_WORLD.rank == 0) + [COMM_WORLD]:
        u = Function(FunctionSpace(UnitSquareMesh(3, 2, comm=comm), "CG", 1)).assign(1.0)
        slope = differentiate(prepare(1.25 * u**2 * dx, {}), [(u, TestFunction(u.function_space()))])
        assert comm.allreduce(vector_assembler(slope)().sum()) == pytest.approx(2.5)


def test_no_mesh_or_data_is_kept():
    derive, calls = counted(second_derivative)
    operands = rich(UnitSquareMesh(2, 2))
    derive(*operands)
    kept = [weakref.ref(each) for each in (*operands[1:], operands[0].ufl_domain())]
    del operands
    gc.collect()
    assert [each() for each in kept] == [None] * 3
    derive(*rich(UnitSquareMesh(2, 2)))
    assert len(calls) == 1
