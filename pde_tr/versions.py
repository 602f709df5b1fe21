"""Which releases are installed, and whether pde_tr can work with this Firedrake."""

import sys
import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from pde_tr.errors import ProblemError

FIREDRAKE = "2026.10"
OWN_BUILD = "in a checkout of pde_tr, `PDE_TR_FIREDRAKE=own ./run` builds it."


def installed(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def is_tested(release: str) -> bool:
    return release.startswith(f"{FIREDRAKE}.")


@cache
def check_firedrake() -> None:
    """Another release may do, if it has the private names that both back ends use. Otherwise this is an `ImportError`."""
    release = installed("firedrake")
    if release is None or is_tested(release):  # importing it will say if there is none
        return
    import_module("firedrake")
    works = f"pde_tr works with Firedrake {FIREDRAKE}, and this is {release}"
    cure = f"Install Firedrake {FIREDRAKE}; {OWN_BUILD}"
    try:
        import_module("pde_tr.running.minimize")
        import_module("pde_tr.backend.internals.private_names").check_names()
    except (ImportError, AttributeError, TypeError) as error:
        raise ImportError(f"{works}, whose insides differ: {error}. {cure}") from error
    checks = "Check its kernels with `pde-tr doctor`, and your derivatives with `pde-tr check`."
    fallback = import_module("pde_tr.backend.selection").chosen().note
    warnings.warn(" ".join(filter(None, [f"{works}.", fallback, checks, cure])), stacklevel=3)


def check_build(comm: Any = None) -> None:
    """Refuse a Firedrake whose numbers are not real doubles or whose kernels may be wrong, and an unknown back end.

    If all ranks of a `comm` call this, only one asks the compiler for its version.
    """
    scalar = import_module("firedrake").PETSc.ScalarType.__name__
    if scalar != "float64":
        raise ProblemError(
            f"this Firedrake is built on a PETSc with {'complex' if 'complex' in scalar else 'real'} numbers ({scalar}), "
            "and pde_tr needs real ones in double precision. State a complex field as its real and imaginary parts, "
            f"and use a real build of Firedrake; {OWN_BUILD}"
        )
    import_module("pde_tr.backend.selection").chosen()
    try:
        compiler = import_module("pde_tr.backend.internals.compiler")
    except ImportError:  # of a release without PyOP2, whose user `check_firedrake` sends to the doctor
        return
    if comm is not None:
        compiler.probe(comm)
    if not compiler.avoid_wrong_vectorisation():
        raise ProblemError(
            f"{compiler.faulty_compiler()} compiles some of Firedrake's kernels wrongly, and this program has run kernels "
            "before pde_tr could prevent that. Start it again with `import pde_tr` directly after the import of "
            f"Firedrake, or after `export PYOP2_CFLAGS={compiler.FLAG}`."
        )
    compiler.keep_kernels_apart()


def guard_kernels() -> None:
    """As early as can be without importing Firedrake. What is wrong is said once pde_tr is used."""
    if "firedrake" in sys.modules:
        with suppress(ImportError, AttributeError, TypeError):  # of another release
            compiler = import_module("pde_tr.backend.internals.compiler")
            if compiler.avoid_wrong_vectorisation():  # else the folder of the earlier kernels must stay known
                compiler.keep_kernels_apart()
