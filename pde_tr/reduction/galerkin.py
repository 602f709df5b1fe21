"""The linearised equations of one experiment, solved in a POD basis. Their forms are assembled in full.

That serves a mesh that moves, on which no form is linear in the controls, and so none can be projected once.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.levels.levels import FormExperiment
from pde_tr.optimize.vectors import Array, total
from pde_tr.reduction.bases import Snapshots
from pde_tr.reduction.stages import stages_of


class GalerkinSolver:
    def __init__(self, model: FormExperiment, most: int) -> None:
        self.stages, self.comm = stages_of(model), model.comm
        self.snapshots = Snapshots(self.stages, most)

    def project(self, tolerance: float) -> None:
        """About the last solution that the snapshots have learnt as their centre."""
        self.basis, self.matrices = self.snapshots.state_basis(tolerance), dict[Hashable, Array]()

    @contextmanager
    def in_charge(self) -> Iterator[None]:
        self.stages.solver.instead = self._solve
        try:
            yield
        finally:
            self.stages.solver.instead = None

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        if (key := self.stages.matrix_key) not in self.matrices:
            jacobian = self.stages.exact_jacobian()
            self.matrices[key] = total(self.comm, self.basis @ np.array(list(map(jacobian.multiply, self.basis))).T)
        matrix = self.matrices[key].T if transpose else self.matrices[key]
        try:
            return np.asarray(np.linalg.solve(matrix, total(self.comm, self.basis @ rhs)) @ self.basis)
        except np.linalg.LinAlgError:
            raise SolveError("the reduced equations are singular") from None
