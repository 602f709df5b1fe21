"""How small a criticality the objective's own round-off allows. It is measured, because no formula fits all tapes."""

import numpy as np

from pde_tr.errors import SolveError
from pde_tr.optimize.model import Evaluation
from pde_tr.optimize.space import Space
from pde_tr.optimize.vectors import Array, Primal, count, largest

# [tuned] Shifts, relative to each control's size. Over the first the derivative is linear to round-off. A large offset in the
# state may swallow it, so longer ones follow, whose noise must not grow as curvature would.
PROBES = (1e-8, 1e-6, 1e-4, 1e-2)
PLATEAU = 30.0  # [tuned] from one probe to the next, curvature would grow ten thousandfold
SMOOTH = 0.01  # [tuned] noise above this share of the response may be a kink
SAFETY = 5.0  # [tuned] one sample of noise may be this much below another


def magnitudes(space: Space, point: Primal) -> Array:
    """For each unknown, the size of its control, or 1 if that is zero throughout."""
    return np.where((sizes := space.largest(point.array)) == 0, 1.0, sizes)


def is_tiny(space: Space, point: Primal, step: Primal) -> bool:
    return count(space.comm, np.abs(step.array) > PROBES[0] / 10 * magnitudes(space, point)) == 0


def leaves_zero(space: Space, point: Primal, step: Primal) -> bool:
    sizes = ([largest(space.comm, group.of(each.array)) for each in (point, step)] for group in space.groups)
    return any(own == 0 < change for own, change in sizes)


def inward(space: Space, point: Primal, sizes: Array) -> Primal:
    """A step of these sizes towards the farther bound, as far as there is room."""
    room = space.room(point)
    return point.like(
        np.where(room.upper >= -room.lower, np.minimum(sizes, room.upper), np.maximum(-sizes, room.lower))
    )


def noise_floor(here: Evaluation, origin: Primal) -> float:
    """The noise in the criticality, from second differences of derivatives; 0 if they do not vary smoothly here."""
    space, own = here.space, magnitudes(here.space, here.point)
    floor = max(_left_by_solves(here), _plateau(here, own, is_first_trusted=largest(space.comm, here.point.array) > 0))
    if floor < here.criticality and space.norm(here.point) < PROBES[2] * space.norm(
        origin
    ):  # it may be zero at the optimum
        floor = max(floor, _plateau(here, np.maximum(own, magnitudes(space, origin)), is_first_trusted=False))
    return floor


def _left_by_solves(here: Evaluation) -> float:
    """They go on from where they stopped, so the same point gets another derivative."""
    try:
        change = here.nearby(here.point).derivative - here.derivative
    except SolveError:
        return 0.0
    return SAFETY * here.space.dual_norm(change.only(here.space.free(here.point, here.derivative)))


def _plateau(here: Evaluation, sizes: Array, is_first_trusted: bool) -> float:
    """The point itself is left out of the differences: a kink close to it would pass for noise at every length."""
    space, free = here.space, here.space.free(here.point, here.derivative)
    sizes, floor, before = sizes * np.random.default_rng(0).uniform(0.5, 1.5, sizes.size), 0.0, 0.0
    for probe in PROBES if is_first_trusted else (PROBES[0] / 100, *PROBES):
        shift = 1 / 3 * inward(space, here.point, 3 * probe * sizes)
        try:
            points = (here.nearby(here.point + times * shift) for times in (1, 2, 3))
            (near, middle, far), active = zip(*((each.derivative, each.active_set) for each in points), strict=True)
        except SolveError:
            break
        if probe > PROBES[0] and count(space.comm, active[0] != active[2]):  # a penalty's many kinks look like noise
            before = 0.0
            continue
        response = space.dual_norm((far - near).only(free))
        noise = space.dual_norm((far - middle - (middle - near)).only(free))
        if noise <= SMOOTH * response and is_first_trusted and probe == PROBES[0]:
            # The control itself is only known to its last few bits, even where the difference happens to cancel.
            floor = SAFETY * noise + 1e-15 / probe * response
        elif noise <= min(SMOOTH * response, PLATEAU * before):
            floor = max(floor, SAFETY * min(noise, before))
        if floor >= here.criticality:
            break
        before = noise
    return floor
