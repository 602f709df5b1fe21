"""Coarse levels that are made from the user's one mesh. They must be used, and must not change the optimum."""

from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import poisson, solve_quietly
from irksome import Dt

import pde_tr as tr
from pde_tr.backend.interface import owned_cells
from pde_tr.fem.context import Context
from pde_tr.fem.hierarchy import cell_count
from pde_tr.levels.restate import Restatement
from workflows.measurements import generated_geometries
from workflows.measurements.geometries import FREE, INCLUSION, LAYER, LEFT, Feature, plate
from workflows.measurements.plate_problems import heating, sensing

pytestmark = pytest.mark.two_ranks
FEATURES = [
    Feature("hole", 0.25, 0.5, 0.14),
    Feature("inclusion", 0.75, 0.5, 0.15),
    Feature("slit", 1.25, 0.5, 0.3),
    Feature("layer", 1.75, 0.5, 0.3),
]


@cache
def part():
    return plate(36, FEATURES)


def sizes_in(result):
    return sorted({row["dofs"] for row in result.history})


def assert_levels_change_nothing(problem, mesh, **options):
    found, alone = solve_quietly(problem, **options), solve_quietly(problem, [mesh], **options)
    assert found.converged
    assert len(sizes_in(found)) > len(sizes_in(alone)) == 1
    assert found.objective == pytest.approx(alone.objective, rel=1e-6)
    return found


@pytest.mark.parametrize("layers", [0, pytest.param(4, marks=pytest.mark.long)])
def test_a_coarse_mesh_keeps_labels_and_thin_parts(layers):
    fine = plate(24, FEATURES, layers) if layers else part()
    coarse = Context().coarsener.coarser(fine, 2.0)
    assert cell_count(coarse) < cell_count(fine) / 2
    for measure, share in ((dx, 0.02), (dx(INCLUSION), 0.15), (dx(LAYER), 0.15), (ds(LEFT), 1e-9), (ds(FREE), 0.03)):
        sizes = [assemble(Constant(1) * measure(domain=each)) for each in (coarse, fine)]
        assert sizes[0] == pytest.approx(sizes[1], rel=share), measure


@pytest.mark.parametrize(("layers", "wanted"), [(0, 1), (0, 2), (0, 3), (4, 2)])
def test_a_small_level_is_on_few_ranks(layers, wanted):
    base, coarsener = UnitSquareMesh(24, 24), Context().coarsener
    coarsener.least_share = 2 * 12**2 * (layers // 2 or 1) / wanted
    coarse = coarsener.coarser(ExtrudedMesh(base, layers) if layers else base, 2.0)
    cells = np.array(coarse.comm.allgather(owned_cells(coarse)))
    owners = min(max(int(cell_count(coarse) / coarsener.least_share), 1), len(cells))
    assert cells[:owners].min() >= 0.9 * cells.max()
    assert not cells[owners:].any()
    assert assemble(Constant(1) * dx(domain=coarse)) == pytest.approx(1)


def test_a_material_keeps_its_region_and_its_values():
    context = Context()
    coarse = context.coarsener.coarser(part(), 4.0)
    stated = Restatement(part(), coarse, context.prolongations)(heating(part(), 1e-3))
    (material,) = [each for each in stated.residual.coefficients() if each.ufl_element().degree() == 0]
    for label in (INCLUSION, LAYER):
        assert assemble(material * dx(label)) == pytest.approx(1e-3 * assemble(Constant(1) * dx(label, domain=coarse)))


@pytest.mark.parametrize("method", ["auto", pytest.param("rom", marks=pytest.mark.long)])
def test_a_bare_problem_on_a_meshers_mesh(method):
    assert_levels_change_nothing(heating(part()), part(), method=method)


@pytest.mark.long
@pytest.mark.parametrize("method", ["hierarchical", tr.SpaceMapping(hand_over=True)], ids=str)
def test_named_methods_use_the_levels(method):
    found = solve_quietly(problem := heating(part()), method=method)
    assert found.converged
    assert any(each and key.endswith("level_-1") for key, each in found.counts.items())
    assert found.objective == pytest.approx(solve_quietly(problem, [part()]).objective, rel=1e-6)


def test_the_users_function_runs_on_the_users_mesh_alone():
    meshes = []
    found = solve_quietly(lambda mesh: meshes.append(mesh) or heating(mesh), part())
    assert meshes == [part()]
    assert len(sizes_in(found)) > 1


def curved():
    disc = UnitDiskMesh(5)
    return Mesh(Function(VectorFunctionSpace(disc, "CG", 2)).interpolate(SpatialCoordinate(disc) * 1.1))


def from_a_checkpoint(folder):
    with CheckpointFile(str(folder / "mesh.h5"), "w") as file:
        file.save_mesh(UnitSquareMesh(50, 50, name="stored"))
    with CheckpointFile(str(folder / "mesh.h5"), "r") as file:
        return file.load_mesh("stored")


def distorted(mesh):
    mesh.coordinates.dat.data[:] += 0.03 * np.sin(7 * mesh.coordinates.dat.data_ro[:, ::-1])
    return mesh


MESHES = {
    "interval": lambda folder: UnitIntervalMesh(3000),
    "triangles": lambda folder: UnitSquareMesh(47, 53),
    "quadrilaterals": lambda folder: distorted(UnitSquareMesh(50, 50, quadrilateral=True)),
    "tetrahedra": lambda folder: plate(16, FEATURES[:2], 4),
    "hexahedra": lambda folder: UnitCubeMesh(13, 13, 13, hexahedral=True),
    "extruded": lambda folder: ExtrudedMesh(plate(12, FEATURES[:1]), 8),
    "periodic": lambda folder: PeriodicUnitSquareMesh(50, 50),
    "sphere": lambda folder: UnitIcosahedralSphereMesh(4),
    "curved": lambda folder: curved(),
    "checkpoint": from_a_checkpoint,
}


def reaction(mesh, degree=1, **keywords):
    V = FunctionSpace(mesh, "CG", degree)
    u, q, v = Function(V), Function(V), TestFunction(V)
    target = Function(V).interpolate(1 + sin(2 * pi * SpatialCoordinate(mesh)[0]))
    return tr.Problem(
        state=u,
        control=tr.Control(q, upper=Function(V).assign(2 + target)),
        residual=(inner(grad(u), grad(v)) / 10 + (u + u**3 - q) * v) * dx,
        objective=((u - target) ** 2 + 1e-2 * q**2) * dx,
        **{key: make(u) for key, make in keywords.items()},
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", MESHES)
def test_every_kind_of_mesh(kind, shared_folder):
    assert_levels_change_nothing(reaction(mesh := MESHES[kind](shared_folder)), mesh)


def darcy(mesh):
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, q = Function(W), Function(FunctionSpace(mesh, "DG", 0))
    (flux, p), (tau, v) = split(w), TestFunctions(W)
    wind = Function(FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([1, SpatialCoordinate(mesh)[0]]))
    return tr.Problem(
        state=w,
        control=q,
        residual=(inner(flux - wind, tau) - p * div(tau) + (div(flux) - q) * v) * dx,
        bcs=DirichletBC(W.sub(0), 0, FREE),
        objective=((p - 1) ** 2 + 1e-2 * q**2) * dx,
    )


def insulated(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(V), TestFunction(V)
    return tr.Problem(
        state=u,
        control=q,
        residual=inner(exp(q) * grad(u) - Constant((1, 0)), grad(v)) * dx,
        objective=((u.dx(0) - 2) ** 2 + q**2) * dx,
        solver_options={"nullspace": VectorSpaceBasis(constant=True, comm=mesh.comm)},
    )


def warming(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(FunctionSpace(mesh, "R", 0)), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(q, in_time=True),
        residual=(Dt(u) * v + inner(grad(u), grad(v))) * dx - q * v * ds(LEFT),
        time=tr.Time(Constant(0), end=1.0, steps=8, initial=Function(V).interpolate(SpatialCoordinate(mesh)[1])),
        objective=((u - 1) ** 2 + 0.01 * q**2) * dx,
    )


def two_sources(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    m, problems = Function(V), []
    for source, prior in (((0.5, 0.1), [tr.Prior(m, sigma=1.0, length=0.8)]), ((1.0, 0.9), [])):
        u, v = Function(V), TestFunction(V)
        seen = tr.Observation(u, [0.3, 0.4, 0.2], points=[(0.1, 0.1), (1.5, 0.5), (2.0, 1.0)], weight=100.0)
        residual = [(exp(m) * inner(grad(u), grad(v)) + u * v) * dx, tr.AtPoints(-v, [source])]
        problems.append(tr.Problem(state=u, control=m, residual=residual, objective=[seen, *prior]))
    return problems


def torsion(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Shape(mesh),
        residual=(inner(grad(u), grad(v)) - v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=-u * dx,
        constraints=tr.Constraint(1 * dx(mesh), lower=pi, upper=pi),
    )


@pytest.mark.long
@pytest.mark.parametrize("problem", [darcy, insulated, warming, two_sources, sensing])
def test_all_parts_of_a_problem_go_down(problem):
    assert_levels_change_nothing(problem(part()), part(), rtol=1e-7)


@pytest.mark.long
def test_a_limit_on_the_state_goes_down():
    problem = reaction(part(), constraints=lambda u: tr.Constraint(u, upper=1.0))
    found, alone = solve_quietly(problem), solve_quietly(problem, [part()])
    assert found.converged
    assert len(sizes_in(found)) > 1
    assert found.objective == pytest.approx(alone.objective, rel=1e-3)


@pytest.mark.long
def test_a_shape_goes_down():
    mesh = UnitDiskMesh(5)
    mesh.coordinates.dat.data[:] *= (1.2, 1 / 1.2)
    found = solve_quietly(torsion(mesh), rtol=1e-3)
    assert found.converged
    assert len(sizes_in(found)) > 1
    assert found.objective == pytest.approx(-pi / 8, rel=2e-3)


@pytest.mark.long
def test_a_lower_degree_serves_where_no_coarser_mesh_does(capsys):
    mesh = UnitIntervalMesh(700)
    marks = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(sin(700 * pi * SpatialCoordinate(mesh)[0]) > 0, 1, 0)
    )
    mesh = RelabeledMesh(mesh, [marks], [5])  # every second cell
    found = assert_levels_change_nothing(reaction(mesh, degree=4), mesh, verbose=True)
    assert sizes_in(found) == [701, 2801]
    assert COMM_WORLD.rank or "lower degree" in capsys.readouterr().out


@pytest.mark.long
def test_a_level_that_misses_a_wave_is_harmless():
    mesh = UnitSquareMesh(64, 64)
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), Function(V), TestFunction(V)
    target = Function(V).interpolate(sin(16 * pi * SpatialCoordinate(mesh)[0]))
    residual = (inner(grad(u), grad(v)) / (16 * pi) ** 2 - (0.9 * u + q) * v) * dx
    problem = tr.Problem(state=u, control=q, residual=residual, objective=((u - target) ** 2 + 100 * q**2) * dx)
    found, alone = solve_quietly(problem), solve_quietly(problem, [mesh])
    assert found.objective == pytest.approx(alone.objective, rel=1e-6)
    assert found.error_estimate is None
    assert found.counts["linear_solves_level_0"] <= 1.3 * alone.counts["linear_solves_level_0"] + 4


@pytest.mark.long
def test_an_error_estimate_from_one_grid_is_within_a_factor_of_two():
    found, finer = (solve_quietly(poisson(UnitSquareMesh(cells, cells), alpha=1e-3)) for cells in (128, 256))
    assert 0.5 < abs(found.error_estimate) / (4 / 3 * abs(found.objective - finer.objective)) < 2


@pytest.mark.long
def test_adaptivity_takes_a_bare_problem():
    mesh = UnitSquareMesh(4, 4)
    method = tr.Adaptive(error=3e-4)
    bare, called = solve_quietly(poisson(mesh), method=method), solve_quietly(poisson, mesh, method=method)
    assert bare.converged
    assert bare.dofs > 100
    assert bare.objective == pytest.approx(called.objective, rel=1e-6)


@pytest.mark.long
def test_a_posterior_from_coarse_levels_is_that_of_the_mesh_alone():
    problem = sensing(mesh := plate(100, FEATURES[:2]), sensors=10)
    control = solve_quietly(problem).control
    found, alone = (tr.posterior(problem, each, control, rtol=0.03) for each in (mesh, [mesh]))
    assert errornorm(alone.deviation, found.deviation) < 0.03 * norm(alone.deviation)


@pytest.mark.parametrize("mishap", ["none", pytest.param("damaged", marks=pytest.mark.long)])
def test_a_run_resumes_on_its_coarse_mesh(mishap, shared_folder):
    def stop(row):
        if row["iteration"] >= 1:
            raise StopIteration

    run = partial(solve_quietly, heating(part()), output=shared_folder)
    assert run(callback=stop).history[1]["level"] < 0
    files = {path: path.read_bytes() for path in (shared_folder / "resume" / "meshes").iterdir()}
    stamps = [path.stat().st_mtime_ns for path in files]
    COMM_WORLD.barrier()
    for path in files if mishap == "damaged" and not COMM_WORLD.rank else ():
        path.write_bytes(files[path][:100])
    found, whole = run(), solve_quietly(heating(part()))
    assert found.objective == pytest.approx(whole.objective, rel=1e-8)
    assert any(row["level"] < 0 for row in found.history if row["iteration"] == 2)
    COMM_WORLD.barrier()
    assert files
    assert all(len(path.read_bytes()) == len(content) for path, content in files.items())
    assert mishap == "damaged" or stamps == [path.stat().st_mtime_ns for path in files]


@pytest.mark.long
def test_a_sweep_reuses_the_coarse_meshes(shared_folder, monkeypatch):
    monkeypatch.setenv("PDE_TR_MESHES", str(shared_folder))
    first = solve_quietly(heating(part(), 5.0))
    monkeypatch.setattr("pde_tr.fem.coarsening.coarsener.coarser_grid", None)  # the first step of making one
    assert sizes_in(solve_quietly(heating(part(), 2.0))) == sizes_in(first)


@pytest.mark.long
@pytest.mark.parametrize("seed", [1000, 1001])
def test_a_generated_geometry(seed):
    _, case, finding = generated_geometries.trial(seed)
    assert finding.verdict == "right", (case, finding.detail)
