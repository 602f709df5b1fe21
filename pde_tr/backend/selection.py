"""Which back end this process uses."""

import os
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from pde_tr.errors import ProblemError
from pde_tr.versions import FIREDRAKE, installed, is_tested

VARIABLE = "PDE_TR_BACKEND"
FAST_MODULES = ("assembly", "bordered", "derivations", "layout", "matrices", "sampling", "storage")


@dataclass(frozen=True)
class Selection:
    name: str
    note: str | None = None
    """Why it is the reference, if the user has not asked for that."""


@cache
def chosen() -> Selection:
    asked = os.environ.get(VARIABLE, "")
    if asked not in ("", "fast", "reference"):
        raise ProblemError(f'{VARIABLE} is "{asked}". Make it "fast" or "reference", or unset it.')
    if asked == "reference":
        return Selection(asked)
    import_module("firedrake")  # without it neither back end works
    try:
        for name in FAST_MODULES:
            import_module(f"pde_tr.backend.fast.{name}")
        if not is_tested(installed("firedrake") or ""):
            import_module("pde_tr.backend.fast.private_names").check_names()
    except (ImportError, AttributeError, TypeError) as error:
        cause = f"back end needs the private names of Firedrake {FIREDRAKE}, and cannot run here ({error})"
        if asked:
            raise ProblemError(f"{VARIABLE} is {asked}, but that {cause}. Unset it to use the reference.") from error
        return Selection("reference", f"The fast {cause}. The reference runs in its place, which is slower.")
    return Selection("fast")
