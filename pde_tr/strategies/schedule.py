"""Which levels are worth a visit."""

from pde_tr.levels.levels import OVERHEAD, Levels
from pde_tr.strategies.resolution import has_waves

LEVEL_RATIO, TIME_LEVEL_RATIO = 7.0, 2.5  # [tuned] in cost: closer levels cost more to set up than they save
# [tuned] in unknowns: the fifty steps that find a design then cost a few solves on the finest level
DESIGN_RATIO = 12.0
SMALLEST_LEVEL = 60.0  # [tuned] unknowns, in a steady problem: fewer resolve nothing


def schedule(levels: Levels) -> list[int]:
    """The levels to visit, from the coarsest."""
    finest = levels.finest
    dofs = [levels.unknowns(level) for level in range(len(levels))]
    costs, ratio, smallest = dofs, LEVEL_RATIO, SMALLEST_LEVEL
    if finest.steps:
        costs = [levels.cost(level) for level in range(len(levels))]
        ratio, smallest = TIME_LEVEL_RATIO, min(SMALLEST_LEVEL / 4, finest.dofs)
    chosen = [len(levels) - 1]
    usable = [level for level in range(len(levels) - 1) if dofs[level] >= smallest]
    if finest.steps and has_waves(levels):  # longer steps on the same mesh would not keep the Courant number
        usable = [level for level in usable if levels.grids_by_level[level][0] < levels.grids_by_level[level + 1][0]]
    for level in reversed(usable):
        above = costs[chosen[0]]
        # Three levels give an error estimate, which is worth a little time.
        if above < OVERHEAD and not finest.steps and len(chosen) != 2:
            break
        # A mesh that we have made was made to be visited.
        is_made = levels.meshes[levels.grids_by_level[level][0]] in levels.context.coarsener.made.values()
        if costs[level] * (ratio / 2 if level == usable[0] or is_made else ratio) <= above:
            chosen.insert(0, level)
    return chosen


def design_schedule(levels: Levels) -> list[int]:
    """A design keeps the members that its first level finds. So that is the finest one on which many steps are cheap."""
    if levels.finest.steps:
        return schedule(levels)
    dofs = [levels.unknowns(level) for level in range(len(levels))]
    cheap = [level for level, each in enumerate(dofs) if DESIGN_RATIO * each <= dofs[-1]]
    return [level for level in range(max(cheap, default=0), len(levels)) if dofs[level] >= min(OVERHEAD, dofs[-1])]
