"""What Firedrake's cache of kernels remembers of the forms that this process has assembled."""

from typing import Any

import ufl
from firedrake.assemble import BaseFormAssembler

KEY_LENGTH = 6  # of `compile_form`: the signature, a name, the parameters and three switches


def compiled_with(form: ufl.Form) -> list[dict[str, Any]]:
    """The form compiler's parameters, for each time that a linear form with this one's signature was compiled."""
    from pyop2.caching import get_comm_caches
    from pyop2.mpi import temp_internal_comm

    signature = BaseFormAssembler.preprocess_base_form(form, mat_type="matfree").signature()
    with temp_internal_comm(form.ufl_domains()[0].comm) as comm:
        keys = [key for each in get_comm_caches(comm).values() if isinstance(each, dict) for key in each]
    own = [key for key in keys if type(key) is tuple and len(key) == KEY_LENGTH and type(key[0]) is str]
    # Each value is wrapped in a tuple, and so is a `None` for no parameters.
    return [{name: value[0] for name, value in filter(None, key[2]) if value} for key in own if key[0] == signature]
