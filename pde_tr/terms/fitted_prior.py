"""A prior whose sigma or length is `Fitted`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from pde_tr.controls.block import Block
from pde_tr.problem.fitted import Factors, fitted_in, with_factors
from pde_tr.problem.statement import Prior
from pde_tr.terms.prior import PriorTerm


class FittedPrior(PriorTerm):
    """It is built when it is used, since most factors are tried only on coarse levels."""

    def __init__(self, stated: Prior, block: Block, factors: Factors) -> None:
        self.stated, self.block, self.factors, self.comm = stated, block, dict(factors), block.comm

    @cached_property
    def _plain(self) -> PriorTerm:
        return PriorTerm(with_factors(self.stated, self.factors), self.block)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def under(self, factors: Factors) -> "FittedPrior":
        names = [each.name for each in fitted_in(self.stated).values()]
        is_same = all(factors.get(each, 1.0) == self.factors.get(each, 1.0) for each in names)
        return self if is_same else FittedPrior(self.stated, self.block, factors)

    def with_lengths(self, factors: Factors) -> "FittedPrior":
        """Its sigma stays, even if that shares a factor with its length."""
        fitted = fitted_in(self.stated)
        if all(
            factors[each.name] == self.factors.get(each.name, 1.0) for key, each in fitted.items() if key != "sigma"
        ):
            return self
        return FittedPrior(
            replace(self.stated, sigma=with_factors(self.stated, self.factors).sigma), self.block, factors
        )


def prior_term(stated: Prior, block: Block) -> PriorTerm:
    return FittedPrior(stated, block, {}) if fitted_in(stated) else PriorTerm(stated, block)
