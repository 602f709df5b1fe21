"""The fast back end, held to the reference one. test_ranks.py repeats it on two ranks."""

import inspect
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import *

from pde_tr.backend import interface
from pde_tr.backend.numbers import Border, argument_for, substituted_form
from pde_tr.backend.selection import FAST_MODULES
from pde_tr.errors import ProblemError
from pde_tr.fem.forms import prepare
from pde_tr.fem.matrices import Matrix

pytestmark = pytest.mark.two_ranks


def backend(name, modules):
    modules = [import_module(f"pde_tr.backend.{name}.{each}") for each in modules]
    return SimpleNamespace(**{key: value for each in modules for key, value in vars(each).items()})


fast, reference = (
    backend("fast", FAST_MODULES),
    backend("reference", ["assembly", "derivations", "layout", "sampling", "storage"]),
)


def shuffle(*functions, seed=0):
    for function in functions:
        field = reference.Field(function)
        field.write(np.random.default_rng([seed, function.count(), field.comm.rank]).uniform(0.5, 1, field.size))


def assert_same(ours, oracle):
    assert np.shape(ours) == np.shape(oracle)
    assert max(COMM_WORLD.allgather(np.abs(oracle).max(initial=0))) > 0
    assert np.allclose(ours, oracle, rtol=1e-11, atol=1e-12)


def assert_agree(name, *arguments, inputs):
    """Also after the inputs have changed."""
    ours, oracle = (getattr(each, name)(*arguments) for each in (fast, reference))
    for seed in range(2):
        shuffle(*inputs, seed=seed)
        assert_same(ours(), oracle())


def with_a_number(mesh):
    return VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "R", 0)


@pytest.mark.parametrize("name", interface.__all__)
def test_both_have_the_whole_interface(name):
    def signatures(value):
        methods = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else [(name, value)]
        public = [(key, each) for key, each in methods if key.endswith("__") or not key.startswith("_")]
        return {key: list(inspect.signature(each).parameters) for key, each in public}

    assert getattr(fast, name) is not getattr(reference, name)
    assert signatures(getattr(fast, name)) == signatures(getattr(reference, name))


@pytest.mark.parametrize("kind", [fast.Field, reference.Field], ids=["fast", "reference"])
def test_a_field_is_petscs_vector_and_writing_renews_halos_and_numbers(kind):
    w = Function(with_a_number(UnitSquareMesh(4, 3)))
    field, halos = kind(w), [part.dat.data_ro_with_halos.copy() for part in w.subfunctions]
    values, before = np.random.default_rng(COMM_WORLD.rank).uniform(1, 2, field.size), w.dat.dat_version
    field.write(values)
    assert w.dat.dat_version > before
    assert not any(each.any() for each in halos)
    assert all(part.dat.data_ro_with_halos.all() for part in w.subfunctions)
    with w.dat.vec_ro as vector:
        for read in (vector.array_r, field.read(), np.concatenate(field.views)):
            assert np.array_equal(read, values)


@pytest.mark.parametrize("extruded", [False, True])
def test_layouts_agree(extruded):
    mesh = ExtrudedMesh(UnitIntervalMesh(4), 3) if extruded else UnitSquareMesh(4, 3)
    assert fast.owned_cells(mesh) == reference.owned_cells(mesh)
    W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "CG", 2)
    for space in (*W, TensorFunctionSpace(mesh, "DG", 0)):
        for name in ("owned_nodes", "local_nodes", "global_nodes"):
            assert np.array_equal(getattr(fast, name)(space), getattr(reference, name)(space))
    w = Function(W)
    for each in (fast, reference):
        assert [each.is_component(part) for part in (w, w.sub(1), w.sub(1).sub(0))] == [False, False, True]


def test_numbers_and_vectors_agree_with_a_number_among_the_fields():
    w = Function(with_a_number(UnitSquareMesh(4, 3)))
    u, p, r = split(w)
    energy = (inner(grad(u), grad(u)) + p * r * div(u)) * dx + jump(p) ** 2 * dS + r**2 * p * ds(2)
    assert_agree("scalar_assembler", prepare(energy, {}), inputs=[w])
    assert_agree("vector_assembler", slope := prepare(derivative(energy, w), {}), inputs=[w])
    assert_same(reference.vector_assembler(slope)(), reference.Field(assemble(slope)).read())


@pytest.mark.long
def test_columns_agree_for_a_vector_of_numbers():
    mesh = UnitSquareMesh(4, 3)
    W = FunctionSpace(mesh, "CG", 1) * VectorFunctionSpace(mesh, "R", 0, dim=3)
    w, (u, U), (v, V) = Function(W), TrialFunctions(W), TestFunctions(W)
    contacts = sum((1 + w[k + 1] * w[0]) * (u - U[k]) * (v - V[k]) * ds(k + 1) for k in range(3))
    form, border = prepare(contacts + U[0] * V[2] * avg(w[0]) * dS, {}), Border(W)
    columns = substituted_form(form, {form.arguments()[1]: border.in_numbers()})
    ours, oracle = fast.BorderedVector(columns, W), reference.BorderedVector(columns, W)
    shuffle(w)
    for marker in border.markers:
        assert_same(ours.column(marker), column := oracle.column(marker))
        assert not column[~(ours.reach(marker) & oracle.reach(marker))].any()


def mixed_form():
    mesh = UnitSquareMesh(4, 3)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1)
    (u, p), (v, q), c = TrialFunctions(W), TestFunctions(W), Function(FunctionSpace(mesh, "CG", 1))
    return (c * inner(grad(u), grad(v)) + p * div(v)) * dx + u[0] * q * ds(1) + inner(jump(grad(u)), jump(grad(v))) * dS


def extruded_form():
    V = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(4), 3), "CG", 1)
    return Function(V) * TrialFunction(V).dx(0) * TestFunction(V) * dx


@pytest.mark.parametrize("make", [mixed_form, extruded_form])
def test_matrices_agree(make):
    form, patterns = prepare(make(), {}), {}
    oracle = reference.MatrixAssembler(form, {})
    for seed in range(2):  # the second takes the pattern of the first
        ours = fast.MatrixAssembler(form, patterns)
        shuffle(*form.coefficients(), seed=seed)
        ours(), ours(), oracle()
        probe = np.random.default_rng(0).random(ours.petsc.getLocalSize()[1])
        assert_same(Matrix(ours.petsc).multiply(probe), Matrix(oracle.petsc).multiply(probe))
        assert set(ours.blocks) == set(oracle.blocks)


def test_interpolations_and_their_transposes_agree():
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    source, weights = Function(V), Cofunction(V.dual())
    assert_agree("interpolator", source**2, V, inputs=[source])
    assert_agree("interpolator", source * TestFunction(V), weights, inputs=[source, weights])


@pytest.mark.long
@pytest.mark.parametrize("measure", [dx(degree=4), ds(1, degree=4)], ids=["cells", "facets"])
def test_gathered_values_give_the_assembled_derivatives(measure):
    mesh = UnitSquareMesh(3, 2)
    w = Function(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 2))
    numbers, direction = Function(VectorFunctionSpace(mesh, "R", 0, dim=2)), Function(w.function_space())
    u, p = split(w)
    weight = sum(Constant(k + 1.0) * SpatialCoordinate(mesh)[1] ** k for k in range(5))  # their order matters
    energy = exp(dot(u, numbers)) * p.dx(0) ** 2 * weight * measure
    by_numbers = derivative(energy, numbers, argument_for(numbers.function_space(), 0))
    forms = [prepare(each, {}) for each in (energy, derivative(energy, w), by_numbers)]
    shuffle(direction)
    for each in (fast, reference):
        loops = [each.LocalLoops(form) for form in forms]
        entities, rows, expected = loops[0].entities(), [], []
        gather = loops[0].gatherer(entities)
        for seed in range(2):
            shuffle(w, numbers, seed=seed)
            rows.append(gather())
            slopes = [reference.vector_assembler(form)() for form in forms[1:]]
            along = COMM_WORLD.allreduce(slopes[0] @ reference.Field(direction).read())
            expected.append([assemble(energy), along, *COMM_WORLD.bcast(slopes[1])])
        tables = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        value, by_fields, by_numbers = (loop.run(tables, len(entities)) for loop in loops)
        local = gather.like(each.Field(w), each.Field(direction))
        along = sum(by_fields[field] @ local[field] for field in local)
        assert_same(COMM_WORLD.allreduce(np.column_stack([value[0], along, by_numbers[0]])), expected)
        assert [gather.width(key) for key in each.storage_keys(each.Field(w))] == [6, 6]


@pytest.mark.parametrize("each", [fast, reference], ids=["fast", "reference"])
def test_assembling_tapes_nothing(each, tape):
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    source = Function(V)
    each.scalar_assembler(source * dx)(), each.interpolator(source**2, V)()
    assert not tape.get_blocks()


@pytest.mark.parametrize("each", [fast, reference], ids=["fast", "reference"])
def test_a_form_that_cannot_be_compiled_is_refused_at_once(each):
    V = FunctionSpace(UnitIntervalMesh(3, comm=COMM_SELF), "DG", 1)
    with pytest.raises(ProblemError, match="a form cannot be compiled"):
        each.scalar_assembler(Function(V) * dS)
