"""What is left to gain where a run has become slow: from the slope and the bounds, or from how its gains have fallen."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.vectors import total

FEWEST_STEPS = 4  # two to each half, since successive steps often alternate between a large gain and a small one
# [tuned] solves for a digit of the criticality, beyond which steps are slow: six then cost what a first-order method does
DEAREST_DIGIT = 10


@dataclass
class DescentRecord:
    """Accepted iterates, by the solves and Hessian actions that it has taken to reach each."""

    work: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    lowest: list[float] = field(default_factory=list)
    """The least criticality so far."""

    def add(self, work: int, value: float, criticality: float) -> None:
        self.work.append(work)
        self.values.append(value)
        self.lowest.append(min([criticality, *self.lowest[-1:]]))

    def _at(self, share: float, series: list[float]) -> float:
        return float(np.interp(self.work[0] + share * (self.work[-1] - self.work[0]), self.work, series))

    def _digits_since(self, share: float) -> float:
        return self._at(share, np.log10(self.lowest).tolist()) - float(np.log10(self.lowest[-1]))

    @property
    def is_slow(self) -> bool:
        """Over the later half of the work, which the fast first steps do not flatter."""
        if len(self.work) <= FEWEST_STEPS or not self.lowest[-1]:
            return False
        return DEAREST_DIGIT * self._digits_since(1 / 2) < (self.work[-1] - self.work[0]) / 2

    @property
    def is_gathering_pace(self) -> bool:
        """Whether the later half has gained more than the first, as on the way off a plateau."""
        halfway = self._at(1 / 2, self.values)
        return halfway - self.values[-1] > self.values[0] - halfway

    @property
    def later_change(self) -> float:
        """Over the later half of the steps. If the error falls as their inverse, as much is still to come."""
        steps = len(self.values) - 1
        return float(np.ptp(self.values[steps // 2 :])) if steps >= FEWEST_STEPS else inf

    @property
    def extrapolated_gain(self) -> float:
        """The sum of all later gains, if each doubling of the work shrinks them as the last has, but at most by half.

        Gains that fall while the slope does not, as under a shrinking radius or along a flat valley, show nothing: near
        a minimum they fall as the slope's square. The last quarter's slopes count on their own too, or the tail of a fast
        descent would hide the valley that it has led into.
        """
        quarter, half = (self._at(share, self.values) for share in (1 / 4, 1 / 2))
        earlier, later = quarter - half, half - self.values[-1]
        if not earlier > later > 0:
            return inf
        digits = min(self._digits_since(share) / -np.log2(share) for share in (1 / 2, 3 / 4))
        ratio = max(later / earlier, 10 ** (-2 * digits), 1 / 2)
        return float(later * ratio / (1 - ratio)) if ratio < 1 else inf


def duality_gap(here: Evaluation) -> float:
    """The most that any feasible control gains to first order (Frank and Wolfe). Without bounds that is infinite."""
    slope, room = here.slope.array, here.space.room(here.point)
    reach = np.where(slope > 0, room.lower, np.where(slope < 0, room.upper, 0.0))
    return float(total(here.space.comm, np.abs(slope * reach).sum()))
