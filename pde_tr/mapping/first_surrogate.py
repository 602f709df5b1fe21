"""The surrogate at the start. The coarse optimum gives its reference control, and the units of the alignment's weights."""

from collections.abc import Callable
from math import inf

from pde_tr.errors import SolveError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.mapping.alignment import Alignment, states_of
from pde_tr.mapping.surrogate import Merit, Surrogate, preconditioner
from pde_tr.objective.model import Model, Solution
from pde_tr.optimize.descent import Descent
from pde_tr.optimize.vectors import Primal, total
from pde_tr.problem.options import SpaceMapping
from pde_tr.safeguards import DEFAULT_RTOL, MOST_ITERATIONS

VALUE_WEIGHT = 1e-7  # the paper's α3 over its α1


def first_merit(
    alignment: Alignment,
    fine: Solution,
    options: SpaceMapping,
    weights: tuple[float, float, float] | None,
    reference: Primal | None,
    constrained: Callable[[Solution], Solution] | None,
) -> Merit:
    """`constrained` finds an optimum from a start, if there are constraints that need a penalty."""
    pair, space, is_coarse_step = alignment.pair, alignment.coarse.controls.space, options.remedy == "coarse-step"
    try:
        best = start = pair.coarse.evaluate(space.clip(pair.project(fine.point)))
        if weights is None or (reference is None and not is_coarse_step):
            descent = Descent[Solution](space, preconditioner(pair.coarse), DEFAULT_RTOL)
            best = constrained(start) if constrained else descent.run(start, MOST_ITERATIONS).here.inner
        of_state = max(alignment.square(states_of(each)) for each in (start, best))
        of_control = max(space.norm(each.point) for each in (start, best)) ** 2
        own = 1 / (of_state or inf), 1 / (of_control or inf), VALUE_WEIGHT / (start.without_priors().value ** 2 or inf)
        alignment.weights = weights or own
        penalty = 0.0 if is_coarse_step else _penalty(pair, best, options.penalty)
        surrogate = Surrogate(alignment, penalty, reference or pair.prolong_point(best.point), is_coarse_step)
        return Merit.at(surrogate, fine, alignment(fine))
    except SolveError as error:
        raise SolveError(f"the coarse model cannot be solved at the start: {error}. Choose a better one.") from None


def _penalty(pair: LevelPair[Model], coarse: Solution, constant: float | None) -> float:
    """γ = c (1 - h / H)."""
    few, many = (total(pair.comm, sum(each.controls.space.sizes)) for each in (pair.coarse, pair.fine))
    if few >= many:
        return 0.0
    if constant is None:
        multiples = enumerate(coarse.without_priors().regulariser.multiples or ())
        constant = max(min((each for index, each in multiples if index not in pair.fine.priors), default=0.0), 0.0)
    return float(constant * (1 - (few / many) ** (1 / pair.fine.mesh.topological_dimension)))
