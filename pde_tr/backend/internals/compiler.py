"""Keeps the C compiler from a fault that makes kernels silently wrong."""

from functools import cache
from pathlib import Path

import firedrake as fd
import petsctools
from mpi4py import MPI
from pyop2.compilation import LinuxGnuCompiler, sniff_compiler
from pyop2.configuration import configuration

FLAG, FAULTY_FROM = "-fno-tree-loop-vectorize", 15


@cache
def faulty_compiler() -> str | None:
    """Its name, if it is one that needs the flag."""
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)()
    is_faulty = isinstance(compiler, LinuxGnuCompiler) and compiler._version.major >= FAULTY_FROM
    return f"GCC {compiler._version}" if is_faulty else None


def avoid_wrong_vectorisation() -> bool:
    """GCC 15.3 miscompiles some sums over quadrature points, such as the shape derivative of Stokes' form.

    The flag holds for all kernels that this process compiles from now on, since a user's tape has such sums too.
    Returns whether it holds for every kernel. Earlier ones stay in use, and may have computed the problem's data.
    """
    if not faulty_compiler() or FLAG in configuration["cflags"]:
        return True
    if f"{Path(configuration['cache_dir']).resolve()}/" in Path("/proc/self/maps").read_text(errors="replace"):
        return False
    for key in ("cflags", "cxxflags"):
        # The first mesh puts Firedrake's parameters in the place of PyOP2's own.
        fd.parameters["pyop2_options"][key] = f"{configuration[key]} {FLAG}".strip()
    return True
