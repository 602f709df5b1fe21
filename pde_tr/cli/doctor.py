"""`pde-tr doctor`. Each trial runs in a process of its own, since a broken stack can crash the one that imports it."""

import os
import shutil
import subprocess
import sys
from platform import python_version

import pde_tr
from pde_tr.versions import FIREDRAKE, installed, is_tested

GET_FIREDRAKE = (
    "In a checkout of pde_tr, put ./run before the command: it builds Firedrake once. Or install Firedrake as "
    "www.firedrakeproject.org/install describes, and pde_tr into the same environment."
)
# Distribution, whether pde_tr works without it, and what it is for.
PACKAGES = (
    ("pyadjoint-ad", False, "the tape"),
    ("loopy", False, "kernels"),
    ("petsc4py", False, "solvers"),
    ("numpy", False, "arrays"),
    ("scipy", False, "sparse patterns"),
    ("pydantic", False, "options"),
    ("vtk", False, "files for ParaView"),
    ("matplotlib", False, "the report"),
    ("jinja2", False, "the report"),
    ("irksome", True, "time-dependent problems"),
    ("slepc4py", True, "faster sampling of a posterior, and needs a SLEPc that is built against your PETSc"),
    ("snakemake", True, "studies"),
    ("pyroltrilinos", True, "the benchmark against ROL"),
)
BUILD = """
from pde_tr.cli.script import start_firedrake
start_firedrake()
from pde_tr.backend.selection import chosen
print(chosen().note or chosen().name)
"""
SOLVE = """
from firedrake import *
import pde_tr as tr
V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
u, q, v = Function(V), Function(V), TestFunction(V)
problem = tr.Problem(state=u, control=q, residual=(u - q) * v * dx, objective=(u - 1) ** 2 * dx)
assert tr.minimize(problem, verbose=False).converged
"""
# GCC 15.3 gets this one wrong. Under a dilation in two dimensions, the first term stays and the others grow linearly.
KERNELS = """
from firedrake import *
{}
import numpy as np
mesh = UnitSquareMesh(2, 2)
W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
w, z, generator = Function(W), Function(W), np.random.default_rng(0)
for part in (*w.subfunctions, *z.subfunctions):
    part.dat.data[...] = generator.random(part.dat.data.shape)
(u, p), (v, q) = split(w), split(z)
viscous, coupling = inner(grad(u), grad(v)), -p * div(v) - q * div(u)
slope = assemble(derivative((viscous + coupling) * dx(degree=4), SpatialCoordinate(mesh)))
error = np.vdot(slope.dat.data_ro, mesh.coordinates.dat.data_ro) - assemble(coupling * dx(degree=4))
assert abs(error) < 1e-10, f"a derivative is wrong by {{error:.2g}}"
"""
TWO_RANKS = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2, 'two serial copies were started'"


def _trial(*command: str) -> tuple[str | None, str]:
    """Why it fails, if it does; and the last line that it prints."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error), ""
    lines = [line for line in done.stderr.splitlines() if any(map(str.isalpha, line))]
    failure = None if done.returncode == 0 else (lines[-1] if lines else f"exit status {done.returncode}")
    return failure, done.stdout.strip().rpartition("\n")[2]


def _failure(*command: str) -> str | None:
    return _trial(*command)[0]


def _verdict_on_backend(selected: str) -> tuple[str, str]:
    if selected == "fast":
        return "ok", "The fast back end is in use"
    if selected == "reference":
        return "note", "The reference back end is in use, which is slower. For the fast one, run: unset PDE_TR_BACKEND"
    return "note", selected


def _verdict_on_kernels() -> tuple[str, str]:
    if failure := _failure(sys.executable, "-c", KERNELS.format("import pde_tr")):
        return "wrong", f"The C compiler makes wrong kernels: {failure}. Use another, such as GCC 14."
    if _failure(sys.executable, "-c", KERNELS.format("")):
        return "note", (
            "The C compiler makes wrong kernels, which pde_tr prevents in the programs that import it. For your others, "
            "run: export PYOP2_CFLAGS=-fno-tree-loop-vectorize"
        )
    return "ok", "An optimised kernel gives the right numbers"


def examine() -> bool:
    """Print the findings, and say whether pde_tr can work here."""
    verdicts = []

    def say(verdict: str, text: str) -> None:
        verdicts.append(verdict)
        print(f"{verdict:8}{text}", flush=True)

    say("ok", f"pde_tr {pde_tr.__version__} on Python {python_version()}")
    firedrake = installed("firedrake")
    if firedrake is None:
        say("wrong", f"Firedrake is not installed. {GET_FIREDRAKE}")
    elif not is_tested(firedrake):
        say("note", f"Firedrake {firedrake}: pde_tr is tested with {FIREDRAKE}.")
    else:
        say("ok", f"Firedrake {firedrake}")
    for package, optional, purpose in PACKAGES:
        if found := installed(package):
            say("ok", f"{package} {found}")
        elif firedrake is not None:
            say(
                "note" if optional else "wrong",
                f"{package} is missing; it is for {purpose}. Run: pip install {package}",
            )
    if os.environ.get("OMP_NUM_THREADS") != "1":
        say("note", "Threads compete with MPI ranks. Run: export OMP_NUM_THREADS=1")
    if firedrake is None:
        return False
    failure, selected = _trial(sys.executable, "-c", BUILD)
    if failure:
        say("wrong", failure)
    elif failure := _failure(sys.executable, "-c", SOLVE):
        say(
            "wrong",
            f"A small optimisation fails: {failure}. Check that `mpicc --version` works, then run firedrake-check.",
        )
    else:
        say(*_verdict_on_backend(selected))
        say("ok", "Kernels compile, and a small optimisation converges")
        say(*_verdict_on_kernels())
    if shutil.which("mpiexec") is None:
        say("note", "There is no mpiexec on the path, so runs have one rank. Load the MPI that PETSc was built with.")
    elif failure := _failure("mpiexec", "-n", "2", sys.executable, "-c", TWO_RANKS):
        say(
            "note",
            f"Two ranks do not start: {failure}. Use the mpiexec of the MPI that PETSc was built with. On a single core, "
            "Open MPI's needs --oversubscribe.",
        )
    else:
        say("ok", "mpiexec starts two ranks")
    return "wrong" not in verdicts
