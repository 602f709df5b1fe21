"""The generated problems in NumPy and SciPy alone, in plain units. All integrals are exact."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from math import sqrt

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import splu

from .generated_cases import Case

Array = NDArray[np.float64]
WALL, LOAD, STEPS = 0.2, 1.0, 16
_GAMMA = 1 - 1 / sqrt(2)
TABLEAUX = {"implicit-euler": np.ones((1, 1)), "sdirk2": np.array([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]])}


def steps_of(case: Case) -> int:
    return 4 if case.tape else STEPS


@dataclass(frozen=True)
class Limits:
    lower: float = -np.inf
    upper: float = np.inf
    level: float = np.inf
    """The constraint's upper bound."""


def _tables(nodes: Array, cells: NDArray[np.integer], degree: int) -> tuple[Array, Array, list[sparse.csr_matrix]]:
    """Quadrature points and weights, and the basis functions' values and derivatives there."""
    line, line_weights = np.polynomial.legendre.leggauss(6)
    line, line_weights, dimension = (line + 1) / 2, line_weights / 2, nodes.shape[1]
    if dimension == 1:
        reference, weights = line[:, None], line_weights
    else:
        reference = np.array([(a, b * (1 - a)) for a in line for b in line])
        weights = np.outer(line_weights * (1 - line), line_weights).ravel()
    points, measures, blocks = [], [], []
    for cell in cells:
        corners = nodes[cell] if dimension == 2 else np.array([nodes[cell].min(axis=0), nodes[cell].max(axis=0)])
        edges = corners[1:] - corners[0]
        at, own = reference @ edges, nodes[cell] - corners[0]
        if dimension == 1:
            rows = [
                np.vander(at[:, 0], degree + 1, True),
                np.arange(degree + 1) * at ** np.maximum(np.arange(degree + 1) - 1, 0),
            ]
            inverse = np.linalg.inv(np.vander(own[:, 0], degree + 1, True))
        else:
            rows = [np.column_stack([np.ones(len(at)), at]), *(np.tile(unit, (len(at), 1)) for unit in np.eye(3)[1:])]
            inverse = np.linalg.inv(np.column_stack([np.ones(3), own]))
        points.append(at + corners[0])
        measures.append(weights * abs(np.linalg.det(edges)))
        blocks.append([each @ inverse for each in rows])
    columns = np.repeat(cells, len(weights), axis=0).ravel()
    starts = np.arange(0, columns.size + 1, cells.shape[1])
    tables = [sparse.csr_matrix((each.ravel(), columns, starts)) for each in np.swapaxes(blocks, 0, 1)]
    return np.concatenate(points), np.concatenate(measures), tables


class Oracle:
    def __init__(self, case: Case, nodes: Array, cells: NDArray[np.integer]) -> None:
        self.case, self.cells, x = case, cells, nodes[:, 0]
        points, self.weights, (self.basis, *slopes) = _tables(nodes, cells, case.degree)
        self.local = self.basis.data.reshape(len(cells), -1, cells.shape[1]).copy()
        along, weigh = points[:, 0], sparse.diags(self.weights)
        self.tested = self.basis.T @ weigh
        self.mass = self.tested @ self.basis
        self.operator = sum(each.T @ weigh @ each for each in slopes) + case.drift * self.tested @ slopes[0] + self.mass
        self.target = np.polyval(case.target[::-1], along)
        on_wall = {"all": ((nodes < 1e-9) | (nodes > 1 - 1e-9)).any(axis=1), "left": x < 1e-9, "none": x < -1}
        self.fixed = on_wall[case.walls]
        # The control's values at the quadrature points, the source that it makes, and its Gram matrix.
        by_cell = sparse.kron(sparse.identity(len(cells)), np.ones((len(along) // len(cells), 1)))
        self.values = by_cell.tocsr() if case.control == "cells" else self.basis
        self.source, self.gram = self.tested @ self.values, self.values.T @ weigh @ self.values
        if case.control == "pair":
            self.source = sparse.hstack(
                [self.tested @ sparse.diags(shape) @ self.basis for shape in (along, 1 - along)]
            )
            self.gram = sparse.block_diag([self.mass] * 2)
        elif case.control == "numbers":
            self.source, self.gram = (
                sparse.csr_matrix(self.tested @ np.column_stack([along, 1 - along])),
                sparse.identity(2),
            )
        elif case.control == "wall":
            self.source, self.gram = sparse.csr_matrix((len(x), 1)), sparse.identity(1)
        elif case.control == "flux":
            self.edge = np.flatnonzero(x > 1 - 1e-9)
            self.gram = _edge_mass(nodes[self.edge, -1])
            self.source = sparse.identity(len(x), format="csc")[:, self.edge] @ self.gram
        self.width, self.operator, self.source = self.gram.shape[0], self.operator.toarray(), self.source.toarray()
        self.feed = cache(self._feed)
        self.size = self.width * (steps_of(case) + 1 if case.varies_in_time else 1)
        self.solved: tuple[bytes, tuple[float, Array, Array, Array]] | None = None

    def _weighted_mass(self, factor: Array | float) -> Array:
        local = self.local
        blocks = np.einsum("cqi,cq,cqj->cij", local, (self.weights * factor).reshape(len(local), -1), local)
        matrix = np.zeros((len(self.fixed),) * 2)
        np.add.at(matrix, (self.cells[:, :, None], self.cells[:, None, :]), blocks)
        return matrix

    def _stage(
        self, guess: Array, control: Array, shift: float, known: Array
    ) -> tuple[Array, Callable[[Array], Array], Array]:
        """The state, the inverse of the Jacobian, and the equation's derivative by the control."""
        case, state = self.case, guess.copy()
        for _ in range(100):
            values = self.basis @ state
            rate = shift + (self.basis @ control if case.control == "reaction" else 0.0) + case.is_nonlinear * values**2
            source = 0.0 if case.control == "reaction" else self.source @ control
            residual = self.operator @ state - self.mass @ known + self.tested @ (rate * values - LOAD) - source
            residual[self.fixed] = state[self.fixed] - (control[0] if case.control == "wall" else WALL)
            jacobian = self.operator + self._weighted_mass(rate + 2 * case.is_nonlinear * values**2)
            jacobian[self.fixed], jacobian[self.fixed, self.fixed] = 0.0, 1.0
            inverse = splu(sparse.csc_matrix(jacobian)).solve if case.is_large else partial(np.linalg.solve, jacobian)
            state -= (step := inverse(residual))
            if np.abs(step).max() < 1e-10 * (1 + np.abs(state).max()):
                break
        by_control = self._weighted_mass(values) if case.control == "reaction" else -self.source
        return state, inverse, np.where(self.fixed[:, None], -1.0 * (case.control == "wall"), by_control)

    def solve(self, control: Array) -> tuple[float, Array, Array, Array]:
        """The objective and its derivative, and the constrained values and theirs."""
        if self.solved is None or self.solved[0] != control.tobytes():
            self.solved = control.tobytes(), self._solve(control)
        return self.solved[1]

    def _solve(self, control: Array) -> tuple[float, Array, Array, Array]:
        case, free = self.case, ~self.fixed[:, None]
        tableau = TABLEAUX[case.scheme or "implicit-euler"] / (steps := steps_of(case) if case.scheme else 1)
        state, tangent = np.full(len(self.fixed), WALL), np.zeros((len(self.fixed), self.size))
        value, derivative, limited = 0.0, np.zeros(self.size), []
        for step in range(steps):
            start, rates = (state, tangent), list[tuple[Array, Array]]()
            for index, row in enumerate(tableau):
                feed = self.feed(step + steps * row.sum())
                own, shift = feed @ control, 1 / row[index] if case.scheme else 0.0
                known, change = (
                    start[side] + sum(a * rate[side] for a, rate in zip(row, rates, strict=False)) for side in (0, 1)
                )
                state, inverse, by_control = self._stage(state, own, shift, shift * known)
                tangent = inverse(shift * free * (self.mass @ change) - by_control @ feed)
                rates.append((shift * (state - known), shift * (tangent - change)))
                misfit, weight = self.basis @ state - self.target, tableau[-1][index]
                value += weight / 2 * (self.weights @ misfit**2 + case.alpha * own @ self.gram @ own)
                derivative += weight * (self.tested @ misfit @ tangent + case.alpha * (self.gram @ own) @ feed)
                # A control in time could otherwise break a limit on the state between the nodes, for free.
                if case.varies_in_time and case.constraint != "mean control" and index < len(tableau) - 1:
                    limited.append(self._limited(state, tangent, control, feed))
            limited.append(self._limited(state, tangent, control, feed))
        if case.constraint == "mean control" and case.varies_in_time:
            limited.append(self._limited(state, tangent, control, self._feed(0)))
        return (
            value,
            derivative,
            np.concatenate([each[0] for each in limited]),
            np.concatenate([each[1] for each in limited]),
        )

    def _feed(self, place: float) -> Array:
        """From all the unknowns to the control at this many steps from the start."""
        hats = (
            np.maximum(1 - np.abs(np.arange(self.size // self.width) - place), 0)
            if self.case.varies_in_time
            else np.ones(1)
        )
        return np.kron(hats, np.eye(self.width)) if self.case.varies_in_time else sparse.identity(self.width)

    def _limited(self, state: Array, tangent: Array, control: Array, feed: Array) -> tuple[Array, Array]:
        if self.case.constraint == "state":
            return state, tangent
        if self.case.constraint == "mean state":
            means = np.asarray(self.mass.sum(axis=0))
            return means @ state, means @ tangent
        means = np.asarray(self.gram.sum(axis=0)) @ feed
        return means @ control, means

    def optimum(self, limits: Limits, start: Array | None = None) -> Array:
        unit = 1 / np.sqrt(
            np.tile(self.gram.diagonal(), self.size // self.width) * self.width / self.size * sqrt(self.case.alpha)
        )

        def objective(scaled: Array) -> tuple[float, Array]:
            value, derivative, *_ = self.solve(unit * scaled)
            return value, unit * derivative

        room = {
            "type": "ineq",
            "fun": lambda scaled: limits.level - self.solve(unit * scaled)[2],
            "jac": lambda scaled: -unit * self.solve(unit * scaled)[3],
        }
        first = np.clip(np.zeros(self.size) if start is None else start, limits.lower, limits.upper) / unit
        how = {"method": "SLSQP", "constraints": room, "options": {"ftol": 1e-13, "maxiter": 300}}
        if limits.level == np.inf:
            how = {"method": "L-BFGS-B", "options": {"ftol": 1e-14, "gtol": 1e-10, "maxiter": 300, "maxcor": 30}}
        return (
            unit
            * minimize(objective, first, jac=True, bounds=Bounds(limits.lower / unit, limits.upper / unit), **how).x
        )

    def limits(self) -> Limits:
        """Bounds and a constraint that cut into the free optimum, and that the control 0 meets."""
        case = self.case
        if case.bounds == case.constraint == "none":
            return Limits()
        best = self.optimum(Limits(-0.5, 1e4) if case.control == "reaction" else Limits())
        size = max(np.abs(best).max(), 0.1)
        lower = -0.5 if case.control == "reaction" else -0.3 * size if case.bounds == "both" else -np.inf
        bounds = lower, np.inf if case.bounds == "none" else 1e4 if case.control == "reaction" else 0.7 * size
        if case.constraint == "none":
            return Limits(*bounds)
        low, high = (self.solve(each)[2].max() for each in (0 * best, np.clip(best, *bounds)))
        return Limits(*bounds, low + 0.6 * max(high - low, 0.05))


def _edge_mass(places: Array) -> sparse.csr_matrix:
    """Of linear elements on the right-hand side, which in one dimension is a point."""
    mass, order = np.eye(len(places)) * (len(places) == 1), np.argsort(places)
    for pair in pairwise(order):
        mass[np.ix_(pair, pair)] += np.ptp(places[list(pair)]) / 6 * np.array([[2, 1], [1, 2]])
    return sparse.csr_matrix(mass)
