"""Exported parts, as other libraries read them."""

import dataclasses
import re
from functools import cache, partial
from xml.etree import ElementTree

import ezdxf
import meshio
import numpy as np
import pytest
import trimesh
from firedrake import *
from helpers import command, example, poisson, solve_quietly
from shape_problems import discs, torsion

import pde_tr as tr
from pde_tr.examples import cantilever

RADIUS = 0.3
CUBES = {
    "tetrahedra": lambda: UnitCubeMesh(10, 10, 10),
    "hexahedra": lambda: UnitCubeMesh(10, 10, 10, hexahedral=True),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(10, 10), 10),
    "extruded_squares": lambda: ExtrudedMesh(UnitSquareMesh(10, 10, quadrilateral=True), 10),
}


@cache
def any_result():
    return solve_quietly(poisson(UnitSquareMesh(2, 2)), max_iterations=1)


def holding(density, state=None):
    return dataclasses.replace(any_result(), control=density, state=state, mesh=density.function_space().mesh())


def with_hole(mesh, family, degree):
    """Black and white, as an optimiser leaves it."""
    x = SpatialCoordinate(mesh) - Constant([0.51, 0.48, 0.5][: mesh.geometric_dimension])
    solid = conditional(inner(x, x) > RADIUS**2, 1, 0)
    return Function(FunctionSpace(mesh, family, degree), name="density").interpolate(solid)


def loops_in(path, layer="outline"):
    if path.suffix == ".dxf":
        lines = ezdxf.readfile(path).modelspace().query(f'LWPOLYLINE[layer=="{layer}"]')
        assert all(each.closed for each in lines)
        return [np.array(each.get_points("xy")) @ [1, 1j] for each in lines]
    steps = ElementTree.parse(path).find(f"*[@id='{layer}']").get("d")
    loops = [re.findall(r"(\S+),(\S+)", each) for each in re.findall("M(.*?)Z", steps)]
    return [np.array(each, dtype=float) @ [1, 1j] for each in loops]


def area(loop):
    return (loop.conj() * np.roll(loop, -1)).imag.sum() / 2


def worst_quality(path):
    """The mean ratio, with the sign of the orientation."""
    read = meshio.read(path, "gmsh")
    cells = read.cells[-1].data
    size = cells.shape[1] - 1
    regular = np.linalg.cholesky((np.eye(size) + 1) / 2)
    maps = np.linalg.inv(regular) @ (read.points[cells[:, 1:]] - read.points[cells[:, :1]])[..., :size]
    volumes = np.linalg.det(maps)
    return (size * np.sign(volumes) * np.abs(volumes) ** (2 / size) / (maps**2).sum(axis=(1, 2))).min()


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("quadrilateral", "family", "degree"),
    [
        (True, "DG", 0),
        *(
            pytest.param(*each, marks=pytest.mark.long)
            for each in [(False, "DG", 0), (True, "CG", 1), (False, "CG", 2)]
        ),
    ],
)
def test_a_stepped_hole_comes_out_round_in_every_plane_format(quadrilateral, family, degree, shared_folder):
    density = with_hole(UnitSquareMesh(32, 32, quadrilateral=quadrilateral), family, degree)
    for suffix in ("svg", "dxf", "msh"):
        holding(density).export(shared_folder / f"part.{suffix}")
    for suffix in ("svg", "dxf"):
        hole, outer = sorted(loops_in(shared_folder / f"part.{suffix}"), key=area)
        assert area(outer) == pytest.approx(1, rel=1e-9)
        assert 1 + area(hole) == pytest.approx(assemble(density * dx), rel=5e-3)
        edges = np.roll(hole, -1) - hole
        assert np.abs(edges).sum() ** 2 / (4 * pi * -area(hole)) < 1.015  # the steps themselves have 1.62
        assert np.abs(np.angle(edges / np.roll(edges, 1), deg=True)).max() < 25
    part = Mesh(str(shared_folder / "part.msh"))
    assert assemble(1 * dx(part)) == pytest.approx(1 + area(hole), rel=1e-9)
    assert assemble(SpatialCoordinate(part)[0] * ds(2)) == pytest.approx(1, rel=1e-9)
    assert worst_quality(shared_folder / "part.msh") > 0.3


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", CUBES)
def test_a_solid_with_a_cavity_is_watertight(kind, shared_folder):
    density = with_hole(CUBES[kind](), "DG", 0)
    for suffix in ("stl", "msh"):
        holding(density).export(shared_folder / f"part.{suffix}")
    solid, part = trimesh.load(shared_folder / "part.stl"), Mesh(str(shared_folder / "part.msh"))
    assert solid.is_watertight and solid.is_winding_consistent and solid.euler_number == 4
    assert solid.volume == pytest.approx(assemble(density * dx), rel=1e-2)
    assert assemble(1 * dx(part)) == pytest.approx(solid.volume, rel=1e-6)
    assert assemble(SpatialCoordinate(part)[1] * ds(4)) == pytest.approx(1, rel=1e-9)
    assert worst_quality(shared_folder / "part.msh") > 0.1


@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_a_member_and_a_gap_of_one_cell_survive_with_their_labels(size, tmp_path):
    plain = SquareMesh(16, 16, size, quadrilateral=True)
    x, y = SpatialCoordinate(plain) * Constant(16 / size)
    cells = FunctionSpace(plain, "DG", 0)
    mesh = RelabeledMesh(plain, [Function(cells).interpolate(conditional(x > 12, 1, 0))], [7])
    stripes = Function(cells).interpolate(conditional(Or(abs(y - 3.5) < 0.5, And(y > 8, abs(y - 12.5) > 0.5)), 1, 0))
    result = holding(Function(FunctionSpace(mesh, "DG", 0), val=stripes.dat.data_ro))
    for suffix in ("dxf", "msh"):
        result.export(tmp_path / f"part.{suffix}")
    thicknesses = sorted(16 * area(each) / size**2 for each in loops_in(tmp_path / "part.dxf"))
    assert thicknesses == pytest.approx([1, 3, 4], abs=0.45)
    part = Mesh(str(tmp_path / "part.msh"))
    assert assemble(1 * dx(7, domain=part)) == pytest.approx(assemble(1 * dx(part)) / 4, rel=1e-3)


def test_level_and_field_choose_the_part(tmp_path):
    mesh = UnitSquareMesh(8, 8, quadrilateral=True)
    V, (x, _), path = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), tmp_path / "new" / "part.SVG"
    state = Function(V * V, name="fields")
    state.sub(1).interpolate(x / 2)
    result = holding(Function(V, name="density").interpolate(x), state)
    for field, expected in [(None, 0.7), ("density", 0.7), ("state_1", 0.4), ("fields_1", 0.4), (state.sub(1), 0.4)]:
        result.export(path, level=0.3, field=field)
        assert [*map(area, loops_in(path))] == pytest.approx([expected])
    result.export(path, level=-1)
    assert [*map(area, loops_in(path))] == pytest.approx([1])
    for words, call in {
        "Use .svg or .dxf or .msh": partial(result.export, tmp_path / "part.stl"),
        "Did you mean 'density'": partial(result.export, path, field="densty"),
        "names several": partial(result.export, path, field="state"),
        "must be a scalar": partial(result.export, path, field=state),
        "between 0 and 1": partial(result.export, path, level=2),
        "finite number": partial(result.export, path, level=np.nan),
        "cannot be written": partial(result.export, path / "part.svg"),
        "2 scalar fields": partial(holding(state).export, path),
    }.items():
        with pytest.raises(tr.ProblemError, match=words):
            call()
    assert [each.name for each in path.parent.iterdir()] == [path.name]


@pytest.mark.long
@pytest.mark.two_ranks
def test_a_loaded_shape_is_exported_as_it_is(shared_folder):
    result = solve_quietly(torsion, discs(1), output=shared_folder)
    for suffix in ("dxf", "msh"):
        tr.load(shared_folder).export(shared_folder / f"part.{suffix}")
    (loop,) = loops_in(shared_folder / "part.dxf")
    assert area(loop) == pytest.approx(pi, rel=1e-10)
    assert np.abs(loop) == pytest.approx(1, abs=0.02)
    assert tr.simulate(torsion, Mesh(str(shared_folder / "part.msh"))).objective == pytest.approx(result.objective)
    with pytest.raises(tr.ProblemError, match="has no level"):
        result.export(shared_folder / "part.dxf", level=0.3)


@pytest.mark.long
def test_the_command_line_writes_a_watertight_cantilever(tmp_path):
    result = solve_quietly(example("cantilever", radius=0.04), cantilever.mesh(3), max_iterations=15, output=tmp_path)
    done = command("pde-tr", "export", tmp_path, tmp_path / "part.stl", "--field", "state_0")
    assert done.returncode == 0, done.stderr
    result.export(tmp_path / "raw.stl")
    for name in ("part.stl", "raw.stl"):
        solid = trimesh.load(tmp_path / name)
        assert solid.is_volume
        assert solid.volume == pytest.approx(0.4 * 0.75, rel=0.15)
        assert solid.bounds == pytest.approx(np.array([[0, 0, 0], [1.5, 1, 0.5]]), abs=1e-6)


@pytest.mark.long
def test_a_cantilever_is_as_stiff_as_its_density(tmp_path):
    """The solid is the same problem at full density."""
    mesh = RectangleMesh(96, 64, 1.5, 1, quadrilateral=True)
    result = solve_quietly(example("cantilever", radius=0.008), mesh, rtol=1e-2)
    result.export(tmp_path / "part.msh")
    part = Mesh(str(tmp_path / "part.msh"))
    assert assemble(1 * dx(part)) == pytest.approx(assemble(result.control * dx), rel=0.02)
    black_and_white = tr.simulate(example("cantilever", radius=0.0, power=1.0), mesh, result.control).objective
    assert tr.simulate(example("cantilever"), part, 1.0).objective == pytest.approx(black_and_white, rel=0.05)
