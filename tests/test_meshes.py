"""Meshes as users bring them: labels that are missing, levels that are not nested, and parts of a mesh."""

import pyadjoint
import pytest
from firedrake import *
from helpers import poisson, solve_quietly, triangles
from irksome import Dt
from tape_scripts import least_of, number

import pde_tr as tr

MISSING = {
    "objective": {"measure": dx(7)},
    "objective, among others": {"measure": ds((1, 7))},
    "boundary condition": {"wall": 7},
    "a boundary's label inside": {"load": dS(1)},
}


def labelled(mesh, measure=dx, load=ds(2), wall=1):  # noqa: B008
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V), number(mesh, 1.0), TestFunction(V)
    flux = avg(v) if load.integral_type() == "interior_facet" else v
    return {
        "state": u,
        "control": q,
        "residual": (inner(grad(u), grad(v)) + (u - q) * v) * dx - flux * load,
        "bcs": DirichletBC(V, 0, wall),
        "objective": (u - 2) ** 2 * measure + q**2 * dx,
    }


def taped(stated):
    control = pyadjoint.Control(stated["control"])
    solve(stated["residual"] == 0, stated["state"], stated["bcs"])
    return pyadjoint.ReducedFunctional(assemble(stated["objective"]), control)


@pytest.mark.two_ranks
@pytest.mark.parametrize("way", [taped, lambda stated: tr.Problem(**stated)], ids=["tape", "Problem"])
@pytest.mark.parametrize("name", MISSING)
def test_a_label_that_names_nothing_is_refused_on_every_way_in(tape, name, way):
    with pytest.raises((tr.ProblemError, LookupError), match=r"label [17]|markers"):
        solve_quietly(way(labelled(triangles(1)[-1], **MISSING[name])))


def test_a_missing_label_in_a_function_term_is_refused():
    stated = labelled(triangles(1)[-1])
    terms = [stated["objective"], lambda u, q: assemble(u**2 * dx(7))]
    with pytest.raises(tr.ProblemError, match="label 7"):
        solve_quietly(tr.Problem(**stated | {"objective": terms}))


def test_a_missing_label_in_a_tapes_constraint_is_refused(tape):
    stated = labelled(triangles(1)[-1])
    with pytest.raises(tr.ProblemError, match="label 7"):
        solve_quietly(taped(stated), constraints=tr.Constraint(stated["control"] * ds(7), upper=1))


def test_a_tape_on_a_tangled_mesh_is_refused(tape):
    mesh = UnitSquareMesh(2, 2)
    points = mesh.coordinates.dat.data
    points[(points == 0.5).all(axis=1)] = 1.4
    with pytest.raises(tr.ProblemError, match="inside out"):
        solve_quietly(taped(labelled(mesh)))


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["auto", "hierarchical", "rom"])
def test_levels_that_are_not_nested_give_the_optimum_of_the_finest(method):
    levels = NonNestedHierarchy(*(UnitSquareMesh(each, each) for each in (3, 7, 12)))
    result, alone = solve_quietly(poisson, levels, method=method), solve_quietly(poisson, UnitSquareMesh(12, 12))
    assert result.converged
    assert result.objective == pytest.approx(alone.objective, rel=1e-7)


def plate_and_sheet(start):
    square = UnitSquareMesh(4, 4)
    left = Function(FunctionSpace(square, "DG", 0)).interpolate(conditional(SpatialCoordinate(square)[0] < 0.5, 1, 0))
    plate = RelabeledMesh(square, [left], [9])
    sheet = Submesh(plate, 2, 9)
    both = Measure("dx", sheet, intersect_measures=(Measure("dx", plate),))
    W = FunctionSpace(plate, "CG", 1) * FunctionSpace(sheet, "CG", 1)
    state, q, (v, w) = Function(W), number(plate, start), TestFunctions(W)
    a, b = split(state)
    residual = (inner(grad(a), grad(v)) - q * v) * dx(plate) + inner(grad(b), grad(w)) * dx(sheet)
    return {
        "state": state,
        "control": q,
        "residual": residual + (a - b) * (v - w) * both,
        "bcs": DirichletBC(W.sub(0), 0, 2),
        "objective": (b - 1) ** 2 * dx(sheet) + 0.01 * q**2 * dx(plate),
    }


@pytest.mark.two_ranks
@pytest.mark.parametrize("method", ["auto", "rom"])
def test_a_state_may_live_on_a_mesh_and_a_part_of_it(method):
    def script(start):
        stated = plate_and_sheet(start)
        solve(stated["residual"] == 0, stated["state"], stated["bcs"], solver_parameters={"mat_type": "aij"})
        return [assemble(stated["objective"])]

    result = solve_quietly(tr.Problem(**plate_and_sheet(0.0)), method=method)
    assert result.converged
    assert result.objective == pytest.approx(least_of(script), rel=1e-7)


def test_so_may_a_state_in_time_and_its_result_is_stored(tmp_path):
    stated = plate_and_sheet(0.0)
    state = stated["state"]
    residual = stated["residual"] + Dt(split(state)[0]) * TestFunctions(state.function_space())[0] * dx(
        state.function_space()[0].mesh()
    )
    time = tr.Time(Constant(0), end=1e6, steps=2, initial=Function(state.function_space()), scheme="implicit-euler")
    result = solve_quietly(tr.Problem(**stated | {"residual": residual}, time=time), output=tmp_path)
    assert result.converged
    assert float(tr.load(tmp_path).control) == pytest.approx(
        float(solve_quietly(tr.Problem(**stated)).control), rel=1e-4
    )


def test_an_interpolation_on_a_moved_mesh_is_what_is_blamed(tape):
    mesh = UnitIntervalMesh(4)
    shift, V = number(mesh, 0.2), FunctionSpace(mesh, "CG", 1)
    control = pyadjoint.Control(shift)
    mesh.coordinates.assign(
        mesh.coordinates + Function(mesh.coordinates.function_space()).interpolate(as_vector([shift]))
    )
    source = Function(V, name="source").interpolate(3 * SpatialCoordinate(mesh)[0])
    with pytest.raises(tr.ProblemError, match='interpolation that writes "source"'):
        solve_quietly(pyadjoint.ReducedFunctional(assemble(((source - 3) ** 2 + shift**2) * dx), control))
