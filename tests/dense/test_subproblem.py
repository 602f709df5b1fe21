"""The trust-region subproblem, against dense linear algebra."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.optimize
from dense_models import Alone
from hypothesis import given, settings
from hypothesis import strategies as st

from pde_tr.optimize.bounded import solve_subproblem
from pde_tr.optimize.box import Box
from pde_tr.optimize.cheap_model import step_by_cheap_model
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.lbfgs import LBFGS
from pde_tr.optimize.model import Quadratic
from pde_tr.optimize.quadratic_program import QuadraticProgram
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Dual, Primal

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
SIZE = 12
seeds = st.integers(min_value=0)


class Dense:
    def __init__(self, matrix):
        self.matrix, self.diagonal = matrix, np.diag(matrix)

    def apply(self, values):
        return self.matrix @ values

    def solve(self, values, rtol, free=None):
        free = np.ones(len(values), dtype=bool) if free is None else free
        solution = np.zeros_like(values)
        solution[free] = np.linalg.solve(self.matrix[np.ix_(free, free)], values[free])
        return solution


def graded_mass(rng):
    """Neither diagonal nor uniform: the identity would hide a missing Riesz map."""
    widths = 10 ** rng.uniform(-4, 0, SIZE + 1)
    return np.diag((widths[1:] + widths[:-1]) / 3) + np.diag(widths[1:-1] / 6, 1) + np.diag(widths[1:-1] / 6, -1)


def step_for(derivative, hessian, mass, radius, lower=-np.inf, upper=np.inf):
    comm = Alone()
    box = Box(np.zeros(SIZE) + lower, np.zeros(SIZE) + upper)
    space = Space(comm, [SIZE], [Dense(mass)], [1.0], FeasibleSet.of_box(comm, box))
    model = Quadratic(space, Dual(derivative, comm), lambda s: Dual(hessian @ s.array, comm), space.riesz)
    step = solve_subproblem(model, Primal(np.zeros(SIZE), comm), radius, 1e-10)
    s = step.vector.array
    decrease = -(derivative @ s + s @ hessian @ s / 2)
    assert np.isclose(step.predicted, decrease, rtol=1e-7)
    return s, decrease


@given(seed=seeds, radius=st.floats(1e-6, 1e6))
def test_step_stays_inside_and_gains_the_cauchy_decrease(seed, radius):
    rng = np.random.default_rng(seed)
    mass, derivative, square = graded_mass(rng), rng.normal(size=SIZE), rng.normal(size=(SIZE, SIZE))
    hessian = square + square.T
    s, decrease = step_for(derivative, hessian, mass, radius)
    slope = np.sqrt(derivative @ np.linalg.solve(mass, derivative))
    curvature = np.abs(scipy.linalg.eigvalsh(hessian, mass)).max()
    assert np.sqrt(s @ mass @ s) <= radius * (1 + 1e-9)
    assert decrease >= slope * min(radius, slope / curvature) / 2 * (1 - 1e-9)


@given(seed=seeds, alpha=st.sampled_from([1.0, 1e-2, 1e-4]))
def test_bounded_step_is_the_constrained_minimum(seed, alpha):
    rng = np.random.default_rng(seed)
    mass, smoothing = graded_mass(rng), rng.normal(size=(3, SIZE))
    hessian = alpha * mass + mass @ smoothing.T @ smoothing @ mass
    derivative = mass @ rng.normal(size=SIZE)
    lower, upper = -rng.random(SIZE) * (rng.random(SIZE) < 0.7), rng.random(SIZE) + 1e-3
    s, decrease = step_for(derivative, hessian, mass, np.inf, lower, upper)
    root = scipy.linalg.cholesky(hessian)
    best = scipy.optimize.lsq_linear(root, -np.linalg.solve(root.T, derivative), (lower, upper), "bvls", tol=1e-14).x
    assert np.all((lower <= s) & (s <= upper))
    assert decrease >= -(derivative @ best + best @ hessian @ best / 2) * (1 - 1e-2)


@given(seed=seeds, radius=st.floats(1e-4, 1e2))
def test_bounded_step_decreases_an_indefinite_model(seed, radius):
    rng = np.random.default_rng(seed)
    mass, derivative, square = graded_mass(rng), rng.normal(size=SIZE), rng.normal(size=(SIZE, SIZE))
    lower, upper = -rng.random(SIZE) * (rng.random(SIZE) < 0.5), rng.random(SIZE)
    s, decrease = step_for(derivative, square + square.T, mass, radius, lower, upper)
    assert np.all((lower <= s) & (s <= upper))
    assert decrease > 0
    assert np.sqrt(s @ mass @ s) <= 1.8 * radius  # clipping is not quite the projection in this norm


@given(seeds)
@settings(max_examples=10)
def test_lbfgs_meets_its_last_secant_and_inverts_itself(seed):
    rng, comm = np.random.default_rng(seed), Alone()
    mass, square = graded_mass(rng), rng.normal(size=(SIZE, SIZE))
    secants = [(Primal(step, comm), Dual(square @ square.T @ step, comm)) for step in rng.normal(size=(5, SIZE))]
    bfgs = LBFGS().updated([*secants, (secants[0][0], -secants[0][1])])  # the last is concave, and is left out
    hessian, direction = bfgs.hessian(lambda each: Dual(mass @ each.array, comm)), Primal(rng.normal(size=SIZE), comm)
    np.testing.assert_allclose(hessian(secants[-1][0]).array, secants[-1][1].array, rtol=1e-8)
    back = bfgs.solve(hessian(direction), lambda each: Primal(np.linalg.solve(mass, each.array), comm))
    np.testing.assert_allclose(back.array, direction.array, atol=1e-6)


def test_a_derivative_is_not_added_to_a_direction():
    with np.testing.assert_raises(TypeError):
        Primal(np.ones(2), Alone()) + Dual(np.ones(2), Alone())


@given(seeds)
@settings(max_examples=20)
def test_a_program_with_many_constraints_meets_its_optimality_conditions(seed):
    generator, many = np.random.default_rng(seed), 60
    columns, slope = generator.normal(size=(SIZE, many)), 10 * generator.normal(size=SIZE)
    lower, upper, masses = -generator.random(many), generator.random(many), generator.uniform(0.5, 2, many)
    first = generator.normal(size=many)
    program = QuadraticProgram(Alone(), SIZE, lower, upper, masses, np.ones(many), first, np.full(many, 1e-7))
    for column, entry in zip(columns, slope + columns @ (masses * first), strict=True):
        program.add(column, entry)
        program.solve()
    while program.defect > 1:
        program.tighten()
        program.solve()
    values, multipliers = program.shares @ columns, program.multipliers()
    assert np.abs(slope + program.shares + columns @ (masses * multipliers)).max() < 1e-6
    assert np.abs(values - np.where(multipliers > 0, upper, lower))[multipliers != 0].max() <= 1e-7
    assert np.abs(values - np.clip(values, lower, upper)).max() <= 1e-7


@given(seed=seeds, radius=st.sampled_from([0.01, np.inf]))
def test_a_cheap_model_that_learns_finds_the_bounded_step(seed, radius):
    rng, comm = np.random.default_rng(seed), Alone()
    mass, smoothing = graded_mass(rng), rng.normal(size=(3, SIZE))
    hessian, wrong = (
        0.01 * mass + mass @ rows.T @ rows @ mass for rows in (smoothing, smoothing + 0.3 * rng.normal(size=(3, SIZE)))
    )
    derivative, lower, upper = mass @ rng.normal(size=SIZE), -rng.random(SIZE), rng.random(SIZE)
    space = Space(comm, [SIZE], [Dense(mass)], [1.0], FeasibleSet.of_box(comm, Box(lower, upper)))

    class Learning:
        bfgs = LBFGS()

        def add_secant(self, direction, action):
            self.bfgs = self.bfgs.updated([(direction, action)])

        def damping(self, direction):
            return Dual(np.zeros(SIZE), comm)

        def quadratic(self, slope):
            return Quadratic(space, slope, self.bfgs.hessian(lambda s: Dual(wrong @ s.array, comm)), space.riesz)

    model = Quadratic(space, Dual(derivative, comm), lambda s: Dual(hessian @ s.array, comm), space.riesz)
    here = SimpleNamespace(point=Primal(np.zeros(SIZE), comm), value=0.0, space=space)
    step = step_by_cheap_model(model, Learning(), here, radius, 1e-3)
    s = step.vector.array
    assert np.all((lower <= s) & (s <= upper))
    assert np.sqrt(s @ mass @ s) <= radius * (1 + 1e-9)
    assert np.isclose(step.predicted, -(derivative @ s + s @ hessian @ s / 2))
    assert step.predicted > (
        0 if step.on_boundary else 0.99 * step_for(derivative, hessian, mass, np.inf, lower, upper)[1]
    )
