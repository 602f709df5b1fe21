"""An existing pyadjoint script with a filter, two load cases and a volume penalty. Only the optimiser's line is new."""

from firedrake import *
from firedrake.adjoint import *

import pde_tr as tr

continue_annotation()
V = FunctionSpace(UnitSquareMesh(32, 32), "CG", 1)
x, y = SpatialCoordinate(V.mesh())
density, smooth, trial, v = Function(V).assign(0.4), Function(V), TrialFunction(V), TestFunction(V)
control = Control(density)

solve((0.003 * inner(grad(trial), grad(v)) + trial * v) * dx == density * v * dx, smooth)
J = 20 * (assemble(smooth * dx) - 0.4) ** 2 + assemble(0.01 * density**2 * dx)
for source, sink in ((1 + x, 1), (2 - y, 4)):
    u = Function(V)
    solve((0.05 + smooth) * inner(grad(trial), grad(v)) * dx == source * v * dx, u, DirichletBC(V, 0, sink))
    J += assemble(source * u * dx)
Jhat = ReducedFunctional(J, control)

result = tr.minimize(Jhat, bounds=(0.0, 1.0))  # in place of pyadjoint's minimize
assert result.converged
