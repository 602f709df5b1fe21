"""Keeps the C compiler from a fault that makes kernels silently wrong, and its kernels from other processors."""

from pathlib import Path

import firedrake as fd
import loopy
import petsctools
from mpi4py import MPI
from pyop2.compilation import Compiler, LinuxGnuCompiler, sniff_compiler
from pyop2.configuration import configuration

from pde_tr.kernel_cache import folder_for_processor, is_batch_job

FLAG, FAULTY_FROM = "-fno-tree-loop-vectorize", 15
_probed: list[Compiler] = []


def probe(comm: MPI.Comm = MPI.COMM_SELF) -> Compiler:
    """Once for each process. One rank of `comm` runs the compiler for all."""
    if not _probed:
        _probed.append(sniff_compiler(petsctools.get_petscvariables()["CC"], comm)())
    return _probed[0]


def keep_kernels_apart() -> None:
    """In a batch job, by processor; and out of loopy's database, since PyOP2 keeps the finished kernels anyway."""
    if is_batch_job():
        loopy.set_caching_enabled(False)
        folder = folder_for_processor(configuration["cache_dir"])
        configuration["cache_dir"] = fd.parameters["pyop2_options"]["cache_dir"] = folder


def faulty_compiler() -> str | None:
    """Its name, if it is one that needs the flag."""
    compiler = probe()
    is_faulty = isinstance(compiler, LinuxGnuCompiler) and compiler._version.major >= FAULTY_FROM
    return f"GCC {compiler._version}" if is_faulty else None


def avoid_wrong_vectorisation() -> bool:
    """GCC 15.3 miscompiles some sums over quadrature points, such as the shape derivative of Stokes' form.

    The flag holds for all kernels that this process compiles from now on, since a user's tape has such sums too.
    Returns whether it holds for every kernel. Earlier ones stay in use, and may have computed the problem's data.
    """
    if FLAG in configuration["cflags"] or not faulty_compiler():
        return True
    if f"{Path(configuration['cache_dir']).resolve()}/" in Path("/proc/self/maps").read_text(errors="replace"):
        return False
    for key in ("cflags", "cxxflags"):
        # The first mesh puts Firedrake's parameters in the place of PyOP2's own.
        fd.parameters["pyop2_options"][key] = f"{configuration[key]} {FLAG}".strip()
    return True
