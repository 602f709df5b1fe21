"""Refuses the sums and multiples of terms that people bring from UFL."""

from typing import NoReturn

from pde_tr.errors import ProblemError


class NoArithmetic:
    """Forms can be added and scaled, so people try that on the other terms too."""

    def __add__(self, other: object) -> NoReturn:
        raise ProblemError(f"tr.{type(self).__name__} cannot be added. List the terms: objective=[first, second].")

    def __mul__(self, other: object) -> NoReturn:
        cure = "weight=" if hasattr(self, "weight") else "sigma="
        raise ProblemError(f"tr.{type(self).__name__} cannot be scaled by a factor. Use its {cure} instead.")

    __radd__, __rmul__, __truediv__ = __add__, __mul__, __mul__
