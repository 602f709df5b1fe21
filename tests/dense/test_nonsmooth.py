"""The loop with a nonsmooth term, on NumPy arrays, against a primal-dual iteration that shares no code with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import pytest
from dense_models import Alone
from scipy import optimize
from test_loop import Newton, minimise

from pde_tr.optimize.box import Box
from pde_tr.optimize.coupled import Coupled
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.lengths import Lengths
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.orthants import Orthants
from pde_tr.optimize.plateaus import Anchors
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.optimize.space import Space, euclidean
from pde_tr.optimize.status import Status
from pde_tr.optimize.vectors import Dual, Primal

SIZE = 12
EYE, STEPS = np.eye(SIZE), np.diff(np.eye(SIZE), axis=0)
GRID = np.arange(SIZE).reshape(3, 4)
CORNERS = [
    EYE[other] - EYE[GRID[i, j]] for i in range(2) for j in range(3) for other in (GRID[i + 1, j], GRID[i, j + 1])
]
# The rows, their offsets, and how many make a vector.
TERMS = {
    "sparse": (EYE, np.zeros(SIZE), 1),
    "two kinks": (np.vstack([EYE, EYE]), np.repeat([0.0, -0.3], SIZE), 1),
    "groups": (EYE, np.zeros(SIZE), 3),
    "jumps": (STEPS, np.zeros(SIZE - 1), 1),
    "sparse jumps": (np.vstack([EYE / 2, STEPS]), np.zeros(2 * SIZE - 1), 1),
    "gradients": (np.array(CORNERS), np.zeros(len(CORNERS)), 2),
}


@dataclass
class DenseRows:
    matrix: np.ndarray

    def multiply(self, values, transpose=False):
        return (self.matrix.T if transpose else self.matrix) @ values

    def magnitudes(self):
        return DenseRows(np.abs(self.matrix))

    def inverse(self, blocks, diagonal):
        return lambda rhs: np.linalg.solve(self.matrix.T @ (blocks @ self.matrix) + np.diag(diagonal), rhs)


@dataclass
class Case:
    """Of x = point / units: `worth` times |Ax - b|² / 2 + ripple Σ cos 3x + weight Σ |vectors|, for |x| ≤ bound."""

    term: str
    seed: int = 0
    bound: float = np.inf
    weight: float = 0.4
    ripple: float = 0.0
    units: float = 1.0
    worth: float = 1.0

    def __post_init__(self):
        generator = np.random.default_rng(self.seed)
        self.matrix, self.data = EYE + 0.15 * generator.normal(size=(SIZE, SIZE)), generator.normal(size=SIZE)
        self.rows, self.offset, self.width = TERMS[self.term]

    def lengths(self, x):
        return np.linalg.norm((self.rows @ x + self.offset).reshape(-1, self.width), axis=1)

    def gradient(self, x):
        return self.matrix.T @ (self.matrix @ x - self.data) - 3 * self.ripple * np.sin(3 * x)

    def start(self, x=0.0):
        weights = np.full(len(self.rows) // self.width, self.weight * self.worth)
        alone = np.flatnonzero(np.count_nonzero(self.rows, axis=1) == 1)
        unknowns = np.abs(self.rows[alone]).argmax(axis=1)
        kinks = -self.units * self.offset[alone] / self.rows[alone, unknowns]
        if self.term in ("sparse", "two kinks"):
            term = Orthants.of(SIZE, unknowns, kinks, weights / self.units)
        else:
            lengths = Lengths(
                DenseRows(self.rows / self.units), self.offset, np.full(weights.size, self.width), weights
            )
            term = Coupled(lengths, Anchors(alone, unknowns, kinks))
        limit = np.full(SIZE, self.bound * self.units)
        feasible = FeasibleSet(Polytope.of_box(Alone(), Box(-limit, limit)), term)
        space = Space(Alone(), [SIZE], [euclidean(SIZE)], [1.0], feasible)
        return Fit(self, space, Primal(self.units * (x + np.zeros(SIZE)), Alone()))

    def oracle(self):
        """Condat's and Vũ's iteration."""
        x, dual = np.zeros(SIZE), np.zeros(len(self.rows))
        step = 1 / (np.linalg.norm(self.matrix, 2) ** 2 + np.linalg.norm(self.rows, 2) ** 2)
        for _ in range(2000):
            x, old = np.clip(x - step * (self.gradient(x) + self.rows.T @ dual), -self.bound, self.bound), x
            vectors = (dual + self.rows @ (2 * x - old) + self.offset).reshape(-1, self.width)
            dual = (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True) / self.weight, 1)).ravel()
        return x

    def distance(self, x):
        """To the subdifferential of scalar terms without bounds, by bounded least squares."""
        values = self.rows @ x + self.offset
        known = self.gradient(x) + self.weight * self.rows.T @ np.sign(values)
        found = optimize.lsq_linear(self.rows[values == 0].T, -known, (-self.weight, self.weight), method="bvls")
        return np.linalg.norm(found.fun)


class Fit(Evaluation):
    def __init__(self, case, space, point):
        self.case, self.space, self.point, self.x = case, space, point, point.array / case.units
        smooth = np.sum((case.matrix @ self.x - case.data) ** 2) / 2 + case.ripple * np.cos(3 * self.x).sum()
        self.value = case.worth * (smooth + case.weight * case.lengths(self.x).sum())

    @cached_property
    def derivative(self):
        return Dual(self.case.worth / self.case.units * self.case.gradient(self.x), Alone())

    def hessian(self, direction, accuracy=0.0):
        case, change = self.case, direction.array
        action = case.matrix.T @ (case.matrix @ change) - 9 * case.ripple * np.cos(3 * self.x) * change
        return Dual(case.worth / case.units**2 * action, Alone())

    def nearby(self, point, looseness=0.0):
        return Fit(self.case, self.space, point)


@pytest.mark.parametrize("bound", [np.inf, 0.5])
@pytest.mark.parametrize("term", TERMS)
def test_the_minimiser_and_its_zeros_are_the_oracles_in_any_units(term, bound):
    case = Case(term, seed=4, bound=bound, weight=1.0 if term == "groups" else 0.4)
    expected = case.oracle()
    zeros = case.lengths(expected) < 1e-8
    assert 0 < zeros.sum() < zeros.size
    for source, units, worth in [(Newton, 2.0**-30, 1e9), (Newton if bound < 1 else LimitedMemory, 2.0**30, 1e-9)]:
        state, ending = minimise(replace(case, units=units, worth=worth).start(), source())
        assert ending.status is Status.converged
        assert state.here.x == pytest.approx(expected, abs=1e-6)
        assert np.array_equal(case.lengths(state.here.x) == 0, zeros)
        assert np.array_equal(np.abs(state.here.x) == bound, np.abs(expected) > bound - 1e-8)


@pytest.mark.parametrize("term", ["sparse", "two kinks", "jumps", "sparse jumps"])
def test_the_criticality_is_the_distance_to_the_subdifferential(term):
    case, x = Case(term), np.array([0, 0, 0, 0.3, 0.3, 1, 1, 1, 1, -2, 0, 0])
    assert case.distance(x) * (1 - 1e-12) <= case.start(x).criticality <= 1.01 * case.distance(x)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("term", ["sparse", "jumps"])
def test_without_convexity_values_fall_to_a_critical_point(term, seed):
    case, values = Case(term, seed, ripple=0.5, weight=1.0), []
    state, ending = minimise(case.start(0.05), record=lambda state: values.append(state.here.value) or True)
    assert ending.status is Status.converged
    assert np.diff(values).max() <= 1e-12
    assert case.distance(state.here.x) <= state.tolerance + 1e-13


@pytest.mark.parametrize("term", ["sparse", "groups", "sparse jumps"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_large_weight_gives_exactly_zero(term, start):
    for seed, weight in product(range(8), [1e3, 1e6, 1e9, 1e12]):
        state, ending = minimise(Case(term, seed, weight=weight).start(start))
        assert ending.status is Status.converged
        assert not state.here.x.any()


@pytest.mark.parametrize(("weight", "start"), [(1e12, 0.0), (1e9, np.linspace(0, 0.1, SIZE)), (1e4, np.arange(SIZE))])
def test_a_large_weight_on_jumps_does_not_hide_the_slope_of_the_mean(weight, start):
    case = Case("jumps", weight=weight)
    state, ending = minimise(case.start(start))
    column = case.matrix.sum(axis=1)
    assert ending.status is Status.converged
    assert state.here.x == pytest.approx(column @ case.data / (column @ column), rel=1e-7)
