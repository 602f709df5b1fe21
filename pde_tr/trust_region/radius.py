"""The classical rule for accepting a step and choosing the next radius."""

from pde_tr.trust_region.loop import Trial, Verdict

ACCEPTABLE, POOR, GOOD = 0.05, 0.25, 0.75


def classical_verdict(trial: Trial, radius: float) -> Verdict:
    if trial.ratio < ACCEPTABLE:
        # The minimum of the parabola through the two values, if the step was the model's minimum.
        fraction = 1 / (2 - trial.ratio) if trial.there else 0.25
        return Verdict(False, max(fraction, 0.1) * trial.length)
    if trial.ratio < POOR:
        return Verdict(True, trial.length / 2)
    growth = 2.5 if trial.ratio > GOOD else 1.0
    # The first radius is infinite, so that no unit of length has to be guessed.
    return Verdict(True, growth * trial.length if radius == float("inf") else max(radius, growth * trial.length))
