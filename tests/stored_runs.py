"""One run of every kind that can resume. tests/fixtures holds unfinished saves of them, so they must not change.

`python tests/stored_runs.py ARCHIVE` stores such saves with the code at hand, which a new format needs once.
"""

import shutil
import sys
import tarfile
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from firedrake import *
from irksome import Dt
from pyadjoint import Control, ReducedFunctional

import pde_tr as tr


def rod(mesh, norm="L2", alpha=1e-3, upper=8, penalty=None, listed=False):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v = Function(V, name="u"), Function(V, name="q"), TestFunction(V)
    control, number = tr.Control(q, upper=upper, norm=norm), Function(FunctionSpace(mesh, "R", 0), name="number")
    return tr.Problem(
        state=u,
        control=[control, number] if listed else control,
        residual=(inner(grad(u), grad(v)) + (u**3 - q - number / 1000) * v) * dx,
        bcs=DirichletBC(V, 0, "on_boundary"),
        objective=((u - 1) ** 2 + Constant(alpha) * q**2 + 1e-8 * number**2) / 2 * dx,
        constraints=[tr.Constraint(u, upper=0.6, penalty=penalty, tolerance=1e-4)] if penalty else [],
    )


def taped_rod(mesh):
    problem = rod(mesh)
    control = Control(problem.control.function)
    solve(problem.residual == 0, problem.state, problem.bcs, solver_parameters={"snes_rtol": 1e-12})
    return ReducedFunctional(assemble(problem.objective), control)


def warming(mesh, steps=16):
    V = FunctionSpace(mesh, "CG", 1)
    u, q, v, t = Function(V, name="u"), Function(V, name="q"), TestFunction(V), Constant(0)
    return tr.Problem(
        state=u,
        control=tr.Control(q, upper=8, in_time=True),
        residual=(Dt(u) * v + inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=DirichletBC(V, 0, 1),
        time=tr.Time(t, end=1, steps=steps, initial=0),
        objective=((u - 2 * t) ** 2 + 1e-2 * q**2) / 2 * dx,
    )


smooth = partial(rod, alpha=0.1, upper=None)
# By name: the problem, the cells of its first mesh, its refinements, the method, and the iteration that was saved.
RUNS = {
    "newton": (rod, 16, 0, "newton", 1),
    "limited-memory": (rod, 16, 0, tr.Newton(hessian="limited-memory"), 3),
    "list": (partial(rod, listed=True), 16, 0, "newton", 1),
    "hierarchical": (rod, 4, 2, "hierarchical", 1),
    "projected": (rod, 16, 0, "projected", 1),
    "auto-at-the-start": (partial(rod, norm="l2"), 64, 4, "auto", 0),
    "auto-on-a-coarse-level": (rod, 64, 4, "auto", 1),
    "auto-on-the-finest-level": (rod, 64, 4, "auto", -1),
    "auto-in-time": (warming, 16, 1, "auto", 1),
    "tape": (taped_rod, 64, 4, "auto", 1),
    "rom": (warming, 32, 0, "rom", 1),
    "adaptive": (rod, 8, 0, tr.Adaptive(error=1e-4), -1),
    "adaptive-as-in-the-paper": (partial(warming, steps=8), 8, 0, tr.Adaptive(adjoint="continuous"), 2),
    "constrained": (partial(rod, penalty="augmented-lagrangian"), 64, 4, "auto", 6),
    "moreau-yosida": (partial(rod, penalty="moreau-yosida"), 16, 0, "newton", 6),
    "space-mapping": (smooth, 4, 3, tr.SpaceMapping(nested=True), 1),
    "hand-over": (smooth, 4, 2, tr.SpaceMapping(hand_over=True), -1),
}


def run(name, **keywords):
    problem, cells, refinements, method, _ = RUNS[name]
    meshes = MeshHierarchy(UnitIntervalMesh(cells), refinements)
    return tr.minimize(problem, meshes, method=method, verbose=False, **keywords)


def stop_at(iteration):
    def callback(row):
        if row["iteration"] >= iteration:
            raise StopIteration

    return callback


def store(archive):
    with TemporaryDirectory() as scratch, tarfile.open(archive, "w:xz") as stored:
        for name, (*_, iteration) in RUNS.items():
            folder, whole = Path(scratch, name), run(name)
            part = run(name, output=folder, callback=stop_at(iteration % whole.iterations))
            assert part.status == "interrupted", name
            for earlier in sorted(folder.glob("resume/[0-9]*"), key=lambda path: int(path.name))[:-1]:
                shutil.rmtree(earlier)
            stored.add(folder / "resume", f"{name}/resume")
            print(name, whole.status, whole.iterations, whole.objective, part.iterations)


if __name__ == "__main__":
    store(sys.argv.pop())
