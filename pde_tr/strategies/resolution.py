"""Which coarse levels resolve a wave. One that does not has valleys of its own, and would lead into them."""

from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels
from pde_tr.objective.model import Solution
from pde_tr.optimize.vectors import Dual
from pde_tr.problem.statement import as_list
from pde_tr.problem.time_grid import is_wave

# With an inexact slope, a trust region still descends if the error is below 1 - η of that slope (Carter, 1991). Here
# η, the share of the promised decrease that the finer level must find, is a half.
SLOPE_ERROR = KEPT_PROMISE = 0.5


def has_waves(levels: Levels) -> bool:
    return any(map(is_wave, as_list(levels.finest_stated)))


def slope_error(coarse: Solution, above: Solution, finest_slope: Dual) -> tuple[float, Dual]:
    """The coarse level's relative error in the finest level's slope, as the level above has it; and that, restricted."""
    restricted, space = LevelPair(coarse.model, above.model).restrict(finest_slope), coarse.space
    free = space.free(coarse.point, coarse.derivative)
    error = space.dual_norm((restricted - coarse.derivative).only(free))
    return (error / coarse.criticality if coarse.criticality else float("inf")), restricted
