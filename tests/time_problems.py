"""Small time-dependent problems that between them have every kind of control, data and term."""

import numpy as np
from firedrake import *
from irksome import Dt

import pde_tr as tr


def everything(mesh, scheme="sdirk2", steps=(0, 0.1, 0.25, 0.3, 0.5, 0.6), memory=None):
    """Controls in space and time, in time alone on the boundary, and fixed in the initial value and before Dt."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v, t = Function(V, name="u"), TestFunction(V), Constant(0)
    source, edge, first, capacity = Function(V), Function(R), Function(V), Function(R)
    (x,) = SpatialCoordinate(mesh)
    return tr.Problem(
        state=u,
        control=[
            tr.Control(source, in_time=True, lower=-1 - x * t, upper=0.4 + t),
            tr.Control(edge, in_time=True),
            tr.Control(first, lower=0, start=0.5),  # the observed square has a second minimum below zero
            tr.Control(capacity, lower=0, upper=0.5),
        ],
        residual=((1 + x + capacity + u**2) * Dt(u) * v + inner(grad(u), grad(v)) + (u**3 - source) * v) * dx,
        bcs=[DirichletBC(V, edge + edge**2 * t / 4, 1), DirichletBC(V, t, 2)],
        time=tr.Time(t, end=0.6, steps=steps, initial=first + first**2 / 8, scheme=scheme, memory=memory),
        objective=[
            ((u - x * t - 0.5) ** 2 + 0.01 * (source**2 + edge**2 + first**2 + capacity**2 + Dt(u) ** 2)) * dx,
            tr.Observation(u**2, [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], points=[0.3, 0.7], times=[0, 0.25, 0.4]),
        ],
        final_objective=(u - 1) ** 4 * dx,
    )


def algebraic(mesh, scheme="sdirk2", steps=5, memory=None):
    """A temperature, and a potential that has no Dt."""
    V = FunctionSpace(mesh, "CG", 1)
    W = V * V
    w, t, q = Function(W), Constant(0), Function(FunctionSpace(mesh, "R", 0))
    (u, p), (v, s) = split(w), TestFunctions(W)
    return tr.Problem(
        state=w,
        control=tr.Control(q, in_time=True, upper=1.5),
        residual=(
            Dt(u) * v + inner(grad(u), grad(v)) - p**2 * v + (1 + u**2) * inner(grad(p), grad(s)) + (p - q - 1) * s
        )
        * dx,
        bcs=DirichletBC(W.sub(0), 0, 1),
        time=tr.Time(t, end=1, steps=steps, initial=[0, None], scheme=scheme, memory=memory),
        objective=((u - 2 * t) ** 2 + 0.01 * q**2) * dx,
        final_objective=0.01 * (p - 2) ** 2 * dx,
    )


def heat(mesh, objective=None, steps=8, initial=0.0, parameters=None, **time):
    """Linear, with a source that is fixed in time."""
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v, t = Function(V), Function(V), TestFunction(V), Constant(0)
    return tr.Problem(
        state=u,
        control=q,
        residual=(Dt(u) * v + 0.1 * inner(grad(u), grad(v)) - q * v) * dx,
        time=tr.Time(t, **{"end": 1, "steps": steps, "initial": initial, **time}),
        objective=((u - t) ** 2 + 1e-3 * q**2) * dx if objective is None else objective(u, q),
        solver_parameters=parameters,
    )


def linearly_implicit(mesh, steps=5, memory=None):
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v, t, source, first = Function(V), TestFunction(V), Constant(0), Function(V), Function(R)
    return tr.Problem(
        state=u,
        control=[tr.Control(source, in_time=True, start=t), first],
        residual=((2 + first) * Dt(u) * v + 0.01 * inner(grad(u), grad(v)) + (u**3 - cos(t) * source * (1 + u)) * v)
        * dx,
        time=tr.Time(t, end=1, steps=steps, initial=1 + first, scheme="ros3p", memory=memory),
        objective=((u - t) ** 2 + source**2) * dx,
    )


def fitted_order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]
