"""Linear constraints within bounds, against the conditions for an optimum."""

import numpy as np
import pytest
from dense_models import Alone

from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.box import Box
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.space import Diagonal, Space
from pde_tr.optimize.vectors import Dual, Primal

SIZE, ALONE = 30, Alone()


def drawn(seed):
    """Some equalities and inequalities in very different units, one of them twice, and a point that meets them."""
    rng = np.random.default_rng(seed)
    inside, count = rng.uniform(0, 1, SIZE), 1 + seed % 5
    rows = rng.normal(size=(count, SIZE)) * 10 ** rng.uniform(-6, 6, (count, 1))
    rows[-1] = 3 * rows[0] if seed % 3 == 0 else rows[-1]
    slack = np.abs(rows).sum(axis=1) * rng.choice([0, 0.02, np.inf], (2, count))
    box = Box(np.where(rng.random(SIZE) < 0.9, 0.0, -np.inf), np.ones(SIZE))
    feasible = Polytope(ALONE, box, rows, rows @ inside - slack[0], rows @ inside + slack[1])
    return feasible, inside, 10 ** rng.uniform(-3, 0, SIZE), rng


def assert_optimal(feasible, x, slope, multipliers, tolerance):
    values, terms, whole = feasible.rows @ x, np.abs(feasible.rows) @ np.abs(x), slope + multipliers @ feasible.rows
    assert feasible.holds(x, 1e-11)
    assert (np.abs(values - feasible.upper) <= 1e-11 * terms)[multipliers > 0].all()
    assert (np.abs(values - feasible.lower) <= 1e-11 * terms)[multipliers < 0].all()
    assert (whole[x > feasible.box.lower] <= tolerance).all()
    assert (whole[x < feasible.box.upper] >= -tolerance).all()


@pytest.mark.parametrize("seed", range(0, 300, 50))
def test_the_projection_is_the_nearest_feasible_point(seed):
    for feasible, _, mass, rng in map(drawn, range(seed, seed + 50)):
        target = 10 ** rng.uniform(-1, 2) * rng.normal(size=SIZE)
        x, multipliers = feasible.nearest(target, mass)
        assert_optimal(feasible, x, mass * (x - target), multipliers, 1e-10)


def test_a_projection_onto_nothing_ends_and_shows_it():
    box = Box(np.zeros(SIZE), np.ones(SIZE))
    for limits in ([SIZE + 1.0, -np.inf], [20.0, -10.0]):
        empty = Polytope(ALONE, box, np.ones((2, SIZE)) * [[1], [-1]], np.array(limits), np.full(2, np.inf))
        assert not empty.holds(empty.nearest(np.zeros(SIZE), np.ones(SIZE))[0], 1e-3)


@pytest.mark.parametrize("is_convex", [True, False])
def test_steps_stay_feasible_and_lead_to_the_optimum(is_convex):
    for feasible, x, mass, rng in map(drawn, range(40)):
        square, slope = rng.normal(size=(SIZE, SIZE)), 5 * rng.normal(size=SIZE)
        hessian = square @ square.T / SIZE + np.diag(mass) - (not is_convex) * np.diag(np.isfinite(feasible.box.lower))
        space = Space(ALONE, [SIZE], [Diagonal(mass)], [1.0], planes := FeasibleSet(feasible))
        point, radius = Primal(x, ALONE), np.inf if is_convex else 0.5
        for _ in range(3 if is_convex else 100):
            derivative = Dual(slope + hessian @ point.array, ALONE)
            model = Quadratic(space, derivative, lambda d, h=hessian: Dual(h @ d.array, ALONE), space.riesz)
            step = solve_subproblem(model, point, radius, 1e-5)
            s = step.vector.array
            assert step.predicted == pytest.approx(-derivative.array @ s - s @ hessian @ s / 2, abs=1e-9)
            assert step.predicted >= -1e-12
            assert space.norm(step.vector) <= radius * (1 + 1e-7)
            assert feasible.holds(point.array + s, 1e-11)
            point = space.advance(point, step.vector)
            if space.norm(step.vector) < 1e-9:
                break
        derivative = Dual(slope + hessian @ point.array, ALONE)
        assert_optimal(feasible, point.array, derivative.array, planes.face(space, point, derivative).multipliers, 1e-6)
