"""Eigenvalues and functions of an operator, against dense ones."""

import numpy as np
import pytest
from firedrake import COMM_WORLD

from pde_tr.equations.in_time.stability import stable_step
from pde_tr.errors import SolveError
from pde_tr.solvers import spectra

pytestmark = pytest.mark.two_ranks


def shared_out(matrix):
    """This rank's entries, the action on them, and a list that grows with each action."""
    own, calls = np.array_split(np.arange(len(matrix)), COMM_WORLD.size)[COMM_WORLD.rank], []

    def action(values):
        calls.append(None)
        return matrix[own] @ np.concatenate(COMM_WORLD.allgather(values))

    return own, action, calls


def laplacian(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


@pytest.mark.parametrize(
    ("matrix", "share", "actions"),
    [
        (laplacian(300), 0.5, 10),
        (laplacian(300), 2.0, 80),
        (laplacian(1), 2.0, 1),
        (laplacian(75), 2.0, 75),
        (laplacian(300) + 1e3 * np.eye(300), 2.0, 80),
        (np.diag(np.repeat([0.0, 1.0, 7.0], 100)), 2.0, 3),
        (1e8 * np.eye(300), 2.0, 1),
    ],
)
def test_the_stable_step_is_stable_and_refined_only_as_far_as_it_is_wanted(matrix, share, actions):
    (own, action, calls), limit = shared_out(matrix), 2 / np.linalg.eigvalsh(matrix)[-1] ** 0.5
    step = stable_step(COMM_WORLD, action, np.ones(own.size), share * limit)
    assert min(share, 0.995) * limit <= step <= limit * (1 + 1e-12)
    assert len(calls) <= actions


@pytest.mark.parametrize(("factor", "step"), [(np.nan, 0.0), (0.0, np.inf)])
def test_a_stiffness_that_is_not_finite_has_no_stable_step_and_one_of_zero_has_any(factor, step):
    own, action, _ = shared_out(factor * laplacian(30))
    assert stable_step(COMM_WORLD, action, np.ones(own.size), 1.0) == step


@pytest.mark.parametrize(
    "matrix",
    [*(np.eye(size) - laplacian(size) / 5 for size in (1, 3, 200)), np.eye(50), np.diag(np.repeat([0.5, 1.0], 25))],
)
def test_the_inverse_root_is_the_dense_one(matrix):
    values = np.random.default_rng(0).normal(size=len(matrix))
    (own, action, _), (squares, vectors) = shared_out(matrix), np.linalg.eigh(matrix)
    expected = vectors @ (values @ vectors / squares**0.5)
    assert spectra.inverse_root(COMM_WORLD, action, values[own], 1e-7) == pytest.approx(expected[own], abs=1e-6)


@pytest.mark.parametrize("size", [3, 200])
def test_a_singular_operator_has_no_inverse_root(size):
    own, action, _ = shared_out(np.diag(np.append(0, np.linspace(0.3, 1, size - 1))))
    with pytest.raises(SolveError, match="singular"):
        spectra.inverse_root(COMM_WORLD, action, np.ones(own.size), 1e-7)
