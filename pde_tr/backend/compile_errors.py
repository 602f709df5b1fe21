"""The error for a form that the form compiler refuses."""

from collections.abc import Iterator
from contextlib import contextmanager

from ufl.algorithms.check_arities import ArityMismatch

from pde_tr.errors import ProblemError


@contextmanager
def compiling() -> Iterator[None]:
    try:
        yield
    except (ValueError, NotImplementedError, ArityMismatch) as error:
        raise ProblemError(
            f"a form cannot be compiled: {str(error)[:300].rstrip('.')}. Correct it, so that assemble(form) works."
        ) from error
