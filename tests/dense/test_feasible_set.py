"""Linear constraints beside `L1` terms and bounds, on seeded random problems in any units."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from dense_models import Alone
from scipy import optimize, sparse
from test_loop import Newton, minimise
from test_nonsmooth import EYE, SIZE, TERMS, Case, Fit

from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.polytope import Polytope
from pde_tr.optimize.quasi_newton import LimitedMemory
from pde_tr.optimize.space import Diagonal
from pde_tr.optimize.status import Status
from pde_tr.optimize.vectors import Primal


@dataclass
class Limited:
    """A `Case` with `lower <= normals @ x <= upper`."""

    case: Case
    normals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rng: np.random.Generator

    @classmethod
    def drawn(cls, term, seed, **settings):
        """Volumes, sums over parts and moments, which may repeat each other or leave a single point."""
        rng = np.random.default_rng(seed)
        bound, weight = rng.choice([np.inf, 1.0, 0.3]), rng.choice([0.01, 0.4, 0.4, 2.0, 1e4])
        units, worth = 2.0 ** rng.integers(-30, 30), 10 ** rng.uniform(-9, 9)
        case = Case(term, seed, **{"bound": bound, "weight": weight, "units": units, "worth": worth, **settings})
        kinds = [np.ones(SIZE), 1.0 * (np.arange(SIZE) < 5), 1.0 * (np.arange(SIZE) >= 5), np.linspace(-1, 1, SIZE)]
        kinds += [rng.uniform(0.1, 1, SIZE), rng.normal(size=SIZE), EYE[3]]
        normals = np.array([kinds[each] for each in rng.integers(len(kinds), size=rng.integers(1, 5))])
        reach = min(case.bound, 1.0)
        inside = [rng.uniform(-reach, reach, SIZE), rng.uniform(0, reach, SIZE), np.zeros(SIZE), np.full(SIZE, reach)]
        values = normals @ inside[rng.choice(4, p=[0.35, 0.35, 0.2, 0.1])]
        slack = rng.choice([0, 0, 0.3, np.inf], (2, len(normals)))
        return cls(case, normals, values - slack[0], values + slack[1], rng)

    def solve(self, source=Newton, is_sparse=False):
        """Returns the minimiser and the multipliers in plain units. Every iterate must be feasible."""
        case, rng, plain = self.case, self.rng, self.case.start().space
        scales = 10 ** rng.uniform(-6, 6, len(self.normals))
        rows = scales[:, None] * self.normals / case.units
        polytope = Polytope(
            Alone(), plain.box, sparse.csr_array(rows) if is_sparse else rows, scales * self.lower, scales * self.upper
        )
        feasible = FeasibleSet(polytope.with_blocks(), plain.feasible.l1)
        space = replace(plain, metrics=[Diagonal(10 ** rng.uniform(-1, 0, SIZE))], feasible=feasible)
        start = space.clip(Primal(case.units * rng.choice([0, 1, 100]) * rng.normal(size=SIZE), Alone()))

        def record(state):
            x = state.here.x
            values, terms = self.normals @ x, np.abs(self.normals) @ np.abs(x)
            assert (np.abs(values - np.clip(values, self.lower, self.upper)) <= 1e-12 * terms).all()
            assert (np.abs(x) <= case.bound).all()
            return True

        state, ending = minimise(Fit(case, space, feasible.snap(space, start, start)), source(), record=record)
        assert ending.status is Status.converged
        assert state.iteration <= (100 if source is LimitedMemory or case.ripple else 12)
        here = state.here
        return here.x, feasible.face(space, here.point, here.derivative).multipliers * scales / case.worth

    def assert_optimal(self, x, multipliers):
        """SciPy looks for the subgradient and the bounds' forces that these multipliers need."""
        case, values, vectors = self.case, self.normals @ x, self.case.rows @ x + self.case.offset
        for side, limits in ((multipliers > 0, self.upper), (multipliers < 0, self.lower)):
            assert values[side] == pytest.approx(limits[side], abs=1e-11)
        sizes = np.repeat(case.lengths(x), case.width)
        is_kink = sizes == 0
        known = case.weight * case.rows.T @ (vectors / np.where(is_kink, 1.0, sizes))
        slope = case.gradient(x) + multipliers @ self.normals + known
        kinks, held = case.weight * case.rows[is_kink].T, (EYE * np.sign(x))[:, np.abs(x) == case.bound]
        columns, lower = np.hstack([kinks, held]), np.repeat([-1.0, 0.0], [kinks.shape[1], held.shape[1]])
        upper = np.where(lower < 0, 1.0, np.inf)
        if case.width > 1 and is_kink.any():  # a ball is the intersection of half-spaces, which are added as needed
            assert _distance_with_balls(columns, slope, kinks.shape[1] // case.width, case.width) <= 1e-5 * (
                1 + case.weight
            )
        if columns.size:
            slope = optimize.lsq_linear(columns, -slope, (lower, upper), method="bvls", tol=1e-14).fun
        assert np.linalg.norm(slope) <= 1e-5 + 1e-9 * case.weight


def _distance_with_balls(columns, slope, balls, width):
    """The least largest entry of `slope + columns @ y`, for `balls` vectors of at most unit length and then signs."""
    size, ones = columns.shape[1], np.ones((SIZE, 1))
    cuts, limits = [*np.hstack([columns, -ones]), *np.hstack([-columns, -ones])], [*-slope, *slope]
    bounds = [(-1, 1)] * (balls * width) + [(0, None)] * (size - balls * width + 1)
    while True:
        found = optimize.linprog(np.eye(size + 1)[-1], cuts, limits, bounds=bounds)
        vectors = found.x[: balls * width].reshape(balls, width)
        if not (outside := np.flatnonzero(np.linalg.norm(vectors, axis=1) > 1 + 1e-4)).size:
            return found.fun
        for ball in outside:
            cuts.append(np.zeros(size + 1))
            cuts[-1][ball * width : (ball + 1) * width] = vectors[ball] / np.linalg.norm(vectors[ball])
            limits.append(1.0)


def check(term, seed):
    limited = Limited.drawn(term, seed, ripple=0.5 * (seed % 5 == 4))
    limited.assert_optimal(*limited.solve(LimitedMemory if seed % 7 == 6 else Newton, is_sparse=seed % 3 == 2))


@pytest.mark.parametrize("seeds", [range(7), pytest.param(range(7, 200), marks=pytest.mark.long)])
@pytest.mark.parametrize("term", TERMS)
def test_every_iterate_is_feasible_and_the_last_is_optimal_with_its_multipliers(term, seeds):
    for seed in seeds:
        check(term, seed)
