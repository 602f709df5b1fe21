"""A nullspace that follows a `Shape`, as a free body's rotations do."""

from collections.abc import Iterator

import firedrake as fd
import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import basis_vectors, has_constants, null_vectors
from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context
from pde_tr.fem.linear_fields import LinearFields
from pde_tr.optimize.vectors import Array
from pde_tr.precision import HALF_DIGITS
from pde_tr.problem.displacement import displacement_space
from pde_tr.problem.solver_checks import NULLSPACES
from pde_tr.problem.types import SolverOptions
from pde_tr.solvers.jacobian import Jacobian
from pde_tr.solvers.linear import orthonormal


def varies_in_space(options: SolverOptions, layout: Field) -> bool:
    bases = [options[key] for key in NULLSPACES[:2] if options.get(key) is not None]
    for vector in (each for basis in bases for each in null_vectors(basis, layout.space)):
        own = [(vector[at].max(initial=-np.inf), -vector[at].min(initial=np.inf)) for at in layout.components]
        ends = np.max(layout.comm.allgather(own), axis=0)
        if ends.sum(axis=1).max() > HALF_DIGITS * np.abs(ends).max():
            return True
    return False


class MovingNullspace:
    def __init__(self, options: SolverOptions, state: Field, context: Context) -> None:
        self.space, self.context, self.fields = state.space, context, LinearFields(state.space)
        self.bases: list[tuple[list[Field], LinearFields, list[list[Array]]]] = []
        self.options = {
            key: self._copy(each) if key in NULLSPACES[:2] and each is not None else each
            for key, each in options.items()
        }
        """The solver's, with bases of our own."""

    def _copy(self, basis: fd.VectorSpaceBasis) -> fd.VectorSpaceBasis:
        if isinstance(basis, fd.MixedVectorSpaceBasis):
            return fd.MixedVectorSpaceBasis(self.space, list(self._parts(basis)))
        if not (copies := [Field(each.copy(deepcopy=True)) for each in basis_vectors(basis)]):
            return basis
        fields = LinearFields(copies[0].space)
        coefficients = [found for each in copies if (found := fields.fitted(each.read())) is not None]
        if len(coefficients) < len(copies):
            raise ProblemError(
                "Shape: a vector of the nullspace is not linear in the position at its nodes, so it cannot follow the "
                "mesh. Remove it with a boundary condition, or with a multiplier in R."
            )
        self.bases.append((copies, fields, coefficients))
        return fd.VectorSpaceBasis([each.function for each in copies], has_constants(basis), comm=self.space.comm)

    def _parts(self, basis: fd.MixedVectorSpaceBasis) -> Iterator[object]:
        for index, each in enumerate(basis):
            yield self._copy(each) if isinstance(each, fd.VectorSpaceBasis) else self.space.sub(index)

    def follow(self) -> None:
        """To the mesh as it is now."""
        for vectors, fields, coefficients in self.bases:
            for vector, values in zip(
                vectors, orthonormal(fields.comm, [*map(fields.values, coefficients)]), strict=True
            ):
                vector.write(values)

    def derivative(self, jacobian: Jacobian, residual: Array, state: Array, adjoint: Array, source: Array) -> Array:
        """What it adds to that by the shape: it normalises the state, and balances the data."""
        level, unmet = source - jacobian.normalised(source), jacobian.interior(residual) - jacobian.compatible(residual)
        return -self._slope(level, state) - self._slope(unmet, adjoint)

    def _slope(self, null_vector: Array, weights: Array) -> Array:
        """The derivative of their product by the coordinates."""
        coordinates, layout = displacement_space(self.space[0].mesh()), self.fields.layout
        found = np.zeros(Field(fd.Function(coordinates)).size)
        for own, space, part in zip(self.fields.nearest(null_vector), self.fields.spaces, layout.parts, strict=True):
            if space is not None:
                at_nodes = weights[part].reshape(-1, own.shape[1]) @ own[1:].T
                found += self.context.prolongations.between(coordinates, space).restrict(at_nodes.ravel())
        return found
