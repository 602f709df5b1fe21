"""Second derivatives in time, sources at points, and the levels that may serve a wave."""

import dataclasses
from functools import cache, partial

import numpy as np
import pytest
import ufl
from FIAT.quadrature import GaussLobattoLegendreQuadratureLineRule
from FIAT.reference_element import UFCInterval
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule, TensorProductQuadratureRule
from firedrake import *
from helpers import solve_quietly, values
from irksome import Dt
from time_problems import fitted_order, heat

import pde_tr as tr
from pde_tr.examples import seismic
from pde_tr.fem.context import Context
from pde_tr.levels.levels import objective_of
from pde_tr.strategies import nested_iteration

replace = dataclasses.replace  # Firedrake exports another
SCHEMES = ["newmark", "explicit"]
long = partial(pytest.param, marks=pytest.mark.long)


@cache
def rod(cells=8):
    return UnitIntervalMesh(cells)


def string(mesh, steps=24, end=1.0, element=("CG", 1), data=None, observed=None, bounds=None, pitch=3, **time):
    """Linear, with a control in the mass, a source at a point, and an end that absorbs."""
    V = FunctionSpace(mesh, *element)
    u, v, t, m = Function(V), TestFunction(V), Constant(0), Function(FunctionSpace(mesh, "R", 0)).assign(1)
    observed = {"points": [0.55, 0.8], "times": [end / 2, end], **(observed or {})}
    return tr.Problem(
        state=u,
        control=tr.Control(m, **(bounds or {})),
        residual=[
            (m * Dt(u, 2) * v + inner(grad(u), grad(v))) * dx + Dt(u) * v * ds(2),
            tr.AtPoints(-sin(Constant(pitch) * t) * v, [0.3]),
        ],
        bcs=DirichletBC(V, 0, 1),
        time=tr.Time(t, **{"end": end, "steps": steps, "initial": 0, **time}),
        objective=tr.Observation(u, np.full((2, 2), 0.1) if data is None else data, **observed),
    )


def everything(mesh, scheme, memory=None):
    """Nonlinear, with controls in the mass, the damping, a source, both initial values and a Dirichlet value."""
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    u, v, t, m, q = Function(V), TestFunction(V), Constant(0), Function(V), Function(R)
    return tr.Problem(
        state=u,
        control=[m, tr.Control(q, in_time=True)],
        residual=[
            (exp(m) * Dt(u, 2) * v + (m + u**2) * Dt(u) * v + inner(grad(u), grad(v)) + u**3 * v) * dx(degree=2),
            tr.AtPoints(-(q**2) * t * v, [0.3]),
        ],
        bcs=DirichletBC(V, q**2 + t, 1),
        time=tr.Time(t, end=0.3, steps=6, initial=m**2, initial_rate=m * q, scheme=scheme, memory=memory),
        objective=tr.Observation(Dt(u), np.ones((3, 2)), points=[0.05, 0.6], times=[0, 0.1, 0.3]),
    )


def coupled(mesh, steps):
    """A displacement, a temperature and a field without Dt, which are cos t, 2 sin t + 1 and their sum."""
    V = FunctionSpace(mesh, "CG", 1)
    W = V * V * V
    w, t, q = Function(W), Constant(0), Function(FunctionSpace(mesh, "R", 0))
    (u, heat, p), (v, s, r) = split(w), TestFunctions(W)
    equations = (Dt(u, 2) + p - heat + q) * v + (Dt(heat) - 2 * u + q * heat) * s + (p - u - heat) * r
    return tr.Problem(
        state=w,
        control=q,
        residual=equations * dx,
        bcs=DirichletBC(W.sub(2), cos(t) + 2 * sin(t) + 1 + q, 1),
        time=tr.Time(t, end=1, steps=steps, initial=[1, 1, None]),
        objective=p**2 * dx,
    )


def evaluated(problem, seed=None):
    model = objective_of(problem, Context())
    start = model.controls.start
    return model.evaluate(start if seed is None else start + 0.5 * direction(start, seed))


def direction(point, seed):
    return point.like(np.random.default_rng(seed).uniform(0.2, 1, point.array.size))


def assert_exact_derivatives(here):
    step = direction(here.point, 1)
    slope, curvature = here.derivative(step), here.hessian(step, 1e-12)(step)
    sizes = 0.04 / 2 ** np.arange(3)
    rests = np.array([here.nearby(here.point + size * step).value - here.value - size * slope for size in sizes])
    assert fitted_order(rests) > 1.9
    assert fitted_order(rests - curvature * sizes**2 / 2) > 2.85
    other = direction(here.point, 2)
    assert here.hessian(other, 1e-12)(step) == pytest.approx(here.hessian(step, 1e-12)(other), rel=1e-8)


@pytest.mark.parametrize("scheme", ["sdirk2", "leapfrog"])
def test_energy_is_conserved(scheme):
    problem = string(rod(), steps=200, end=20, scheme=scheme)
    V, (x,) = problem.state.function_space(), SpatialCoordinate(rod())
    u, v, w, m = problem.state, TestFunction(V), TrialFunction(V), problem.control.function
    closed = (m * Dt(Dt(u)) * v + inner(grad(u), grad(v))) * dx
    state = tr.simulate(replace(problem, residual=closed, time=replace(problem.time, initial=x))).state
    mass, stiffness = (assemble(form * dx).petscmat[:, :] for form in (w * v, inner(grad(w), grad(v))))
    rows = np.array([values(each) for each in state])
    rates, means = np.diff(rows, axis=0) / 0.1, (rows[1:] + rows[:-1]) / 2
    if scheme == "leapfrog":
        mass, pairs = np.diag(mass.sum(axis=1)), (rows[1:], rows[:-1])
    else:
        pairs = means, means
    energy = ((rates @ mass) * rates + (pairs[0] @ stiffness) * pairs[1]).sum(axis=1)
    assert energy == pytest.approx(energy[0], rel=1e-10)
    assert energy[0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_state_and_objective_converge_at_second_order(scheme):
    errors = []
    for cells in (8, 16, 32):
        V = FunctionSpace(rod(cells), "CG", 1)
        u, v, t, q, (x,) = Function(V), TestFunction(V), Constant(0), Function(V), SpatialCoordinate(rod(cells))
        exact = sin(2 * t - x + 1)
        source = -7 * exact + 2 * cos(2 * t - x + 1)
        problem = tr.Problem(
            state=u,
            control=q,
            residual=(Dt(2 * Dt(u) + u) * v + inner(grad(u), grad(v)) - (source + q) * v) * dx(degree=2),
            bcs=DirichletBC(V, exact, "on_boundary"),
            time=tr.Time(t, end=1, steps=cells, initial=exact, initial_rate=2 * cos(1 - x), scheme=scheme),
            objective=Dt(u) * dx,
        )
        run, nodes = tr.simulate(problem), values(rod(cells).coordinates)
        integral = np.cos(2) - np.cos(3) - 1 + np.cos(1)
        errors.append([np.abs(values(run.state[-1]) - np.sin(3 - nodes)).max(), run.objective - integral])
    assert all(fitted_order(each) > 1.8 for each in np.transpose(errors))


@pytest.mark.long
def test_fields_of_lower_order_keep_the_second_order():
    errors = []
    for steps in (8, 16, 32):
        state = tr.simulate(coupled(rod(), steps)).state
        exact = np.repeat([np.cos(1), 2 * np.sin(1) + 1, np.cos(1) + 2 * np.sin(1) + 1], 9)
        errors.append(np.abs(values(state[-1]) - exact).max())
        assert values(state[0])[-9:] == pytest.approx(2)
    assert fitted_order(errors) > 1.9
    assert_exact_derivatives(evaluated(coupled(rod(), 4), seed=0))


@pytest.mark.two_ranks
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_wave_has_exact_derivatives_also_from_checkpoints(scheme):
    kept, recomputed = (evaluated(string(rod(), scheme=scheme, memory=memory)) for memory in (None, 8000))
    assert kept.experiments[0].records and not recomputed.experiments[0].records
    assert_exact_derivatives(kept)
    step = direction(kept.point, 0)
    assert recomputed.derivative(step) == pytest.approx(kept.derivative(step), rel=1e-9)
    assert recomputed.hessian(step)(step) == pytest.approx(kept.hessian(step)(step), rel=1e-7)


@pytest.mark.long
@pytest.mark.two_ranks
@pytest.mark.parametrize("memory", [None, 6000])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_kind_of_control_has_exact_derivatives(scheme, memory):
    assert_exact_derivatives(evaluated(everything(rod(), scheme, memory), seed=0))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_gauss_newton_is_the_square_of_the_datas_derivative(scheme):
    def data(m):
        state = tr.simulate(string(rod(), scheme=scheme), control=m).state
        order = np.argsort(nodes := values(rod().coordinates))
        return np.array([np.interp([0.55, 0.8], nodes[order], values(state[k])[order]) for k in (12, 24)])

    here = evaluated(string(rod(), scheme=scheme))
    one, change = here.point.like(np.ones(1)), (data(1 + 1e-4) - data(1 - 1e-4)) / 2e-4
    assert here.gauss_newton(one)(one) == pytest.approx((change**2).sum(), rel=1e-5)
    assert here.hessian(one)(one) != pytest.approx((change**2).sum(), rel=0.01)


@pytest.mark.two_ranks
def test_an_unstable_step_is_refused_with_the_stable_one():
    with pytest.raises(tr.ProblemError, match=r"stable step is 0\.125\d*\. Use at least 8 steps"):
        tr.simulate(string(rod(), steps=6, scheme="explicit"))
    assert tr.simulate(string(rod(), steps=8, scheme="explicit")).objective < 1
    with pytest.raises(tr.SolveError, match="at least 16 steps"):
        tr.simulate(string(rod(), steps=8, scheme="explicit"), control=0.25)


def test_what_cannot_be_stepped_is_refused():
    base = string(rod(), scheme="explicit")
    u, m, (form, source) = base.state, base.control.function, base.residual
    (v,) = form.arguments()
    mistakes = {
        "third time derivative": lambda: replace(base, residual=Dt(u, 3) * v * dx + form),
        "objective: it has a second": lambda: replace(base, objective=Dt(u, 2) ** 2 * dx),
        "linear in Dt": lambda: replace(base, residual=form + Dt(u) ** 3 * v * dx),
        "cannot lump the term with Dt.u.:": lambda: replace(base, residual=form + inner(grad(Dt(u)), grad(v)) * dx),
        "cannot lump the term with Dt.u, 2.": lambda: string(rod(), scheme="explicit", element=("CG", 2)),
        "times lie between": lambda: string(rod(), steps=25, scheme="explicit"),
        "equal steps. Give their number": lambda: string(rod(), steps=[0, 0.1, 0.5, 1], scheme="explicit"),
        "cannot step Dt": lambda: string(rod(), scheme="implicit-euler"),
        "needs Dt.u, 2.": lambda: heat(rod(), scheme="explicit"),
        "initial_rate is given": lambda: heat(rod(), initial_rate=1),
        "source at points varies": lambda: replace(
            base, residual=[m * Dt(u) * v * dx, source], time=replace(base.time, scheme="ros3p")
        ),
    }
    for words, state in mistakes.items():
        with pytest.raises(tr.ProblemError, match=words):
            tr.simulate(state())


@pytest.mark.parametrize("scheme", ["sdirk2", long("crank-nicolson"), long("ros3p")])
def test_loads_add_their_heat_in_first_order_schemes(scheme):
    problem = heat(rod(), objective=lambda u, q: u * dx, scheme=scheme)
    (v,) = problem.residual.arguments()
    loads = [tr.AtPoints(-(2 + problem.control**2) * v, [0.3]), -3 * assemble(v * dx)]
    here = evaluated(replace(problem, residual=[problem.residual, *loads]))
    assert here.value == pytest.approx(5 / 2)
    ones = here.point.like(np.ones(9))
    assert (here.derivative(ones), here.hessian(ones)(ones)) == pytest.approx((1 / 2, 1))


def recorded(problem, control=None):
    """What a problem observes."""
    term, state = problem.objective, tr.simulate(problem, control=control).state
    receivers = PointEvaluator(state[0].function_space().mesh(), np.reshape(term.points, (-1, 1)))
    return np.array([receivers.evaluate(state.at(time)) for time in term.times])


@pytest.mark.two_ranks
def test_gaps_and_weights_are_taken_time_by_time():
    data, weight = np.array([[0.3, np.nan], [-0.2, 0.5]]), np.array([[2.0], [5.0]])
    problem = string(rod(), data=data, observed={"weight": weight})
    assert tr.simulate(problem).objective == pytest.approx(np.nansum(weight * (recorded(problem) - data) ** 2) / 2)


@pytest.mark.long
def test_gaps_and_weights_of_fields_are_taken_time_by_time():
    def misfit(data, times, weight=1.0):
        return tr.simulate(heat(rod(), lambda u, q: tr.Observation(u, data, times=times, weight=weight))).objective

    V = FunctionSpace(rod(), "CG", 1)
    fields = [Function(V).assign(2.0), Function(V).assign(3.0)]
    assert misfit([2.0, np.nan, 3.0], [0.25, 0.5, 1], [1, 7, 10]) == pytest.approx(47)
    assert misfit(fields, [0.5, 1], [1, 10]) == pytest.approx(47)
    assert misfit(2.0, [0.5, 1], [1, 10]) == pytest.approx(22)
    fields[1].dat.data[np.argmax(values(rod().coordinates))] = np.nan
    assert misfit(fields, [0.5, 1]) == pytest.approx(2 + 4.5 * 7 / 8)


def sounding(pitch, truth, cells=16, levels=2):
    """The mass of a string from its own data."""
    hierarchy = MeshHierarchy(UnitIntervalMesh(cells), levels)
    observed = {"times": np.linspace(0, 1, 17)[1:]}
    state = partial(string, steps=16 * 2**levels, pitch=pitch, observed=observed, bounds={"lower": 0.3, "upper": 3})
    return partial(state, data=recorded(state(hierarchy[-1], data=np.zeros((16, 2))), truth)), hierarchy


def test_a_level_that_misses_the_wave_is_left_out(monkeypatch, capsys):
    problem, hierarchy = sounding(pitch=50, truth=1.03, cells=32)
    result = tr.minimize(problem, hierarchy)
    assert result.converged
    assert float(result.control) == pytest.approx(1.03, rel=1e-5)
    assert "does not resolve the wave" in capsys.readouterr().out

    monkeypatch.setattr(nested_iteration, "has_waves", lambda levels: False)
    assert abs(float(solve_quietly(problem, hierarchy).control) - 1.03) > 0.1


def test_a_level_whose_gain_is_not_confirmed_is_undone(monkeypatch, capsys):
    monkeypatch.setattr(nested_iteration, "SLOPE_ERROR", np.inf)
    monkeypatch.setattr(nested_iteration, "BELOW_ERROR", 0.0)
    result = tr.minimize(*sounding(pitch=50, truth=1.03, cells=32))
    assert float(result.control) == pytest.approx(1.03, rel=1e-5)
    assert "has misled" in capsys.readouterr().out


@pytest.mark.two_ranks
def test_levels_that_resolve_the_wave_serve_and_the_run_resumes(shared_folder):
    def stop(row):
        if row["iteration"] == 1:
            raise StopIteration

    problem, hierarchy = sounding(pitch=3, truth=1.5)
    assert not solve_quietly(problem, hierarchy, output=shared_folder, callback=stop).converged
    result = solve_quietly(problem, hierarchy, output=shared_folder)
    assert result.converged
    assert float(result.control) == pytest.approx(1.5, rel=1e-5)
    assert result.history[0]["level"] < 2


@pytest.mark.long
@pytest.mark.parametrize(("family", "degree"), [("KMV", 2), ("Q", 2), ("Q", 1)])
def test_elastic_waves_are_lumped_in_elements_that_allow_it(family, degree):
    mesh = UnitSquareMesh(8, 8, quadrilateral=family == "Q")
    V = VectorFunctionSpace(mesh, family, degree)
    u, v, t, m, (x, y) = (
        Function(V),
        TestFunction(V),
        Constant(0),
        Function(V.sub(0).collapse()),
        SpatialCoordinate(mesh),
    )
    lobatto = GaussLobattoLegendreQuadratureLineRule(UFCInterval(), 3)
    # One rule used twice would give only the points on the diagonal.
    lines = [QuadratureRule(PointSet(lobatto.get_points()), lobatto.get_weights()) for _ in range(2)]
    cells = dx(scheme=TensorProductQuadratureRule(lines)) if (family, degree) == ("Q", 2) else dx
    mode = as_vector([cos(pi * x), cos(pi * y)])
    problem = tr.Problem(
        state=u,
        control=m,
        residual=(1 + m) * inner(Dt(u, 2), v) * cells + inner(sym(grad(u)), grad(v)) * dx,
        time=tr.Time(t, end=1, steps=80, initial=mode, scheme="explicit"),
        objective=tr.Observation(u, np.ones((1, 1, 2)), points=[(0.3, 0.4)], times=[0.5]),
    )
    # The mode is free of shear, and leaves no normal stress at the boundary.
    assert errornorm(-mode, tr.simulate(problem).state[-1]) < (0.02 if degree == 1 else 1e-3)
    assert_exact_derivatives(evaluated(problem))
    with pytest.raises(tr.ProblemError, match="couples the components" if family != "Q" or degree == 1 else "diagonal"):
        tr.simulate(replace(problem, residual=problem.residual + Dt(u)[0] * v[1] * ds))


@pytest.mark.long
@pytest.mark.two_ranks
def test_the_seismic_example_finds_both_anomalies(shared_folder):
    def stop(row):
        if row["iteration"] == 9:
            raise StopIteration

    hierarchy, problem = MeshHierarchy(seismic.mesh(), 2), partial(seismic.problem, shots=2)
    solve_quietly(problem, hierarchy, rtol=3e-3, output=shared_folder, callback=stop)
    result = solve_quietly(problem, hierarchy, rtol=3e-3, output=shared_folder)
    truth = seismic.truth(result.control.function_space().mesh())
    assert result.converged
    assert norm(result.control - truth) < 0.4 * norm(1 - truth)


def test_a_prior_costs_a_wave_no_more_iterations_on_a_finer_mesh():
    def stated(mesh):
        plain, m = string(mesh, observed={"weight": 100}), Function(FunctionSpace(mesh, "CG", 1)).assign(1)
        residual = [ufl.replace(plain.residual[0], {plain.control.function: m}), plain.residual[1]]
        prior = tr.Prior(m, mean=1, sigma=0.05, length=0.3)
        return replace(plain, control=m, residual=residual, objective=[plain.objective, prior])

    runs = [solve_quietly(stated(rod(cells))) for cells in (8, 64)]
    assert all(each.converged and each.iterations <= 10 for each in runs)
    assert runs[0].objective == pytest.approx(solve_quietly(stated(rod()), method="newton").objective, rel=1e-8)
