"""One linear problem on an interval that can have every feature, and the same problem in NumPy alone."""

import dataclasses
from functools import cache

import numpy as np
from firedrake import *
from irksome import Dt
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

import pde_tr as tr

ALPHA, BETA, UPPER, VOLUME, CEILING = 1e-2, 1e-2, 1.2, 0.3, 0.3
SIGMA, LENGTH, WEIGHT, SOURCE, SENSORS, TIMES = 1.0, 0.5, 0.3, 0.37, [0.3, 0.55, 0.8], [0.5, 1.0]
EXPERIMENTS = [(0.2, 1.0), (0.5, 0.6)]  # the conductivity, and the height of the target
STEP = 1e-30  # of the complex-step derivative


@cache
def mesh_of_its_own(left, right):
    return IntervalMesh(4, left, right)


def ends_of_m(features):
    """Its own mesh covers all shapes."""
    return (-0.25, 1.75) if "shape" in features else (0, 1)


def target(x, height):
    return height * x * (2 - 2.2 * x)


def stated(features, mesh, steps=16):
    """The controls are a field q; with a prior or an interpolant, a field m; with a point source, its strength s."""
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    q, v, alpha, is_in_time = Function(V, name="q"), TestFunction(V), Constant(ALPHA / 2), {"time", "wave"} & features
    controls = [tr.Control(q, upper=UPPER if "bounds" in features else None, in_time="time" in features)]
    own, source = [alpha * q**2 * dx], q
    if {"prior", "interpolate"} & features:
        m = Function(
            FunctionSpace(mesh_of_its_own(*ends_of_m(features)), "CG", 1) if "interpolate" in features else V, name="m"
        )
        controls.append(m)
        source = q + (interpolate(m, V) if "interpolate" in features else m)
        own.append(tr.Prior(m, sigma=SIGMA / 10, length=LENGTH) if "prior" in features else alpha * m**2 * dx)
    if "point source" in features:
        controls.append(s := Function(FunctionSpace(mesh, "R", 0), name="s"))
        own.append(Constant(0.5) * s**2 * dx)
    if "L1" in features:
        own.append(tr.L1(q, weight=BETA))
    if "shape" in features:
        controls.append(tr.Shape(mesh, fixed=1))
        own.append((x - Constant(1.1)) * dx)

    def experiment(is_first, conductivity, height):
        u, t = Function(V, name="u"), Constant(0.0)
        rate = Dt(u, 2) if "wave" in features else Dt(u) if "time" in features else 0
        residual = [(Constant(conductivity) * inner(grad(u), grad(v)) + (rate + u - source) * v) * dx(mesh)]
        residual += [tr.AtPoints(-s * v, [SOURCE])] if "point source" in features else []
        misfit = (u - target(x, Constant(height))) ** 2 / 2 * dx
        if "point data" in features:
            data = target(np.array(SENSORS), height)
            given = {"data": [data] * len(TIMES), "times": TIMES} if is_in_time else {"data": data}
            misfit = tr.Observation(u, points=SENSORS, weight=WEIGHT, **given)
        constraints = [tr.Constraint(q * dx, upper=VOLUME)] * (is_first and "linear constraint" in features)
        constraints += [tr.Constraint(u, upper=CEILING)] * (is_first and "state constraint" in features)
        scheme = {"initial_rate": 0.0} if "wave" in features else {"scheme": "implicit-euler"}
        return tr.Problem(
            state=u,
            control=controls,
            residual=residual,
            bcs=DirichletBC(V, 0, 1),
            objective=[misfit, *own * is_first],
            constraints=constraints,
            time=tr.Time(t, end=1.0, steps=steps, initial=0.0, **scheme) if is_in_time else None,
        )

    problems = [experiment(index == 0, *each) for index, each in enumerate(EXPERIMENTS[: 1 + ("list" in features)])]
    return problems if "list" in features else problems[0]


def by_position(function):
    """The nodes of a P1 function on all ranks, from left to right, and its values there."""
    mesh = function.function_space().mesh()
    nodes, values = (np.concatenate(mesh.comm.allgather(each.dat.data_ro)) for each in (mesh.coordinates, function))
    return np.sort(nodes), values[np.argsort(nodes)]


def hats(nodes, points):
    return np.array([np.interp(points, nodes, row) for row in np.eye(len(nodes))])


def mass_and_stiffness(nodes):
    sums, differences = np.abs(slopes := np.diff(np.eye(len(nodes)), axis=0)), slopes
    widths = np.diff(nodes)[:, None]
    return (sums.T @ (widths * sums) + np.diag(sums.T @ widths[:, 0])) / 6, differences.T @ (differences / widths)


def matern_precision(nodes):
    (mass, stiffness), kappa = mass_and_stiffness(nodes), 12**0.5 / LENGTH
    lumped = mass.sum(axis=1)
    operator = stiffness + np.diag(kappa**2 * lumped)
    operator[[0, -1], [0, -1]] += (2**0.5 - 1) * kappa
    precision = operator @ (operator / lumped[:, None])
    scales = np.diag(np.linalg.inv(precision)) ** 0.5 / (SIGMA / 10)
    return scales[:, None] * precision * scales


@dataclasses.dataclass
class Dense:
    """The discrete problem on a result's grids. Its functions take rows of unknowns, real or complex."""

    features: frozenset
    nodes: np.ndarray
    times: np.ndarray | None
    point: np.ndarray
    ends: np.ndarray
    origins: np.ndarray
    """The nodes before a shape has moved them."""

    @classmethod
    def at(cls, features, result):
        state, (q, *others) = result.state[0] if "list" in features else result.state, result.control
        times = np.array(state.times) if {"time", "wave"} & features else None
        # Implicit Euler does not read the control at the start.
        parts = [np.concatenate([by_position(each)[1] for each in (list(q)[1:] if "time" in features else [q])])]
        parts.append(by_position(others.pop(0))[1] if {"prior", "interpolate"} & features else [])
        parts.append([float(others.pop(0))] if "point source" in features else [])
        nodes = by_position(state if times is None else state[0])[0]
        origins = by_position(q[0] if "time" in features else q)[0]
        return cls(features, nodes, times, np.concatenate(parts), np.cumsum([len(each) for each in parts[:2]]), origins)

    @property
    def durations(self):
        """Of each of the states that `states` returns."""
        if self.times is None:
            return np.ones(1)
        lengths = np.diff(self.times)
        return np.append(0, lengths) if "time" in self.features else (np.append(0, lengths) + np.append(lengths, 0)) / 2

    @property
    def nodes_of_m(self):
        return np.linspace(*ends_of_m(self.features), 5) if "interpolate" in self.features else self.nodes

    @property
    def reading_of_m(self):
        """From its values to those at the nodes. Nodes that move read them through a quadratic B-spline."""
        if not self.features >= {"shape", "interpolate"}:
            return hats(self.nodes_of_m, self.nodes)
        widths = np.diff(self.origins)
        spacings = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths)) / 2
        places, spline = (self.nodes - self.origins) / spacings, BSpline.basis_element([-1.5, -0.5, 0.5, 1.5])
        knots = [places.round() + each for each in (-1, 0, 1)]
        return sum(spline(places - each) * hats(self.nodes_of_m, self.origins + spacings * each) for each in knots)

    def stretched(self, factor):
        """The interval grows beyond its last point, so that no node passes one."""
        first = SENSORS[-1] if "point data" in self.features else SOURCE * ("point source" in self.features)
        first = self.nodes[self.nodes >= first][0]
        return dataclasses.replace(
            self, nodes=np.where(self.nodes > first, first + factor * (self.nodes - first), self.nodes)
        )

    def split(self, rows):
        q, m, s = np.split(rows, self.ends, axis=1)
        return q.reshape(len(rows), -1, len(self.nodes)), m, s

    def states(self, rows, conductivity):
        """By row, time and node."""
        (q, m, s), (mass, stiffness) = self.split(rows), mass_and_stiffness(self.nodes)
        loads = q @ mass + ((m @ self.reading_of_m @ mass)[:, None] if m.size else 0)
        loads = (loads + (s[:, None] * hats(self.nodes, [SOURCE])[:, 0] if s.size else 0))[..., 1:]
        mass, operator = mass[1:, 1:], (mass + conductivity * stiffness)[1:, 1:]
        found = [loads[:, 0] @ np.linalg.inv(operator) if self.times is None else 0 * loads[:, 0]]
        rate, acceleration = 0, loads[:, 0] @ np.linalg.inv(mass)
        for step, h in enumerate([] if self.times is None else np.diff(self.times)):
            if "time" in self.features:
                found.append((found[-1] @ mass / h + loads[:, step]) @ np.linalg.inv(mass / h + operator))
                continue
            ahead = found[-1] + h * rate + h**2 / 4 * acceleration
            new = (loads[:, 0] - ahead @ operator) @ np.linalg.inv(mass + h**2 / 4 * operator)
            rate, acceleration = rate + h / 2 * (acceleration + new), new
            found.append(ahead + h**2 / 4 * new)
        return np.pad(np.stack(found, axis=1), ((0, 0), (0, 0), (1, 0)))

    @property
    def masses_of_q(self):
        lengths = np.diff(self.times) if "time" in self.features else np.ones(1)
        return np.outer(lengths, mass_and_stiffness(self.nodes)[0].sum(axis=1))

    def smooth(self, rows):
        (q, m, s), nodes, features = self.split(rows), self.nodes, self.features
        lengths = self.masses_of_q.sum(axis=1) / nodes[-1]
        value = (
            ALPHA / 2 * (q @ mass_and_stiffness(nodes)[0] * q).sum(axis=2) @ lengths
            + nodes[-1] * (s**2).sum(axis=1) / 2
        )
        if m.size:
            theirs = self.nodes_of_m
            gram = matern_precision(theirs) if "prior" in features else ALPHA * mass_and_stiffness(theirs)[0]
            value = value + (m @ gram * m).sum(axis=1) / 2
        gauss, weights = np.polynomial.legendre.leggauss(3)
        points = (nodes[:-1, None] + np.outer(np.diff(nodes), gauss + 1) / 2).ravel()
        weights, durations = np.outer(np.diff(nodes), weights / 2).ravel(), self.durations
        if "point data" in features:
            points, weights = np.array(SENSORS), np.full(len(SENSORS), WEIGHT)
            durations = durations if self.times is None else np.isin(self.times.round(12), TIMES)
        for conductivity, height in EXPERIMENTS[: 1 + ("list" in features)]:
            misfits = self.states(rows, conductivity) @ hats(nodes, points) - target(points, height)
            value = value + misfits**2 @ weights @ durations / 2
        return value + ("shape" in features) * (nodes[-1] ** 2 / 2 - 1.1 * nodes[-1])

    def excesses(self, rows):
        """Of bounds and constraints, each over its limit."""
        q, found = self.split(rows)[0], [rows[:, :0]]
        if "bounds" in self.features:
            found.append(q.reshape(len(rows), -1) / UPPER - 1)
        if "linear constraint" in self.features:
            found.append(q @ mass_and_stiffness(self.nodes)[0].sum(axis=1) / VOLUME - 1)
        if "state constraint" in self.features:
            found.append(self.states(rows, EXPERIMENTS[0][0]).reshape(len(rows), -1) / CEILING - 1)
        return np.hstack(found)

    @property
    def kinks(self):
        """The factor of each unknown's absolute value."""
        return np.pad(("L1" in self.features) * BETA * self.masses_of_q.ravel(), (0, len(self.point) - self.ends[0]))

    def value(self):
        return self.smooth(self.point[None])[0] + self.kinks @ np.abs(self.point)

    def criticality(self, slack):
        """The least slope that multipliers of the right signs and subgradients leave, over the slope at the start.

        The problem is convex, so zero proves the optimum. Constraints within `slack` of their limits may bind.
        """
        steps = 1j * STEP * np.eye(len(self.point))
        first, slope = (self.smooth(each + steps).imag / STEP for each in (0, self.point))
        normals = (self.excesses(self.point + steps).imag / STEP)[:, self.excesses(self.point[None])[0] > -slack]
        at_kinks = np.diag(self.kinks)[:, (self.point == 0) & (self.kinks > 0)]
        left, size = slope + self.kinks * np.sign(self.point), np.linalg.norm(first)
        if (forces := np.hstack([normals, at_kinks])).size:
            bounds = np.repeat([[0, -1], [np.inf, 1]], [normals.shape[1], at_kinks.shape[1]], axis=1)
            left = left + forces @ lsq_linear(forces / size, -left / size, bounds, "bvls", tol=1e-14).x
        return np.linalg.norm(left) / size
