"""The generated problems as a user would state them, in the case's units. Every number is a `Constant`, to share kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake import Constant, ds, dx, grad, inner
from irksome import Dt

import pde_tr as tr
from pde_tr.problem.types import Comm, Expr, FunctionSpace, Given, Mesh, Symbolic

from .generated_cases import Case
from .generated_oracle import LOAD, WALL, Array, Limits, steps_of


def meshes_of(case: Case, comm: Comm) -> fd.HierarchyBase:
    side = case.units.length
    if case.dimension == 2:
        return fd.MeshHierarchy(fd.SquareMesh(2, 2, side, comm=comm), 1)
    return fd.MeshHierarchy(
        fd.IntervalMesh(64 if case.is_large else 4 // case.degree, side, comm=comm),
        4 if case.is_large else 2 - bool(case.varies_in_time),
    )


def control_units(case: Case) -> Array:
    return np.array([case.units.control, case.units.second_control][: 1 + (case.control in ("numbers", "pair"))])


def users_control(case: Case, plain: float) -> list[float | None]:
    return [
        float(each * (plain + case.units.control_offset)) if np.isfinite(plain) else None
        for each in control_units(case)
    ]


def bounds_of(case: Case, limits: Limits) -> list[tuple[Given, Given]]:
    lower, upper = users_control(case, limits.lower), users_control(case, limits.upper)
    return [(lower, upper)] if case.control == "pair" else list(zip(lower, upper, strict=True))


def _controls(case: Case, states: FunctionSpace) -> tuple[list[fd.Function], list[Expr]]:
    """The user's `Function`s, and their components in plain units."""
    mesh, starts = states.mesh(), users_control(case, case.units.start)
    if case.control == "pair":
        functions = [fd.Function(fd.VectorFunctionSpace(mesh, "CG", case.degree, dim=2)).assign(Constant(starts))]
    else:
        element = {"cells": ("DG", 0), "wall": ("R", 0), "numbers": ("R", 0)}.get(case.control, ("CG", case.degree))
        functions = [fd.Function(fd.FunctionSpace(mesh, *element)).assign(each) for each in starts]
    parts = list(functions[0]) if case.control == "pair" else functions
    return functions, [
        each / Constant(unit) - Constant(case.units.control_offset)
        for each, unit in zip(parts, control_units(case), strict=True)
    ]


@dataclass
class _Forms:
    state: fd.Function
    controls: list[fd.Function]
    weigh: Callable[[Expr], ufl.Form]
    """Tests a rate of the user's state."""
    residual: ufl.Form
    objective: ufl.Form
    wall: Expr
    walls: tuple[int | str, ...]
    limited: dict[str, Symbolic]


def _forms(mesh: Mesh, case: Case) -> _Forms:
    units, space = case.units, fd.FunctionSpace(mesh, "CG", case.degree)
    length, scale, offset = Constant(units.length), Constant(units.state), Constant(units.state_offset)
    state, v = fd.Function(space).assign(units.state * (WALL + units.state_offset)), fd.TestFunction(space)
    with pyadjoint.stop_annotating():
        controls, plain = _controls(case, space)
    u, q, x = state / scale - offset, plain[0], fd.SpatialCoordinate(mesh)[0] / length
    inside, edge = Constant(units.length**-case.dimension), Constant(units.length ** (1 - case.dimension))
    equation, worth = Constant(units.equation), Constant(units.objective)
    sources = {"reaction": -q * u, "flux": 0, "wall": 0} | dict.fromkeys(
        ("numbers", "pair"), q * x + plain[-1] * (1 - x)
    )
    reaction = (
        length * Constant(case.drift) * u.dx(0)
        + u
        + (u**3 if case.is_nonlinear else 0)
        - LOAD
        - sources.get(case.control, q)
    )
    residual = equation * inside * (length**2 * inner(grad(u), grad(v)) + reaction * v) * dx
    target = sum(Constant(each) * x**power for power, each in enumerate(case.target))
    objective = worth * inside * ((u - target) ** 2 / 2 + Constant(units.objective_offset)) * dx
    extent, where = (edge, ds(2)) if case.control == "flux" else (inside, dx)
    objective += worth * extent * Constant(case.alpha / 2) * sum(each**2 for each in plain) * where
    if case.control == "flux":
        residual -= equation * edge * q * v * ds(2)
    wall = scale * ((q if case.control == "wall" else Constant(WALL)) + offset)
    labels: dict[str, tuple[int | str, ...]] = {"all": ("on_boundary",), "left": (1,), "none": ()}
    limited = {"state": state, "mean state": inside * state * dx, "mean control": extent * sum(plain) * where}
    return _Forms(
        state,
        controls,
        lambda rate: equation * inside / scale * rate * v * dx,
        residual,
        objective,
        wall,
        labels[case.walls],
        limited,
    )


def problem(mesh: Mesh, case: Case, limits: Limits) -> tr.Problem:
    forms, units = _forms(mesh, case), case.units
    control = partial(tr.Control, measure=ds(2) if case.control == "flux" else None, in_time=case.varies_in_time)
    level = limits.level if case.constraint == "mean control" else units.state * (limits.level + units.state_offset)
    initial = units.state * (WALL + units.state_offset)
    return tr.Problem(
        state=forms.state,
        control=[
            control(each, lower=low, upper=high)
            for each, (low, high) in zip(forms.controls, bounds_of(case, limits), strict=True)
        ],
        residual=forms.residual + forms.weigh(Dt(forms.state)) if case.scheme else forms.residual,
        bcs=[fd.DirichletBC(forms.state.function_space(), forms.wall, each) for each in forms.walls],
        objective=forms.objective,
        time=tr.Time(Constant(0), end=1, steps=steps_of(case), initial=initial, scheme=case.scheme)
        if case.scheme
        else None,
        constraints=[] if case.constraint == "none" else [tr.Constraint(forms.limited[case.constraint], upper=level)],
    )


def taped(mesh: Mesh, case: Case) -> pyadjoint.ReducedFunctional:
    forms, steps = _forms(mesh, case), steps_of(case) if case.scheme else 1
    handles, space = [pyadjoint.Control(each) for each in forms.controls], forms.state.function_space()
    bcs, old = (
        [fd.DirichletBC(space, fd.Function(space).interpolate(forms.wall), each) for each in forms.walls],
        fd.Function(space),
    )
    residual = forms.residual + forms.weigh(Constant(steps) * (forms.state - old)) if case.scheme else forms.residual
    # A boundary value can make up nearly all of the first residual. The usual 1e-8 of that would miss the oracle's state.
    tolerances = {"snes_atol": 0.0, "snes_rtol": 1e-12, "snes_stol": 1e-11}
    options = {"solver_parameters": {**tolerances, "snes_max_it": 100, "snes_divergence_tolerance": -3}}
    solve = partial(fd.solve, residual == 0, forms.state, bcs, **options)
    if case.tape == "solver":
        solve = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(residual, forms.state, bcs), **options
        ).solve
    value = 0.0
    for _ in range(steps):
        old.assign(forms.state)
        solve()
        value += fd.assemble(forms.objective) / steps
    return pyadjoint.ReducedFunctional(value, handles)
