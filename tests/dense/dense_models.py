"""Objectives on NumPy arrays, for the loop and its parts."""

from functools import cached_property

import numpy as np
from scipy import optimize

from pde_tr.errors import SolveError
from pde_tr.optimize.box import Box
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.space import Space, euclidean
from pde_tr.optimize.vectors import Dual, Primal


class Alone:
    """The communicator of one process."""

    size, rank = 1, 0

    def allgather(self, value):
        return [value]

    def allreduce(self, value):
        return value


class Rosenbrock(Evaluation):
    """In `units` for each unknown, times `worth`, plus `offset`. It cannot be evaluated beyond `fence`."""

    def __init__(self, point, units=1.0, worth=1.0, offset=0.0, upper=np.inf, fence=np.inf, skew=0.0):
        self.settings = {"units": units, "worth": worth, "offset": offset, "upper": upper, "fence": fence, "skew": skew}
        self.units, self.worth, self.skew = units * np.ones(len(point)), worth, skew
        self.point, self.plain = Primal(np.array(point, dtype=float), Alone()), point / self.units
        if np.abs(self.plain).max() > fence:
            raise SolveError("beyond the fence")
        self.value = worth * (optimize.rosen(self.plain) + offset)
        count, box = len(point), Box(-np.inf * self.units, upper * self.units)
        self.space = Space(
            Alone(), [1] * count, [euclidean(1)] * count, [1.0] * count, FeasibleSet.of_box(Alone(), box)
        )

    @cached_property
    def derivative(self):
        return Dual(self.worth * (optimize.rosen_der(self.plain) + self.skew) / self.units, Alone())

    def hessian(self, direction, accuracy=0.0):
        return Dual(
            self.worth * optimize.rosen_hess_prod(self.plain, direction.array / self.units) / self.units, Alone()
        )

    def nearby(self, point, looseness=0.0):
        there = Rosenbrock(point.array, **self.settings)
        there.space = self.space
        return there
