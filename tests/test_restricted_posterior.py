"""The posterior within bounds and constraints, against SciPy's truncated normal, quadrature and rejection."""

from functools import cache

import numpy as np
import pytest
from firedrake import *
from helpers import solve_quietly
from irksome import Dt
from scipy.stats import truncnorm
from test_posterior import units, whole

import pde_tr as tr
from pde_tr.uncertainty import restricted

RTOL = 0.02


@cache
def rod(cells=8):
    return FunctionSpace(UnitIntervalMesh(cells), "CG", 1)


def numbers(data, weights=(100.0, 25.0), constraints=None, **bounds):
    """Two numbers, each of which is observed. Returns the problem, and the centre and width of its Gaussian."""
    V = rod()
    u, v, q = Function(V), TestFunction(V), Function(VectorFunctionSpace(V.mesh(), "R", 0, dim=2))
    (x,) = SpatialCoordinate(V.mesh())
    problem = tr.Problem(
        state=u,
        control=tr.Control(q, **bounds),
        residual=(u - q[0] * (1 - x) - q[1] * x) * v * dx,
        objective=[tr.Observation(u, data, points=[0.0, 1.0], weight=weights), tr.Prior(q, sigma=1.0)],
        constraints=constraints(u, q) if constraints else [],
    )
    precision = np.add(weights, 1)
    return problem, np.multiply(data, weights) / precision, precision**-0.5


def entries(function):
    return function.dat.data_ro.reshape(-1).copy() if function.ufl_element().family() == "Real" else whole(function)


def posterior_of(problem, control=None, rtol=RTOL):
    return tr.posterior(problem, control=solve_quietly(problem).control if control is None else control, rtol=rtol)


def check(found, points, weights=None, count=200, rtol=RTOL):
    """Against the moments of weighted points, to five times the standard error. Returns samples."""
    mean = np.average(points, axis=0, weights=weights)
    deviation = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    assert (np.abs(entries(found.mean) - mean) <= 5 * rtol * deviation + 1e-9).all()
    assert entries(found.deviation) == pytest.approx(deviation, rel=5 * rtol, abs=1e-9)
    samples = np.array([entries(each) for each in found.sample(count)])
    assert (np.abs(samples.mean(axis=0) - mean) <= 5 * deviation / count**0.5 + 1e-9).all()
    assert samples.std(axis=0) == pytest.approx(deviation, rel=5 / count**0.5, abs=1e-9)
    return samples


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("data", "lower", "upper"),
    [
        ([0.02, -0.3], [0, 0], [np.inf, np.inf]),
        ([-30.0, 0.5], [0, 0.1], [np.inf, 0.101]),
        ([0.3, 0.5], [-9, -np.inf], [9, 4]),
    ],
    ids=["near and active", "far in the tail, and narrow", "out of reach"],
)
def test_bounded_numbers_are_truncated_normals(data, lower, upper):
    problem, centre, width = numbers(data, lower=lower, upper=upper)
    found = posterior_of(problem, np.clip(centre, lower, upper), rtol=0.01)
    shares = (np.arange(20000)[:, None] + 0.5) / 20000
    samples = check(
        found, truncnorm.ppf(shares, (lower - centre) / width, (upper - centre) / width, centre, width), rtol=0.01
    )
    assert ((lower < samples) & (samples < upper)).all()


def test_a_number_between_equal_bounds_is_known():
    problem, centre, width = numbers([0.3, 0.5], lower=[0.1, -9], upper=[0.1, 9])
    found = posterior_of(problem)
    assert entries(found.mean) == pytest.approx([0.1, centre[1]])
    assert entries(found.deviation) == pytest.approx([0, width[1]])
    assert {entries(each)[0] for each in found.sample(5)} == {0.1}


def density(points, centre, width):
    exponent = (((points - centre) / width) ** 2).sum(axis=1) / 2
    return np.exp(exponent.min() - exponent)


def polar(radii):
    angles = np.linspace(-np.pi, np.pi, 1500, endpoint=False)
    return np.outer(radii, np.exp(1j * angles)).reshape(-1, 1).view(float)


@pytest.mark.parametrize(
    ("data", "bounds"),
    [
        pytest.param([0.8, 0.5], {"upper": 1.0}, marks=pytest.mark.long),
        pytest.param([1.6, 1.2], {"upper": 1.0}, marks=pytest.mark.long),
        pytest.param([0.7, 0.5], {"lower": 1.0}, marks=pytest.mark.long),
        pytest.param([0.6, 0.3], {"lower": 1.0}, marks=pytest.mark.long),
        pytest.param([1.6, 1.2], {"lower": 1.0, "upper": 1.0}, marks=[pytest.mark.two_ranks, pytest.mark.long]),
    ],
    ids=["near a disk's edge", "pressed against it", "outside a disk", "pressed from outside", "on a circle"],
)
def test_a_curved_constraint_counts_with_its_curvature(data, bounds):
    problem, centre, width = numbers(data, constraints=lambda u, q: tr.Constraint(inner(q, q), **bounds), start=data)
    lower, upper = bounds.get("lower", 0.0), bounds.get("upper", 4.0)
    points = polar(np.sqrt(lower + (upper - lower) * (np.arange(1500) + 0.5) / 1500))
    squares = (check(posterior_of(problem), points, density(points, centre, width)) ** 2).sum(axis=1)
    assert lower - 1e-6 <= squares.min() and squares.max() <= upper + 1e-6


def test_an_equality_on_a_circle_is_met_by_every_sample():
    problem, *_ = numbers([1.6, 1.2], constraints=lambda u, q: tr.Constraint(inner(q, q), lower=1, upper=1), start=1.0)
    samples = np.array([entries(each) for each in posterior_of(problem, rtol=0.2).sample(10)])
    assert (samples**2).sum(axis=1) == pytest.approx(1.0, abs=1e-6) and samples.std(axis=0).min() > 0.01


@pytest.mark.long
def test_a_constraint_that_no_sample_meets_is_refused():
    problem, *_ = numbers([0.3, 0.5], lower=0, constraints=lambda u, q: tr.Constraint(u * dx, upper=-1.0))
    with pytest.raises(tr.ProblemError, match="no room"):
        tr.posterior(problem)
    problem, *_ = numbers([0.3, 0.5], constraints=lambda u, q: tr.Constraint(inner(q, q), upper=-1.0))
    with pytest.raises(tr.ProblemError, match="too far from linear"):
        tr.posterior(problem, control=np.array([0.3, 0.5]))


class Source:
    """A field in -u'' = q, and its dense Gaussian."""

    def __init__(self, cells=8, data=(0.02, 0.035), weight=1e4, length=0.5):
        self.V = V = rod(cells)
        self.u, self.q, v = Function(V), Function(V), TestFunction(V)
        self.stated = {
            "state": self.u,
            "residual": (inner(grad(self.u), grad(v)) - self.q * v) * dx,
            "bcs": DirichletBC(V, 0, "on_boundary"),
        }
        prior, self.x = tr.Prior(self.q, mean=0.5, sigma=0.5, length=length), whole(V.mesh().coordinates)
        self.objective = [tr.Observation(self.u, data, points=[0.25, 0.75], weight=weight), prior]
        alone = tr.reduced_functional(tr.Problem(**self.stated, control=self.q, objective=prior))
        precision = np.array([whole(alone.hessian(unit)) for unit in units(V)])
        # Linear elements are exact at the nodes, where Green's function is piecewise linear.
        gaps, is_end = np.abs(self.x - self.x[:, None]) * cells, np.isin(self.x, [0, 1])
        self.mass = (np.diag(4 - 2 * is_end) + np.isclose(gaps, 1)) / (6 * cells)
        self.solve = (np.minimum(self.x, self.x[:, None]) - np.outer(self.x, self.x)) @ self.mass
        seen = self.solve[[np.abs(self.x - each).argmin() for each in (0.25, 0.75)]]
        self.covariance = np.linalg.inv(precision + weight * seen.T @ seen)
        self.centre = self.covariance @ (0.5 * precision.sum(axis=1) + weight * seen.T @ data)

    def problem(self, constraints=(), **bounds):
        control = tr.Control(self.q, **bounds)
        return tr.Problem(**self.stated, control=control, objective=self.objective, constraints=list(constraints))

    def draws(self, count=200_000, integral=None):
        draws = np.random.default_rng(1).multivariate_normal(self.centre, self.covariance, count)
        if integral is None:
            return draws
        row = self.mass.sum(axis=0)
        return draws + np.outer(integral - draws @ row, self.covariance @ row / (row @ self.covariance @ row))


@pytest.mark.two_ranks
def test_a_field_within_bounds_and_with_a_given_integral():
    source = Source()
    (x,) = SpatialCoordinate(source.V.mesh())
    found = posterior_of(source.problem([tr.Constraint(source.q * dx, lower=0.3, upper=0.3)], lower=0, upper=0.4 + x))

    def holds(points):
        return ((points >= 0) & (points <= 0.4 + source.x)).all(axis=1)

    samples = check(found, (draws := source.draws(integral=0.3))[holds(draws)])
    assert holds(samples).all() and samples @ source.mass.sum(axis=0) == pytest.approx(0.3, abs=1e-8)


@pytest.mark.parametrize(
    "cells", [pytest.param(8, marks=pytest.mark.two_ranks), pytest.param(128, marks=pytest.mark.long)]
)
def test_a_state_constraint_beside_one_that_is_a_bound(cells):
    source = Source(cells)
    found = posterior_of(source.problem([tr.Constraint(source.u, upper=0.035), tr.Constraint(source.q, upper=0.8)]))

    def holds(points):
        return ((points @ source.solve.T <= 0.035 + 1e-8) & (points <= 0.8)).all(axis=1)

    assert holds(check(found, (draws := source.draws())[holds(draws)])).all()


@pytest.mark.parametrize("integral", [None, pytest.param(0.35, marks=pytest.mark.long)])
@pytest.mark.two_ranks
def test_a_field_whose_bounds_are_thinned_out(monkeypatch, integral):
    monkeypatch.setattr(restricted, "FEW", 10)
    source = Source(64)
    lower = Function(source.V).interpolate(conditional(abs(SpatialCoordinate(source.V.mesh())[0] - 0.5) < 1e-3, 0.3, 0))
    constraints = [tr.Constraint(source.q * dx, lower=integral, upper=integral)] if integral else []
    found, draws = posterior_of(source.problem(constraints, lower=lower)), source.draws(integral=integral)
    samples = check(found, draws[(draws >= whole(lower)).all(axis=1)])
    assert (samples >= whole(lower)).all()
    assert not integral or samples @ source.mass.sum(axis=0) == pytest.approx(integral, abs=1e-8)


@pytest.mark.two_ranks
def test_a_state_constraint_out_of_reach_changes_nothing():
    source = Source(80)
    found = posterior_of(source.problem([tr.Constraint(source.u, upper=1.0)]), control=0.0)
    assert whole(found.mean) == pytest.approx(source.centre, rel=1e-3)
    assert whole(found.deviation) == pytest.approx(np.diag(source.covariance) ** 0.5, rel=1e-3)


@pytest.mark.long
def test_a_nonlinear_constraint_at_every_node_of_one_of_two_experiments():
    source = Source(80)
    other = tr.Problem(
        **source.stated,
        control=tr.Control(source.q),
        objective=tr.Observation(source.u, [0.0], points=[0.5], weight=0),
        constraints=tr.Constraint(source.u * source.q, upper=0.025),
    )

    def holds(points):
        return (points * (points @ source.solve.T) <= 0.025 + 1e-7).all(axis=1)

    found = posterior_of([source.problem(), other])
    assert holds(check(found, (draws := source.draws())[holds(draws)])).all()


@pytest.mark.long
def test_thinning_in_two_dimensions_agrees_with_all_the_bounds(monkeypatch):
    def problem(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u, v, q = Function(V), TestFunction(V), Function(V)
        objective = [tr.Observation(u, [0.01], points=[(0.3, 0.4)], weight=1e4), tr.Prior(q, sigma=1.0, length=0.6)]
        residual, bcs = (inner(grad(u), grad(v)) - q * v) * dx, DirichletBC(V, 0, "on_boundary")
        return tr.Problem(state=u, control=tr.Control(q, lower=0), residual=residual, bcs=bcs, objective=objective)

    meshes = MeshHierarchy(UnitSquareMesh(16, 16), 1)
    thinned = tr.posterior(problem, meshes, 0.0, rtol=RTOL)
    monkeypatch.setattr(restricted, "FEW", np.inf)
    full = tr.posterior(problem, meshes, 0.0, rtol=RTOL)
    assert abs(np.mean((whole(thinned.mean) - whole(full.mean)) / whole(full.deviation))) < 2 * RTOL
    assert np.mean(whole(thinned.deviation) / whole(full.deviation)) == pytest.approx(1.0, abs=2 * RTOL)
    assert min(whole(each).min() for each in thinned.sample(20)) >= 0


@pytest.mark.long
def test_a_constraint_holds_at_every_time():
    V = rod()
    u, v, t, q = Function(V), TestFunction(V), Constant(0), Function(FunctionSpace(V.mesh(), "R", 0))
    problem = tr.Problem(
        state=u,
        control=q,
        residual=(Dt(u) - q) * v * dx,
        time=tr.Time(t, end=2.0, steps=4, initial=0.0),
        objective=[tr.Observation(u, [[0.6]], points=[0.5], times=[1.0], weight=99.0), tr.Prior(q, sigma=1.0)],
        constraints=tr.Constraint(u, upper=1.0),
    )
    right = truncnorm(-np.inf, (0.5 - 0.594) / 0.1, 0.594, 0.1)
    assert check(posterior_of(problem), right.ppf((np.arange(20000)[:, None] + 0.5) / 20000)).max() <= 0.5 + 1e-7
