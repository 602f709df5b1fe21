"""Which models are mapped onto each other, and what cannot be."""

from pde_tr.backend.interface import Field
from pde_tr.errors import ProblemError
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels, forms_of
from pde_tr.levels.restate import obstacle_to_restating
from pde_tr.mapping.alignment import have_same_stages
from pde_tr.mapping.constraints import needs_penalties
from pde_tr.mapping.models import linearised
from pde_tr.objective.linear_limits import LinearLimits
from pde_tr.objective.model import Model
from pde_tr.problem.experiments import experiments_of
from pde_tr.problem.options import SpaceMapping
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import as_list, is_list
from pde_tr.problem.time_grid import interval_of, is_wave

WIDER = 3.0  # [tuned] the least ratio of the two models' cell widths, unless the user says otherwise: two halvings


def check_mappable(levels: Levels, options: SpaceMapping) -> None:
    finest = levels.with_forms(
        'space mapping aligns states, which a tape does not show. Use a tr.Problem, or method="auto".'
    )
    if options.level is not None and options.level >= len(levels.meshes):
        reason = (
            f"was given level={options.level}, but the finest level is {len(levels.meshes) - 1}. Choose a lower one"
        )
    elif len(levels.meshes) == 1 and options.coarse is None and options.fine is None and options.mesh is None:
        reason = 'needs a cheaper model. Give a MeshHierarchy (or --levels), coarse="linearised", or coarse=a problem function'
    elif (
        options.mesh is not None
        and not (levels.statements.is_function or callable(options.coarse))
        and (obstacle := obstacle_to_restating(levels.finest_stated, finest.mesh))
    ):
        reason = f"cannot state the problem on another mesh, since {obstacle}. Pass a function of the mesh"
    else:
        return
    raise ProblemError(f"space mapping {reason}.")


def level_pairs(levels: Levels, options: SpaceMapping) -> list[tuple[int, int]]:
    """The coarse and the fine level of each run. In the nested variant both rise together, and then the fine one alone."""
    top = len(levels) - 1
    if options.level is not None:  # below the coarsest mesh there may be levels with longer time steps
        coarse = options.level + len(levels) - len(levels.meshes)
    else:
        size = levels.finest.dofs / WIDER**levels.finest.mesh.topological_dimension
        cheap = [level for level in range(top) if levels.unknowns(level) <= size]
        coarse = top if callable(options.coarse) else max(cheap, default=0)
    return [(min(coarse, fine - 1), fine) for fine in range(2, top) if options.nested] + [(coarse, top)]


def _is_alike(coarse: object, fine: Problem) -> bool:
    return isinstance(coarse, Problem) and interval_of(coarse) == interval_of(fine)


def models_for(
    levels: Levels, options: SpaceMapping, coarse_level: int, fine_level: int
) -> tuple[LevelPair[Model], list[Field]]:
    """The two models, and the states about which the coarse experiments are linearised, if they are."""
    fine, about, grids = levels[fine_level], list[Field](), None
    mesh = options.mesh if options.mesh is not None else levels[coarse_level].mesh
    if callable(options.coarse):
        stated = options.coarse(mesh)
        problems = as_list(stated)
        if len(problems) != len(as_list(fine.statement)) or not all(map(_is_alike, problems, as_list(fine.statement))):
            raise ProblemError(
                "coarse: the function must return a tr.Problem for the mesh that it is given, or a list with one for each "
                "experiment. Each is steady if the fine one is, and else has the same start and end in time."
            )
        experiments_of(stated)
        stated = levels.statements.bounded(stated)
    elif options.mesh is None:
        stated, grids = levels.stated(levels.grids_by_level[coarse_level][0]), levels.grids(fine_level)
    else:
        stated = levels.statement(mesh)
    if options.coarse == "linearised":
        problems, about = map(list, zip(*map(linearised, as_list(stated)), strict=True))
        stated = problems if is_list(stated) else problems[0]
    coarse = levels.build(stated, 1, grids)
    if any(levels.members.gathered(list(coarse.indices) != list(fine.indices))):
        raise ProblemError("coarse: in an ensemble, the same experiments must have constraints as in the fine model.")
    kinds = [
        [(b.is_number, b.times is None, b.space.value_shape) for b in each.controls.blocks] for each in (coarse, fine)
    ]
    if kinds[0] != kinds[1] or coarse.mesh.geometric_dimension != fine.mesh.geometric_dimension:
        raise ProblemError("coarse: its controls differ from the fine ones in number, kind or shape. Make them agree.")
    limits = [[(c.is_number, c.components, c.times is None) for c in each.limits] for each in (coarse, fine)]
    if limits[0] != limits[1] and needs_penalties(fine):
        raise ProblemError(
            "coarse: its constraints foretell the fine ones' changes. Give it the same, in the same order."
        )
    pairs = zip(forms_of(coarse), forms_of(fine), strict=True)
    is_unread = any(is_wave(other.problem) and not have_same_stages(one, other) for one, other in pairs)
    if options.gradient == "hybrid" and any(levels.members.gathered(is_unread)):
        raise ProblemError('coarse: gradient="hybrid" reads a wave\'s stages, so give it the fine steps and scheme.')
    LinearLimits().hold(coarse)  # its own, which need not be the fine model's
    return LevelPair(coarse, fine), [about[index] for index in coarse.indices if about]
