"""Error bars mean what they say: over problems drawn from their own prior, 90% intervals hold the truth that often."""

import numpy as np
import pytest
from helpers import solve_quietly
from inverse_problems import DenseRod, source_problem
from scipy.special import ndtri

import pde_tr as tr

NOISE = 0.02
CASES = {
    "known": (0.0, {"weight": NOISE**-2}),
    "fitted": (0.0, {"weight": tr.Fitted("weight", 100.0)}),
    "outliers": (0.05, {"weight": NOISE**-2, "loss": "cauchy"}),
}


def errors_in_deviations(seed, outliers, observed):
    dense = DenseRod()
    truth, data = dense.drawn(seed, NOISE, outliers)
    problem = source_problem(data, **observed)
    result = solve_quietly(problem)
    assert result.converged, seed
    found = tr.posterior(problem, control=result).outputs.values()
    return [(each.mean - right) / each.deviation for each, right in zip(found, dense.outputs @ truth, strict=True)]


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_intervals_of_outputs_hold_the_truth_as_often_as_they_say(case):
    errors = np.abs([errors_in_deviations(seed, *CASES[case]) for seed in range(100)])
    held = (errors <= ndtri(0.95)).sum(axis=0)
    print(f"{case}: {held} of 100, and the worst is off by {errors.max():.1f} deviations")
    assert ((held >= 84) & (held <= 96)).all()
    assert errors.max() < 5
