"""Whether an integral is linear in its test function."""

from collections import deque

import ufl
from ufl.algorithms import preprocess_form
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from pde_tr.problem.expressions import time_derivatives
from pde_tr.problem.interpolation import lowered, placeholder

# Experiments share most of their integrands, and levels their signatures. These keep no mesh alive, and the form
# compiler checks again.
_PASSED: deque[int | str] = deque(maxlen=1000)


def is_linear_in_the_test_function(integral: ufl.Integral) -> bool:
    if hash(integral.integrand()) in _PASSED:
        return True
    form = lowered(ufl.Form([integral]), placeholder)
    if not (arguments := form.arguments()):
        return isinstance(integral.integrand(), ufl.classes.Zero)
    if (signature := form.signature()) not in _PASSED:
        if not _is_linear(form, arguments):
            return False
        _PASSED.append(signature)
    _PASSED.append(hash(integral.integrand()))
    return True


def _is_linear(form: ufl.Form, arguments: tuple[ufl.Argument, ...]) -> bool:
    try:
        form = ufl.replace(form, {rate: rate.ufl_operands[0] for rate in time_derivatives(form)})
        if not time_derivatives(form):
            check_form_arity(preprocess_form(form, False), arguments)
    except ArityMismatch:
        return False
    return True
