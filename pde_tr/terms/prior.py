"""A Gaussian prior on one control."""

from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pde_tr.controls.block import Block
from pde_tr.errors import ProblemError
from pde_tr.optimize.space import Diagonal
from pde_tr.optimize.vectors import Array, Mask, count, total
from pde_tr.problem.statement import Prior
from pde_tr.solvers.product_metrics import ProductMetric, StiffInTime, along_space, along_time
from pde_tr.terms.matern import Matern, root_in_time


class Independent(Diagonal):
    def __init__(self, sigma: Array) -> None:
        super().__init__(1 / sigma**2)
        self.variances = sigma**2

    def sample(self, noise: Array) -> Array:
        return np.sqrt(self.variances) * noise

    def noise_of(self, sample: Array) -> Array:
        return sample / np.sqrt(self.variances)


class Separable:
    """For a control in time: a correlation in time, times one in space. It is a `Metric`."""

    def __init__(self, block: Block, sigma: Array, length: float | None, duration: float | None) -> None:
        assert block.times is not None
        ones, self.sigma, self.shape = np.ones(block.spatial.size), sigma, (block.nodes, block.spatial.size)
        self.in_space = Independent(ones) if length is None else Matern(block.spatial, ones, length)
        root = sparse.identity(block.nodes, format="csc") if duration is None else root_in_time(block.times, duration)
        self.root, self.factors, square = root, splu(root, "NATURAL"), root.T @ root
        self.product = (
            ProductMetric(square, self.in_space) if length else StiffInTime(square, self.in_space, block.comm)
        )
        self.diagonal, self.comm = self.product.diagonal / sigma**2, block.comm
        self.masses = None
        """Of its unknowns, if it has a limit as the grids are refined."""
        if duration and (length or block.spatial.is_number):
            self.masses = np.kron(block.lumped, _masses(self.in_space) if length else ones)

    def apply(self, values: Array) -> Array:
        rows = along_space(self.in_space.apply, values / self.sigma, self.shape)
        return along_time(lambda each: self.root.T @ (self.root @ each), rows, self.shape) / self.sigma

    def solve(self, values: Array, rtol: float, free: Mask | None = None) -> Array:
        """By the root, since the square's condition number would cost twice the digits."""
        if free is not None and count(self.comm, ~free):
            return self.sigma * self.product.solve(self.sigma * values, rtol, free)
        rows = along_space(partial(self.in_space.solve, rtol=rtol), self.sigma * values, self.shape)
        return self.sigma * along_time(lambda each: self.factors.solve(self.factors.solve(each, "T")), rows, self.shape)

    def sample(self, noise: Array) -> Array:
        rows = along_space(self.in_space.sample, noise, self.shape)
        return self.sigma * along_time(self.factors.solve, rows, self.shape)

    def noise_of(self, sample: Array) -> Array:
        rows = along_time(lambda each: self.root @ each, sample / self.sigma, self.shape)
        return along_space(self.in_space.noise_of, rows, self.shape)

    @property
    def variances(self) -> Array:
        return self.sigma**2 * np.tile(self.in_space.variances, self.shape[0])


def _precision(stated: Prior, block: Block, sigma: Array) -> Independent | Matern | Separable:
    length, duration = (None if each is None else float(each) for each in (stated.length, stated.duration))
    if length is None and duration is None:
        return Independent(sigma)
    if block.times is None:
        return Matern(block, sigma, cast(float, length))
    if block.spatial.is_number:
        return Separable(block, sigma, None, length or duration)
    return Separable(block, sigma, length, duration)


def _masses(precision: Independent | Matern | Separable) -> Any:
    return precision.elliptic.masses if isinstance(precision, Matern) else getattr(precision, "masses", None)


class PriorTerm:
    def __init__(self, stated: Prior, block: Block) -> None:
        self.comm, self.mean = block.comm, block.given(stated.mean, "the Prior's mean", 0.0)
        sigma = block.given(stated.sigma, "the Prior's sigma", np.nan)
        if count(self.comm, ~((sigma > 0) & (sigma < np.inf))):
            raise ProblemError(
                f"{block.name}: the Prior's sigma is not positive everywhere. Give a standard deviation."
            )
        if count(self.comm, ~np.isfinite(self.mean)):
            raise ProblemError(f"{block.name}: the Prior's mean is not finite everywhere. Give a finite one.")
        self.precision = _precision(stated, block, sigma)
        self.masses = _masses(self.precision)

    def slope(self, values: Array) -> Array:
        return self.precision.apply(values - self.mean)

    def value(self, values: Array) -> float:
        return float(total(self.comm, (values - self.mean) @ self.slope(values))) / 2
