"""Many plain numbers: in a mixed state, as a list of controls, and as one vector."""

from functools import partial

import numpy as np
import pytest
from firedrake import *
from helpers import assert_taylor_orders, solve_quietly, triangles, values
from irksome import Dt

import pde_tr as tr
from pde_tr.backend.interface import Field, scalar_assembler, vector_assembler
from pde_tr.fem.bordered import BorderedMatrix
from pde_tr.fem.context import Context
from pde_tr.fem.forms import prepare
from pde_tr.fem.matrices import Matrix, from_rows
from pde_tr.objective.steady import SteadyExperiment
from pde_tr.results.fields import load_fields, save_fields
from pde_tr.results.sketch import sketch_of
from pde_tr.solvers.direct import direct_solvers
from pde_tr.solvers.elimination import Elimination
from pde_tr.solvers.linear import Accuracy, LinearSolver


def randomised(function, seed=0):
    field = Field(function)
    field.write(np.random.default_rng(seed + field.comm.rank).uniform(0.2, 1, field.size))
    return field


def tangled(mesh, facets):
    """Numbers before, between and after the fields, on cells and on both kinds of facet."""
    R = FunctionSpace(mesh, "R", 0)
    w = Function(MixedFunctionSpace([R, VectorFunctionSpace(mesh, "CG", 1), R, FunctionSpace(mesh, "DG", 0), R]))
    a, u, b, p, c = split(w)
    outer, inner_ = facets
    energy = a * b * inner(grad(u), grad(u)) * dx + (c * jump(p) ** 2 + (a * p)("-") * b) * inner_
    return w, energy + sum(size * each**2 * u[0] * outer(label) for size, each, label in [(2.5, a, 1), (0.5, c, 2)])


@pytest.mark.two_ranks
@pytest.mark.long
@pytest.mark.parametrize("is_extruded", [False, True])
def test_numbers_anywhere_in_a_mixed_space(is_extruded):
    mesh = ExtrudedMesh(UnitIntervalMesh(4), 3) if is_extruded else UnitSquareMesh(4, 3)
    w, energy = tangled(mesh, (ds_v, dS_h) if is_extruded else (ds, dS))
    slope, change = derivative(energy, w), randomised(Function(w.function_space()), 7)
    skew = slope + split(w)[0] * TestFunctions(w.function_space())[3] * dx
    value, vector = scalar_assembler(prepare(energy, {})), vector_assembler(prepare(slope, {}))
    matrix = BorderedMatrix(prepare(derivative(skew, w), {}))
    for seed in range(2):
        randomised(w, seed)
        assert value() == pytest.approx(assemble(energy), rel=1e-12)
        assert np.allclose(vector(), Field(assemble(slope)).read())
        forward, backward = derivative(skew, w, change.function), derivative(action(skew, change.function), w)
        assert np.allclose(matrix.assemble().multiply(change.read()), Field(assemble(forward)).read())
        assert np.allclose(matrix.multiply(change.read(), transpose=True), Field(assemble(backward)).read())


ELECTRODES = 4


def electrodes(mesh, *, has_multiplier=False, in_time=False, **keywords):
    """The complete electrode model, with one electrode on each side. It is grounded, or its mean potential is held."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    W = MixedFunctionSpace([V] + [R] * (ELECTRODES + has_multiplier))
    w, m, currents = Function(W), Function(V), Constant([1.0, -0.5, 0.25, -0.75])
    (u, *potentials), (v, *tests) = split(w), TestFunctions(W)
    residual = exp(m) * inner(grad(u), grad(v)) * dx(degree=2)
    for side in range(ELECTRODES):
        contact = (u - potentials[side]) * (v - tests[side]) / (0.1 + 0.05 * side)
        residual += (contact - currents[side] * tests[side]) * ds(side + 1)
    residual += (potentials[-1] * v + u * tests[-1] if has_multiplier else sum(potentials) * sum(tests)) * dx(degree=2)
    if in_time:
        residual += Dt(u) * v * dx(degree=2)
        keywords["time"] = tr.Time(Constant(0), end=0.3, steps=3, initial=[0] + [None] * (len(W) - 1))
    misfit = as_vector(potentials[:ELECTRODES]) - Constant([0.3, -0.2, 0.1, -0.2])
    objective = [(inner(misfit, misfit) + 1e-2 * m**2) * dx]
    if not in_time:
        objective.append(tr.Observation(as_vector([u, potentials[1] * potentials[2]]), [[0.1, 0]], points=[(0.3, 0.4)]))
    return tr.Problem(state=w, control=m, residual=residual, objective=objective, **keywords)


@pytest.mark.fast_backend
def test_labels_share_their_kernel():
    residual = prepare(electrodes(UnitSquareMesh(2, 2)).residual, {})
    kernels = vector_assembler(residual).kernels
    assert len(kernels.parloops) == 4 and len(kernels.calls) == 2 + 2 * ELECTRODES


@pytest.mark.two_ranks
@pytest.mark.long
@pytest.mark.parametrize("keywords", [{}, {"has_multiplier": True}])
def test_derivatives_through_a_state_with_numbers(keywords):
    assert_taylor_orders(tr.reduced_functional(electrodes(triangles(1)[1], **keywords)))


@pytest.mark.long
@pytest.mark.two_ranks
def test_derivatives_in_time_through_a_state_with_numbers():
    assert_taylor_orders(tr.reduced_functional(electrodes(triangles(1)[1], in_time=True)))


FIRST_CHOICE = {
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "pc_type": "none",
    "ksp_rtol": 1e-13,
    "ksp_gmres_restart": 99,
}


@pytest.mark.long
def test_state_with_numbers_is_firedrakes_by_our_solver_and_by_the_users():
    mesh = triangles(1)[1]
    plain = electrodes(mesh, has_multiplier=True)
    solve(plain.residual == 0, plain.state, solver_parameters=FIRST_CHOICE)
    for parameters in (None, FIRST_CHOICE):
        ours = tr.simulate(electrodes(mesh, has_multiplier=True, solver_parameters=parameters)).state
        assert np.allclose(values(ours), values(plain.state), atol=1e-9)


def test_factors_of_a_singular_block_are_not_trusted_after_one_good_solve():
    size = 7
    laplacian = np.diag(np.r_[1, np.full(size - 2, 2), 1]) - np.eye(size, k=1) - np.eye(size, k=-1)
    dense = np.block(
        [[laplacian / 3 + 1e-16 * np.eye(size), np.ones((size, 1))], [np.ones((1, size)), np.zeros((1, 1))]]
    )
    indptr, indices = (size + 1) * np.arange(size + 2), np.tile(np.arange(size + 1), size + 1)
    matrix = Matrix(from_rows(indptr, indices, dense.ravel(), size + 1, COMM_SELF))
    solver = LinearSolver(COMM_SELF, partial(direct_solvers, matrix), print)
    for rhs in (np.r_[1.0, np.zeros(size - 2), -1, 0], np.arange(size + 1.0)):
        assert np.allclose(solver.solve(rhs, Accuracy(1e-12)), np.linalg.solve(dense, rhs))


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(("wind", "is_fixed"), [(0, False), (3, True)])
def test_multigrid_round_a_multiplier_for_the_mean(wind, is_fixed):
    mesh = triangles(6)[6]
    W = FunctionSpace(mesh, "R", 0) * FunctionSpace(mesh, "CG", 1)
    w, q = Function(W), Function(W[1].collapse())
    (r, u), (s, v) = split(w), TestFunctions(W)
    residual = (inner(grad(u), grad(v)) + (Constant(wind) * u.dx(0) + r - q) * v + u * s) * dx
    bcs = [DirichletBC(W.sub(1), 0, 1)] * is_fixed
    model = SteadyExperiment(tr.Problem(state=w, control=q, residual=residual, bcs=bcs, objective=u**2 * dx), Context())
    jacobian = model.equation.jacobian
    exact = jacobian.interior(randomised(Function(W)).read())
    for transpose in (False, True):
        found = jacobian.solve(jacobian.multiply(exact, transpose), Accuracy(1e-10), transpose)
        assert isinstance(jacobian.solver.backend, Elimination)
        assert np.allclose(found, exact, rtol=0, atol=1e-8)


SOURCES, TARGET = 4, np.array([1.0, -2.0, 0.5, 3.0])


def sources(mesh, *, as_one=False, is_tangled=False, **control):
    """Sources of heat. If tangled, they also set the conductivity and a boundary value. The optimum is `TARGET`."""
    V = FunctionSpace(mesh, "CG", 1)
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(mesh)
    if as_one:
        q = Function(VectorFunctionSpace(mesh, "R", 0, dim=SOURCES), name="q")
        stated = tr.Control(q, **control)
    else:
        q = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(SOURCES)]
        stated = [tr.Control(each, **control) for each in q]
    source = sum(q[power] * x[0] ** power for power in range(SOURCES))
    residual = ((1 + is_tangled * q[0] ** 2) * inner(grad(u), grad(v)) - source * v) * dx(degree=4)
    distance = sum((q[index] - value) ** 2 for index, value in enumerate(TARGET))
    keywords = {}
    if control.get("in_time"):
        residual += Dt(u) * v * dx(degree=4)
        keywords["time"] = tr.Time(Constant(0), end=0.3, steps=3, initial=0)
    bcs = DirichletBC(V, q[1] * q[2] * x[1] if is_tangled else 0, 1)
    objective = distance * (1 + u**2) * dx(degree=2)
    return tr.Problem(state=u, control=stated, residual=residual, bcs=bcs, objective=objective, **keywords)


@pytest.mark.two_ranks
@pytest.mark.long
@pytest.mark.parametrize("in_time", [False, True])
def test_derivatives_by_many_numbers(in_time):
    assert_taylor_orders(tr.reduced_functional(sources(triangles(1)[1], is_tangled=True, in_time=in_time)))


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_conductivity_for_each_label():
    mesh, labels = UnitSquareMesh(9, 2), range(11, 20)
    cells, x = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)[0]
    strips = [Function(cells).interpolate(conditional(abs(9 * x - (each - 10.5)) < 0.5, 1, 0)) for each in labels]
    mesh = RelabeledMesh(mesh, strips, list(labels))
    V, logarithms = FunctionSpace(mesh, "CG", 1), np.linspace(-1, 1, len(labels))
    u, v, q = Function(V), TestFunction(V), [Function(FunctionSpace(mesh, "R", 0), val=each) for each in logarithms]
    flux = sum(exp(each) * inner(grad(u), grad(v)) * dx(label) for each, label in zip(q, labels, strict=True))
    problem = tr.Problem(state=u, control=q, residual=flux - v * ds(2), bcs=DirichletBC(V, 0, 1), objective=u * ds(2))
    functional, resistances = tr.reduced_functional(problem), np.exp(-logarithms) / len(labels)
    assert functional(q) == pytest.approx(resistances.sum())
    assert np.allclose(values(functional.derivative()), -resistances)
    assert_taylor_orders(functional)


@pytest.mark.long
@pytest.mark.two_ranks
def test_derivatives_by_a_vector_of_numbers_are_those_by_the_list():
    found = []
    for as_one in (False, True):
        model = SteadyExperiment(sources(triangles(1)[1], as_one=as_one, is_tangled=True), Context())
        point = model.controls.start.like(np.array([0.5, 1, 2, 3])[: model.controls.start.array.size])
        solution = model.evaluate(point)
        found.append([solution.derivative.array, solution.hessian(point).array])
    assert np.allclose(*found, rtol=1e-9)


def test_vector_of_numbers_is_refused_on_a_tape():
    with pytest.raises(tr.ProblemError, match="list of"):
        tr.reduced_functional(sources(triangles(1)[1], as_one=True))


@pytest.mark.two_ranks
def test_vector_of_numbers_is_the_list_of_them():
    mesh = triangles(1)[1]
    listed = tr.simulate(sources, mesh, control=[0.5, 1, 2, 3])
    other = Function(VectorFunctionSpace(triangles(0)[0], "R", 0, dim=SOURCES), val=[0.5, 1, 2, 3])
    for control in ((0.5, 1, 2, 3), np.array([0.5, 1, 2, 3]), Constant([0.5, 1, 2, 3]), other, 1 * other + 0.0 * other):
        found = tr.simulate(partial(sources, as_one=True), mesh, control=control)
        assert found.objective == pytest.approx(listed.objective, rel=1e-10)


@pytest.mark.two_ranks
def test_vector_of_numbers_is_bounded_saved_and_resumed(shared_folder):
    problem = partial(sources, as_one=True, lower=[None, -3, 0, 0], upper=(2, 2, 2, 4), start=0.1)
    assert solve_quietly(problem, triangles(2), output=shared_folder, rtol=1e-8, max_iterations=2).status != "converged"
    result = solve_quietly(problem, triangles(2), output=shared_folder, rtol=1e-8)
    assert result.status == "converged" and np.allclose(values(result.control), TARGET, atol=1e-5)
    loaded = tr.load(shared_folder).control
    assert loaded.ufl_shape == (SOURCES,) and np.array_equal(values(loaded), values(result.control))
    held = solve_quietly(partial(sources, as_one=True, upper=[None, None, None, 2.5]), triangles(1))
    assert held.status == "converged" and values(held.control)[3] == 2.5


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize(
    "control", [{"in_time": True}, {"norm": lambda a, b: (inner(a, b) + (a[0] + a[1]) * (b[0] + b[1])) * dx}]
)
def test_vector_of_numbers_in_time_and_in_its_own_norm(control, shared_folder):
    result = solve_quietly(partial(sources, as_one=True, **control), triangles(1), output=shared_folder, rtol=1e-8)
    found = tr.load(shared_folder).control
    assert result.status == "converged"
    assert np.allclose(values(found.at(0.15) if "in_time" in control else found), TARGET, atol=1e-4)


@pytest.mark.long
@pytest.mark.two_ranks
def test_vector_of_numbers_in_a_reduced_model():
    result = solve_quietly(partial(sources, as_one=True, is_tangled=True, start=0.1), triangles(2), method="rom")
    assert result.status == "converged" and np.allclose(values(result.control), TARGET, atol=1e-4)


@pytest.mark.parametrize(
    ("control", "message"),
    [({"lower": [0, 0]}, "shape"), ({"lower": [0, 3, 0, 0], "upper": 2}, "in component 1")],
)
def test_wrong_bounds_on_a_vector_of_numbers(control, message):
    with pytest.raises(tr.ProblemError, match=message):
        solve_quietly(sources(triangles(1)[1], as_one=True, **control))


@pytest.mark.two_ranks
@pytest.mark.parametrize("is_extruded", [False, pytest.param(True, marks=pytest.mark.long)])
def test_fields_on_meshes_of_one_name(shared_folder, is_extruded):
    def make(cells, length):
        return ExtrudedMesh(IntervalMesh(cells, length), 2) if is_extruded else RectangleMesh(cells, 2, length, 1)

    meshes = [make(2, 1), make(2, 3), make(3, 2)]
    fields = {f"state_{index}": Function(FunctionSpace(mesh, "CG", 1)) for index, mesh in enumerate(meshes)}
    for function in fields.values():
        function.interpolate(SpatialCoordinate(function.function_space().mesh())[0])
    fields["control"] = Function(FunctionSpace(make(4, 5), "R", 0), val=2.0)
    stored = save_fields(shared_folder / "fields.h5", fields, meshes[0])
    assert len({mesh.name for mesh in meshes}) == 1
    loaded, _ = load_fields(shared_folder / "fields.h5", stored, COMM_WORLD)
    assert [assemble(each * dx) for each in loaded.values()] == pytest.approx([0.5, 4.5, 2, 10])
    if not is_extruded:
        assert [key for key in sketch_of(fields, meshes[0]) if "field" in key] == ["field:state_0", "field:state_1"]
