"""Small inversions on an interval that share their kernels, and the linear ones again as dense algebra."""

from functools import cache

import numpy as np
from firedrake import *
from irksome import Dt

import pde_tr as tr

PLACES = np.linspace(0.02, 0.98, 60)


@cache
def rod(cells=16):
    return UnitIntervalMesh(cells)


def source_problem(data, mesh=None, places=PLACES, sigma=10.0, length=0.4, more=(), control=None, **observed):
    """The source m of -u'' = m."""
    V = FunctionSpace(mesh or rod(), "CG", 1)
    u, m, v = Function(V, name="u"), Function(V, name="m"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=tr.Control(m, **(control or {})),
        residual=(u.dx(0) * v.dx(0) - m * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=[
            tr.Observation(u, data, points=places, **observed),
            tr.Prior(m, sigma=sigma, length=length),
            *(each(u, m) for each in more),
        ],
        outputs={"middle": tr.AtPoints(u, [0.5]), "total": m * dx},
    )


def cooling_problem(data, places=(0.25, 0.5), times=(0.05, 0.1, 0.15), sigma=1.0, **observed):
    """The initial value m of u_t = u''."""
    V, t = FunctionSpace(rod(), "CG", 1), Constant(0)
    u, m, v = Function(V, name="u"), Function(V, name="m"), TestFunction(V)
    return tr.Problem(
        state=u,
        control=m,
        residual=(Dt(u) * v + u.dx(0) * v.dx(0)) * dx,
        time=tr.Time(t, end=0.2, steps=4, initial=m),
        objective=[
            tr.Observation(u, data, points=places, times=times, **observed),
            tr.Prior(m, sigma=sigma, length=0.4),
        ],
        outputs={"end": tr.AtPoints(u, [0.0]), "total": m * dx},
    )


def in_order(function):
    """The nodal values from left to right, on all ranks."""
    mesh = function.function_space().mesh()
    x, values = (np.concatenate(mesh.comm.allgather(each.dat.data_ro)) for each in (mesh.coordinates, function))
    return values[np.argsort(x)]


class DenseRod:
    """`source_problem` in NumPy."""

    def __init__(self, cells=16, places=PLACES):
        self.nodes, self.width = np.linspace(0, 1, cells + 1), 1 / cells
        differences = np.diff(np.eye(cells + 1), axis=0)
        self.stiffness = differences.T @ differences / self.width
        mass = self.width * (np.abs(differences).T @ np.abs(differences) / 2 + differences.T @ differences / 6) / 2
        self.lumped, self.states = mass.sum(axis=0), np.zeros_like(mass)
        self.states[1:-1] = np.linalg.solve(self.stiffness[1:-1, 1:-1], mass[1:-1])
        self.forward, self.outputs = self.at(places), np.vstack([self.at([0.5]), self.lumped])

    def at(self, places):
        return np.array([np.interp(places, self.nodes, column) for column in self.states.T]).T

    def prior(self, sigma=10.0, length=0.4):
        kappa = np.sqrt(12) / length
        operator = self.stiffness + np.diag(kappa**2 * self.lumped)
        operator[[0, -1], [0, -1]] += (np.sqrt(2) - 1) * kappa
        root = np.linalg.inv(operator) * np.sqrt(self.lumped)
        root *= sigma / np.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T

    def drawn(self, seed, noise=0.02, outliers=0.0):
        """A truth from the prior, and its data. That share of them is off by 20 to 50 times the noise."""
        generator = np.random.default_rng(seed)
        truth = np.linalg.cholesky(self.prior()) @ generator.normal(size=self.nodes.size)
        errors = generator.normal(size=len(self.forward))
        bad = generator.choice(errors.size, round(outliers * errors.size), replace=False)
        errors[bad] = generator.choice([-1, 1], bad.size) * generator.uniform(20, 50, bad.size)
        return truth, self.forward @ truth + noise * errors

    def posterior(self, data, weight, **prior):
        weighted = self.forward.T * weight
        covariance = np.linalg.inv(weighted @ self.forward + np.linalg.inv(self.prior(**prior)))
        return covariance @ weighted @ data, covariance

    def negative_log_evidence(self, data, weight, **prior):
        covariance = self.forward @ self.prior(**prior) @ self.forward.T + np.diag(np.ones(len(data)) / weight)
        return (data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2
