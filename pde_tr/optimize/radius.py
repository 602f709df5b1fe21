"""The classical rule for accepting a step and choosing the next radius, and how exactly to solve for a step."""

from math import inf, sqrt

from pde_tr.optimize.model import E
from pde_tr.optimize.state import Columns, State, Trial, Verdict

ACCEPTABLE, POOR, GOOD, GROWTH = 0.05, 0.25, 0.75, 2.5  # within the usual ranges: Conn, Gould and Toint, section 17.1
# [tuned] a model's error grows with the step, so one that is right to this share holds ten times further
PERFECT = 0.01
# [tuned] Of a step, or of a solve with a cheap model that preconditions one. What follows it costs more than the few
# actions that a looser one would save.
LOOSEST_FORCING = 0.03
FAST = 0.1  # [tuned] of the criticality: a named method keeps a cheap model whose step leaves no more
# [tuned] of what is asked for: a step aims this much lower, so that the model's own error does not cost another
MARGIN = 0.3


def classical_verdict(trial: Trial[E], radius: float, columns: Columns | None = None) -> Verdict[E]:
    if trial.ratio < ACCEPTABLE:
        # The minimum of the parabola through the two values, if the step was the model's minimum.
        fraction = 1 / (2 - trial.ratio) if trial.there else 0.25
        return Verdict(trial, None, max(fraction, 0.1) * trial.length, columns or {})
    if trial.ratio < POOR:
        return Verdict(trial, trial.there, trial.length / 2, columns or {})
    growth = (
        1.0 if trial.ratio <= GOOD else 10.0 if trial.step.on_boundary and abs(trial.ratio - 1) < PERFECT else GROWTH
    )
    return Verdict(trial, trial.there, max(0.0 if radius == inf else radius, growth * trial.length), columns or {})


def forcing(state: State[E]) -> float:
    """The share of the criticality that a step may leave.

    Superlinear, but no tighter than the tolerance needs, or than the last model turned out to be right.
    """
    mismatch = min(abs(1 - ((state.last and state.last.ratio) or 1)), 0.1)
    superlinear = min(LOOSEST_FORCING, sqrt(state.criticality / (state.criterion.reference or inf)))
    usual = min(max(superlinear, MARGIN / max(state.shortfall, MARGIN), mismatch), 0.5)
    if not state.milestone:
        return usual
    # A penalty's stiff directions dominate the residual, so the others need the step to go all the way.
    return min(usual, max(MARGIN * state.milestone / state.criticality, 1e-3 * usual, 1e-5))
