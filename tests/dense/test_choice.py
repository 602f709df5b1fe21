"""The rule of `auto`, on a quadratic whose models have known errors and costs."""

from dataclasses import asdict, replace
from functools import cached_property
from json import dumps, loads
from math import inf

import numpy as np
import pytest
from dense_models import Alone
from pydantic import TypeAdapter

from pde_tr.errors import SolveError
from pde_tr.optimize.box import Box
from pde_tr.optimize.choice import Candidate, Choice, Offer, Performance, Tally
from pde_tr.optimize.feasible import FeasibleSet
from pde_tr.optimize.goal import Criticality
from pde_tr.optimize.loop import Loop
from pde_tr.optimize.model import Evaluation, Step
from pde_tr.optimize.plan import Plan
from pde_tr.optimize.space import Space, euclidean
from pde_tr.optimize.state import Verdict
from pde_tr.optimize.status import Status
from pde_tr.optimize.vectors import Dual, Primal

DIGITS = 8
SPACE = Space(Alone(), [1], [euclidean(1)], [1.0], FeasibleSet.of_box(Alone(), Box(np.full(1, -inf), np.full(1, inf))))


class Parabola(Evaluation):
    space = SPACE

    def __init__(self, point):
        self.point, self.value = point, (point.array[0] - 1) ** 2 / 2

    @cached_property
    def derivative(self):
        return Dual(self.point.array - 1, Alone())

    def hessian(self, direction, accuracy=0.0):
        return Dual(direction.array, Alone())

    def nearby(self, point, looseness=0.0):
        return Parabola(point)


class Known(Candidate):
    """Whatever it offers, a step gains so many digits for so much work. With no gain it is rejected."""

    def __init__(self, offer, gain, work):
        self.name, self.offer, self.gain, self.work, self.paid = offer.name, offer, gain, work, 0.0

    def offers(self, state, iterations):
        return [replace(self.offer, set_up=self.offer.set_up - self.paid)]

    def set_up(self, state, offer):
        self.paid += offer.set_up

    def attempt(self, state, try_step):
        self.work_elsewhere += self.work
        slope, share = state.here.derivative, 1 - 10.0**-self.gain or 1.0
        trial = try_step(state, Step(Primal(-share * slope.array, Alone()), slope, share * state.here.value))
        return Verdict(trial, trial.there if self.gain else None, inf)


def choice_of(*models, level=lambda here: [0]):
    return Choice(models, lambda here: 0.0, level)


def run(choice, start=None, iterations=200):
    goal, names = Criticality(1.01 * 10.0**-DIGITS, 0.0), []
    plan = Plan(lambda: goal.open(Parabola(Primal(np.zeros(1), Alone()))), [choice], goal)
    loop = Loop(plan, iterations, lambda state: not (state.last and names.append(state.last.columns["model"])))
    state, ending = loop.iterate(start or plan.begin(), is_recorded=True)
    return names, state, ending


def newton(work=20.0):
    return Known(Offer("newton", work - 2, 2.0), 2.0, work)


@pytest.mark.parametrize("gain", [0.0, 0.01, 0.1, 0.25, 0.5, 2.0])
@pytest.mark.parametrize("work", [6.0, 20.0, 200.0])
def test_a_model_that_promises_too_much_costs_about_one_digit_of_the_best(gain, work):
    cheap, exact = Known(Offer("cheap", 0.0), gain, 2.0), newton(work)
    assert run(choice_of(cheap, exact))[2] is None
    least = DIGITS * min(work / 2, 2 / gain if gain else inf)
    assert cheap.work_elsewhere + exact.work_elsewhere <= least + work / 2 + 2


@pytest.mark.parametrize(("set_up", "is_paid"), [(50.0, True), (80.0, False)])
def test_a_set_up_is_paid_if_the_digits_that_are_left_earn_it(set_up, is_paid):
    kernel = Known(Offer("kernel", 0.0, 1.0, set_up), 1.0, 2.0)
    assert set(run(choice_of(newton(), kernel))[0]) == {"kernel" if is_paid else "newton"}


def test_a_set_up_becomes_worth_it_when_the_others_disappoint():
    slow, kernel = Known(Offer("slow", 2.0), 0.2, 10.0), Known(Offer("kernel", 0.0, 1.0, 100.0), 1.0, 2.0)
    assert run(choice_of(slow, kernel))[0] == ["slow"] * 2 + ["kernel"] * DIGITS


@pytest.mark.parametrize(("rivals", "last"), [(0.0, "newton"), (100.0, "secants")])
def test_a_model_may_know_that_the_others_promise_too_much(rivals, last):
    assert run(choice_of(Known(Offer("secants", 0.0, rivals=rivals), 0.1, 2.0), newton()))[0][-1] == last


def test_cheap_steps_that_gain_nothing_do_not_stall_the_run():
    stuck = Known(Offer("stuck", 0.0, rivals=inf), 0.0, 2.0)
    assert run(choice_of(stuck, newton()))[2] is None
    assert run(choice_of(stuck))[2].status is Status.stalled


@pytest.mark.parametrize(("raises", "tries"), [(True, 1), (False, 4)])
def test_a_model_without_a_step_leaves_it_to_the_next_and_one_that_fails_is_not_asked_again(raises, tries):
    class Broken(Known):
        def attempt(self, state, try_step):
            asked.append(state.iteration)
            if raises:
                raise SolveError("no Hessian")

    asked = []
    assert run(choice_of(Broken(Offer("broken", 0.0), 1.0, 0.0), newton()))[0] == ["newton"] * 4
    assert asked == list(range(tries))


def test_each_level_has_its_own_record():
    choice = choice_of(
        Known(Offer("cheap", 0.0), 0.1, 10.0), newton(), level=lambda here: [int(here.criticality < 1e-4)]
    )
    assert run(choice)[0] == ["cheap", "newton", "newton"] * 2


@pytest.mark.parametrize("stop", [1, 3, 6])
def test_a_stored_record_gives_the_same_steps(stop):
    whole, first, second = (choice_of(Known(Offer("cheap", 0.0), 0.1, 2.0), newton()) for _ in range(3))
    names, state, _ = run(first, iterations=stop)
    second.memory = TypeAdapter(Performance).validate_python(loads(dumps(asdict(first.memory))))
    assert names + run(second, state)[0] == run(whole)[0]


def test_the_price_is_that_of_the_latest_digit():
    record = Performance(steps={"model": [Tally(5.0, 1.0, 0), Tally(2.0, 8.0, 0), Tally(-0.5, 3.0, 0)]})
    assert record.price(Offer("model", 100.0)) == 3 + 8 * 1.5 / 2
    assert record.price(Offer("other", 4.0, 2.0)) == 3
