"""Arrays as people hold them mean what the same numbers mean in plain double precision, or are refused."""

from datetime import datetime
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from firedrake import *
from helpers import solve_quietly, values
from irksome import Dt

import pde_tr as tr
from pde_tr.problem.time_grid import time_grid

PLACES, TIMES = np.array([0.25, 0.5, 0.875]), np.array([0.2, 0.5, 0.7, 1.0])
DATA = np.array([[1.0, 2, 3], [2, 4, 7], [3, 5, 8], [4, 6, 9]])
GAP = np.arange(12).reshape(4, 3) == 4
WEIGHTS = 1.0 + np.arange(12).reshape(4, 3)


@cache
def rod():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    return Function(V), Function(FunctionSpace(V.mesh(), "R", 0)), Constant(0)


def heated(data=DATA, points=PLACES, times=TIMES, weight=1.0, steps=10, end=1.0, source=(0.5,)):
    u, power, t = rod()
    v = TestFunction(u.function_space())
    return tr.Problem(
        state=u,
        control=power,
        residual=[(Dt(u) * v + inner(grad(u), grad(v)) - power * v) * dx, tr.AtPoints(-v, source)],
        time=tr.Time(t, end=end, steps=steps, initial=0.0),
        objective=tr.Observation(u, data, points=points, times=times, weight=weight),
    )


def misfit(**keywords):
    return tr.simulate(heated(**keywords), control=2.0).objective


@cache
def squares():
    states = tr.simulate(heated(), control=2.0).state
    read = PointEvaluator(rod()[0].function_space().mesh(), PLACES[:, None]).evaluate
    return (np.array([read(states.at(time)) for time in TIMES]) - DATA) ** 2 / 2


class Labelled:
    """As an xarray's DataArray: no sequence, and with attributes for its coordinates."""

    times = at = None

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def summed(count, step=0.1):
    return np.cumsum(np.full(count, step, np.float32))


SAME = {
    "a table": {"data": pd.DataFrame(DATA, index=TIMES[::-1], columns=["times", 0, 2])},
    "columns": {"points": pd.Series(PLACES, index=[7, 0, 3]), "times": pd.Index(TIMES), "steps": pd.Series(np.r_[:11] / 10)},
    "tables of one column": {"points": pd.DataFrame(PLACES), "times": pd.DataFrame(TIMES), "source": pd.Series([0.5], [3])},
    "rows": {"data": pd.Series(list(DATA), index=list("abcd"))},
    "matrices": {"data": DATA.view(np.matrix), "times": TIMES[None].view(np.matrix)},
    "labelled": {"data": Labelled(DATA), "points": Labelled(PLACES), "times": Labelled(TIMES)},
    "small integers": {"data": DATA.astype(np.uint8), "weight": np.ones(3, bool), "steps": np.array(10)},
    "no imaginary part": {"data": DATA + 0j, "weight": Decimal(1)},
    "single precision": {"times": summed(10)[[1, 4, 6, 9]], "steps": np.r_[np.float32(0), summed(10)]},
    "Constants": {"data": [list(map(Constant, row)) for row in DATA]},
}  # fmt: skip


@pytest.mark.parametrize("name", SAME)
def test_containers_and_types_do_not_matter(name):
    assert misfit(**SAME[name]) == pytest.approx(squares().sum(), rel=1e-10)


WITH_A_GAP = {
    "nullable": {"data": pd.DataFrame(DATA).astype("Int64").mask(GAP)},
    "None": {"data": np.where(GAP, None, DATA).tolist()},
    "masked rows": {"data": list(np.ma.masked_invalid(np.where(GAP, np.inf, DATA)))},
    "masked entries": {"data": [list(row) for row in np.ma.array(DATA, mask=GAP)]},
    "masked weight": {"weight": np.ma.array(WEIGHTS, mask=GAP)},
    "no weight either": {"data": np.where(GAP, np.nan, DATA), "weight": pd.DataFrame(WEIGHTS).mask(GAP)},
}


@pytest.mark.parametrize("name", WITH_A_GAP)
def test_a_missing_datum_counts_for_nothing(name):
    assert misfit(**{"weight": WEIGHTS} | WITH_A_GAP[name]) == pytest.approx((WEIGHTS * squares())[~GAP].sum())


@pytest.mark.two_ranks
def test_missing_points_and_times_go_with_their_data():
    points, times = np.ma.masked_equal([0.25, -9, 0.875], -9), np.ma.masked_equal([-9, 0.5, 0.7, 1], -9)
    expected = pytest.approx((WEIGHTS * squares())[1:, ::2].sum())
    assert misfit(points=points, times=times, weight=WEIGHTS) == expected
    unknown = np.where(times.mask[:, None] | points.mask, np.nan, DATA)
    assert misfit(data=unknown, points=points.filled(np.nan), times=times.tolist(), weight=WEIGHTS) == expected
    by_time = misfit(points=points, times=times, weight=WEIGHTS[:, :1])
    assert by_time == pytest.approx((WEIGHTS[:, :1] * squares())[1:, ::2].sum())


def field(value):
    return Function(rod()[0].function_space(), val=np.full(rod()[0].dat.data_ro_with_halos.shape, value))


REFUSED = [
    ("imaginary part", {"data": DATA + 1j}),
    ("imaginary part", {"weight": [1, 1, 1j]}),
    ("imaginary part", {"points": PLACES * 1j}),
    ("imaginary part", {"times": TIMES + 1j}),
    ("holds text", {"data": pd.DataFrame(DATA).astype(str)}),
    ("holds text", {"points": ["0.25", 0.5, 0.875]}),
    ("holds text", {"steps": ["0", "1"]}),
    ("holds dates", {"times": np.array([0, 0, 1, 1], "timedelta64[s]")}),
    ("holds dates", {"times": pd.date_range("2020-01-01", periods=4, tz="UTC")}),
    ("holds dates", {"end": datetime(2020, 1, 1)}),
    ("holds records", {"points": np.zeros(3, [("x", float)])}),
    ("holds a set", {"points": {0.25, 0.5, 0.875}}),
    (r"data\[1\]\[1\] is not finite", {"data": pd.DataFrame(np.where(GAP, np.inf, DATA))}),
    ("not finite everywhere", {"data": field(np.inf)}),
    ("all the data are missing", {"data": pd.DataFrame([[pd.NA] * 3] * 4)}),
    ("all the data are missing", {"data": [field(np.nan)] * 4}),
    ("all the data are missing", {"data": tr.Trajectory([0, 1], [field(np.nan)] * 2)}),
    ("all the data are missing", {"data": Constant(np.nan)}),
    ("nothing to fit", {"weight": 0}),
    ("nothing to fit", {"data": np.where(GAP, DATA, np.nan), "weight": ~GAP}),
    (r"weight\[1, 1\]=nan", {"weight": np.where(GAP, np.nan, 1)}),
    (r"points\[1\] is missing", {"points": [0.25, np.nan, 0.875]}),
    (r"points\[0\] is missing", {"points": np.ma.masked_all(3)}),
    (r"AtPoints: points\[1\] is missing", {"source": np.ma.masked_equal([0.5, 0.25], 0.25)}),
    (r"times\[2\] is missing", {"times": [0.2, 0.5, None, 1]}),
    ("finite times", {"steps": np.ma.masked_equal([0, 0.5, 1], 0.5)}),
    ("outside the time grid", {"times": np.float32([0.2, 0.5, 0.7, 1.0001])}),
]


@pytest.mark.parametrize(("words", "keywords"), REFUSED, ids=[words for words, _ in REFUSED])
def test_what_is_ambiguous_or_meaningless_is_refused(words, keywords):
    with pytest.raises(tr.ProblemError, match=words):
        solve_quietly(heated(**keywords))


def test_a_function_that_is_missing_at_every_point_is_refused():
    data = field(np.nan)
    data.dat.data[values(data.function_space().mesh().coordinates) == 0] = 1.0
    with pytest.raises(tr.ProblemError, match="at an Observation's points, all the data are missing"):
        misfit(data=data)


def test_a_weight_of_zero_switches_one_experiment_off():
    both, alone = solve_quietly([heated(), heated(-DATA, weight=0)]), solve_quietly(heated())
    assert float(both.control) == pytest.approx(float(alone.control), rel=1e-5)


def test_times_in_single_precision_add_no_steps():
    assert time_grid(heated(0.0, times=summed(1000), steps=1000, end=100.0)) == pytest.approx(
        np.r_[:1001] / 10, abs=1e-12
    )
    assert len(time_grid(heated(0.0, times=[0.3, 0.7], steps=7, end=np.float32(0.7)))) == 8
    graded = np.linspace(0, 1, 8) ** 2
    assert len(time_grid(heated(0.0, times=graded[1:], steps=graded.astype(np.float32)))) == 8
    between = time_grid(heated(0.0, times=np.float32([0.3, 0.5001])))
    assert between == pytest.approx(np.sort([*np.r_[:11] / 10, 0.5001]), abs=1e-7)


def test_a_trajectory_reads_its_times_in_the_same_way():
    times = pd.Series(np.r_[np.float32(0), summed(50, 0.02)], index=range(51, 0, -1))
    assert float(times.iloc[-1]) < 1 - 1e-7
    ramp = tr.Trajectory(times, pd.Series([field(each) for each in np.r_[:51] / 50], index=times.index))
    assert values(ramp.at(1.0)) == pytest.approx(1.0)
    assert misfit(data=ramp) == pytest.approx(misfit(data=TIMES), rel=1e-5)
    for wrong, words in [(np.ma.masked_equal([0, 1], 1), "missing"), (pd.to_timedelta([0, 1], "s"), "durations")]:
        with pytest.raises(tr.ProblemError, match=words):
            tr.Trajectory(wrong, [field(0.0)] * 2)


@pytest.mark.two_ranks
def test_points_in_single_precision_on_the_boundary_are_inside():
    mesh = IntervalMesh(8, 1000.1, 1000.4)
    u, q = Function(FunctionSpace(mesh, "CG", 1)), Function(FunctionSpace(mesh, "R", 0))

    def objective(points):
        seen = tr.Observation(u, [1.0, 2.0], points=points)
        problem = tr.Problem(
            state=u, control=q, residual=(u - q) * TestFunction(u.function_space()) * dx, objective=seen
        )
        return tr.simulate(problem).objective

    assert objective(np.float32([1000.1, 1000.4])) == pytest.approx(2.5)
    for outside in (np.float32([1000.1, 1000.402]), [1000.1, 1000.40002]):
        with pytest.raises(tr.ProblemError, match=r"points\[1\] = .* is outside"):
            objective(outside)


def test_bounds_starts_and_priors_are_read_in_the_same_way():
    u = rod()[0]
    q = Function(VectorFunctionSpace(u.function_space().mesh(), "R", 0, dim=2))

    def optimum(control=None, prior=None, **keywords):
        seen = tr.Observation(u, pd.DataFrame([3.0]), points=[0.5], weight=np.ones((1, 1)))
        objective = [seen, tr.Prior(q, **{"sigma": 1.0} | (prior or {}))]
        residual = (u - q[0] - q[1]) * TestFunction(u.function_space()) * dx
        problem = tr.Problem(state=u, control=tr.Control(q, **control or {}), residual=residual, objective=objective)
        return values(solve_quietly(problem, **keywords).control)

    def column(*entries):
        return pd.Series(entries, index=[1, 0])

    assert optimum(prior={"mean": column(1, -1), "sigma": column(1, 2).astype("Float32")}) == pytest.approx([1.5, 1])
    assert optimum({"upper": np.ma.array([0.5, 0], mask=[0, 1]), "start": column(0, 1)}) == pytest.approx([0.5, 1.25])
    assert optimum(bounds=np.array([0, 0.5], np.float32)) == pytest.approx([0.5, 0.5])
    for words, keywords in [
        ("lower has an imaginary part", {"control": {"lower": np.array([1j, 0])}}),
        ("starting value is not finite", {"control": {"start": np.ma.array([1, 2], mask=[0, 1])}}),
        ("mean is not finite", {"prior": {"mean": np.ma.array([1, 2], mask=[0, 1])}}),
        ("sigma holds text", {"prior": {"sigma": column("1", "2")}}),
    ]:
        with pytest.raises(tr.ProblemError, match=words):
            optimum(**keywords)
