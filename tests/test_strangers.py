"""Problems unlike the bundled ones: the tutorials, two more, and seeded combinations of everything."""

import dataclasses
import itertools
import random
import runpy
from functools import partial
from pathlib import Path

import pyadjoint
import pytest
from firedrake import *
from helpers import independent_criticality, solve_quietly, triangles
from irksome import Dt

import pde_tr as tr


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("docs/tutorials/*.py")), ids=lambda path: path.stem
)
def test_tutorial(path):
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        assert runpy.run_path(str(path), run_name="__main__")["result"].converged


def beam(mesh, data=None, start=(1e11, 0.25, 5000.0)):
    V, R = VectorFunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v = Function(V), TestFunction(V)
    young, poisson, density = (Function(R).assign(each) for each in start)
    strain = sym(grad(u))
    stress = young / (1 + poisson) * (strain + poisson / (1 - 2 * poisson) * div(u) * Identity(3))
    limits = [(young, 1e9, 5e11), (poisson, 0.1, 0.45), (density, 1000, 20000)]
    misfit = u if data is None else u - data
    return tr.Problem(
        state=u,
        control=[tr.Control(each, lower=lower, upper=upper) for each, lower, upper in limits],
        residual=(inner(stress, grad(v)) + 9.81 * density * v[2]) * dx - 1e6 * v[0] * ds(2),
        bcs=DirichletBC(V, 0, 1),
        objective=inner(misfit, misfit) * dx if data is None else tr.Observation(u, data),
    )


def test_material_parameters_in_si_units():
    meshes, steel = MeshHierarchy(BoxMesh(4, 2, 2, 1.0, 0.2, 0.2), 2), (2.1e11, 0.3, 7850.0)
    data = tr.simulate(partial(beam, start=steel), meshes).state
    result = solve_quietly(partial(beam, data=data), meshes, rtol=1e-8)
    assert result.converged
    assert [float(each) for each in result.control] == pytest.approx(steel, rel=1e-4)


def transport(mesh):
    V = FunctionSpace(mesh, "DG", 1)
    u, q, v, n = Function(V), Function(V), TestFunction(V), FacetNormal(mesh)
    x, y = SpatialCoordinate(mesh)
    wind = Constant((1.0, 0.4))
    out = (dot(wind, n) + abs(dot(wind, n))) / 2
    upwind = jump(v) * jump(out * u) * dS + out * u * v * ds
    return tr.Problem(
        state=u,
        control=tr.Control(q, lower=-1, upper=2),
        residual=(u**3 * v - u * dot(wind, grad(v)) - q * v) * dx + upwind,
        objective=((u - sin(pi * x) * y) ** 2 + 1e-3 * q**2) * dx(degree=4),
    )


def test_upwind_transport():
    result = solve_quietly(transport, triangles(4))
    assert result.converged
    assert independent_criticality(transport(result.mesh), result.control, -1, 2) <= 1.01 * result.tolerance
    adapted = solve_quietly(transport, triangles(1), method=tr.Adaptive(error=2e-5))
    assert abs(adapted.objective - result.objective) < 1.5 * adapted.error_estimate + 2e-6


KINDS = {
    "state": ["scalar", "vector", "mixed"],
    "control": ["field", "boundary", "number", "dirichlet", "list"],
    "bounds": [None, "lower", "both"],
    "scheme": [None, None, "sdirk2", "implicit-euler", "crank-nicolson", "ros3p"],
}
METHODS = ["auto", "hierarchical", "projected", "adaptive", "rom", "space-mapping"]
COMBINATIONS = random.Random(1).sample(list(itertools.product(*KINDS.values())), 6)


def combined(mesh, state, control, bounds, scheme):
    P, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    V = {"scalar": P, "vector": VectorFunctionSpace(mesh, "CG", 1), "mixed": P * P}[state]
    w, test, t, (x, y) = Function(V), TestFunction(V), Constant(0), SpatialCoordinate(mesh)
    (u, v), q, extra = (
        (w, test) if state == "scalar" else (w[0], test[0]),
        Function(R if control == "number" else P),
        Function(R),
    )
    residual = (inner(grad(w), grad(test)) + inner(w, test) + u**3 * v) * dx
    if state != "scalar":
        residual -= (u * test[1] - w[1] * v) * dx
    if scheme:
        residual += (Dt(split(w)[0]) * v if state == "mixed" else inner(Dt(w), test)) * dx
    place = ds(1) if control in ("boundary", "dirichlet") else dx
    if control != "dirichlet":
        residual -= q * v * place
    limits = {None: {}, "lower": {"lower": 0.1}, "both": {"lower": -0.2, "upper": 0.6}}[bounds]
    chosen = tr.Control(q, measure=None if place is dx else place, in_time=bool(scheme), **limits)
    problem = tr.Problem(
        state=w,
        control=chosen,
        residual=residual,
        bcs=[DirichletBC(V if state == "scalar" else V.sub(0), q, 1)] if control == "dirichlet" else [],
        objective=(u - x * y) ** 2 * dx + 0.01 * q**2 * place,
        time=tr.Time(t, end=0.5, steps=4, initial=[0, None] if state == "mixed" else 0, scheme=scheme)
        if scheme
        else None,
    )
    if control != "list":
        return problem
    changes = {"residual": residual - extra * v * ds(2), "objective": problem.objective + 0.01 * extra**2 * dx}
    return dataclasses.replace(problem, control=[chosen, extra], **changes)


@pytest.mark.parametrize("kinds", COMBINATIONS, ids=lambda kinds: "-".join(map(str, kinds)))
def test_each_method_gives_newtons_optimum_or_is_refused_at_once(kinds):
    problem = partial(combined, **dict(zip(KINDS, kinds, strict=True)))
    for name in METHODS:
        method = {"space-mapping": tr.SpaceMapping(hand_over=True), "adaptive": tr.Adaptive(max_dofs=400, max_steps=8)}
        rows = []
        try:
            result = solve_quietly(problem, triangles(2), method=method.get(name, name), callback=rows.append)
        except tr.ProblemError as error:
            assert not rows
            assert kinds[-1] == "ros3p" or name == "space-mapping", error
            continue

        def on_its_grid(mesh, result=result):
            stated = problem(mesh)
            time = stated.time and dataclasses.replace(stated.time, steps=result.state.times)
            return dataclasses.replace(stated, time=time)

        expected = solve_quietly(on_its_grid, result.mesh, method="newton")
        assert result.converged or (name, result.status) == ("adaptive", "refinement_limit"), (name, result.message)
        assert result.objective == pytest.approx(expected.objective, rel=1e-3 if name == "adaptive" else 1e-7), name
