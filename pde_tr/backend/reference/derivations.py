"""Symbolic work, done anew each time."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def once_for_each_structure(derive: Callable[P, T]) -> Callable[P, T]:
    """Marks a function whose result a back end may carry over to operands that differ only in meshes and data.

    Its operands are forms, expressions, meshes, plain values, and lists and dictionaries of those. It reads nothing
    else, no values of `Function`s and no sizes, and is not collective. It returns a form, an expression, a plain value,
    or a list or a tuple of those. Calls with anything else are merely not carried over.
    """
    return derive
