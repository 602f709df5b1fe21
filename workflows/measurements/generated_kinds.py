"""Seeded problems that invite a fault of a certain kind. Each has its right answer from plain Firedrake or SciPy."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import irksome
import numpy as np
import pandas as pd
import pyadjoint
from firedrake import Constant, ds, dx, grad, inner
from irksome import Dt
from scipy import optimize, stats

import pde_tr as tr
from pde_tr.problem.types import Expr, Mesh

from .findings import FAULTS, Finding, judged, watch
from .generated_oracle import Array

T = TypeVar("T")
minimize = partial(tr.minimize, verbose=False, callback=watch)


class Draw:
    """Random choices, which it remembers as the name of the case."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random, self.made = random, list[str]()

    def pick(self, name: str, *choices: T) -> T:
        choice = choices[self.random.integers(len(choices))]
        self.made.append(f"{name}={choice}")
        return choice

    def between(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.random.random())

    def square(self, least: int = 3) -> Mesh:
        return fd.UnitSquareMesh(*self.random.integers(least, least + 5, 2).tolist(), comm=fd.COMM_SELF)


def _number(mesh: Mesh, value: float = 0.0) -> fd.Function:
    return fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(value)


def _linear(mesh: Mesh) -> tuple[fd.Function, Expr]:
    space = fd.FunctionSpace(mesh, "CG", 1)
    return fd.Function(space), fd.TestFunction(space)


def _differs(found: Any, right: Any, rtol: float = 1e-4) -> str:
    return "" if np.allclose(found, right, rtol=rtol, atol=0) else f"{found} where {right} is right"


def _least(function: Callable[[float], Any]) -> float:
    """Of a parabola."""
    a, b, c = np.polyfit([-1, 0, 1], [float(function(each)) for each in (-1.0, 0.0, 1.0)], 2)
    return float(c - b**2 / (4 * a))


def _may_refuse(finding: Finding) -> Finding:
    return finding if finding.verdict in FAULTS else Finding("right", "", finding.iterations)


def _has_no_answer(optimise: Callable[[], tr.Result]) -> Finding:
    return _may_refuse(judged(optimise, lambda result: "it has no answer"))


@contextmanager
def _recording() -> Iterator[None]:
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        yield


def _recorded(script: Callable[[fd.Function], Any], start: float, mesh: Mesh) -> pyadjoint.ReducedFunctional:
    control = pyadjoint.Control(number := _number(mesh, start))
    return pyadjoint.ReducedFunctional(script(number), control)


def _on_tape(script: Callable[[fd.Function], Any], start: float, mesh: Mesh, is_bare: bool) -> tr.Result:
    with _recording():
        record = partial(_recorded, script, start)
        return minimize(record(mesh)) if is_bare else minimize(record, mesh)


def solver_arguments(draw: Draw) -> Finding:
    way, walls = draw.pick("way", "solve", "solver", "linear solver"), draw.pick("walls", (1,), (1, 1), (1, 3, 1))
    restrict, degree = draw.pick("restrict", False, True), draw.pick("degree", None, 1)
    has_hook, load, cost = draw.pick("adj_cb", False, True), Constant(draw.between(1, 30)), draw.between(1e-3, 1)

    def script(q: fd.Function) -> Any:
        (u, v), x = _linear(mesh := q.function_space().mesh()), fd.SpatialCoordinate(mesh)
        space = u.function_space()
        left, right = inner(grad(fd.TrialFunction(space)), grad(v)) * dx, load * q * x[0] ** 3 * v * dx
        bcs = [fd.DirichletBC(space, 0.2, each) for each in walls]
        given = {"restrict": restrict, "form_compiler_parameters": {"quadrature_degree": degree} if degree else None}
        hook = {"adj_cb": lambda adjoint: None} if has_hook and pyadjoint.annotate_tape() else {}
        if way == "solve":
            fd.solve(fd.action(left, u) - right == 0, u, bcs, **given, **hook)
        elif way == "solver":
            problem = fd.NonlinearVariationalProblem(fd.action(left, u) - right, u, bcs, **given)
            fd.NonlinearVariationalSolver(problem).solve(**hook)
        else:
            fd.LinearVariationalSolver(fd.LinearVariationalProblem(left, right, u, bcs, **given)).solve(**hook)
        return fd.assemble(((u - 1) ** 2 + Constant(cost) * q**2) * dx)

    mesh = draw.square()
    least = _least(lambda value: script(_number(mesh, value)))
    run = partial(_on_tape, script, draw.pick("start", 0.0, 0.7), mesh, draw.pick("bare", False, True))
    return judged(run, lambda result: _differs(result.objective, least))


def off_the_tape(draw: Draw) -> Finding:
    slip, load = draw.pick("slip", "float", "write", "branch"), Constant(draw.between(3, 30))
    start = 0.0 if slip == "write" else draw.between(0.01, 0.1)

    def script(q: fd.Function) -> Any:
        u, v = _linear(q.function_space().mesh())
        fd.solve((inner(grad(u), grad(v)) - load * q * v) * dx == 0, u, fd.DirichletBC(u.function_space(), 0, 1))
        mean = float(fd.assemble(u * dx))
        u.dat.data[:] *= 2 if slip == "write" else 1
        shift = {"float": mean / 2, "write": 0.0, "branch": 0.0 if 0.003 < mean < 1.1 else 0.5}[slip]
        return fd.assemble(((u - Constant(shift) - 2) ** 2 + 0.01 * q**2) * dx)

    def fault_of(result: tr.Result) -> str:
        at, near = float(result.control), 1e-3 * abs(float(result.control))
        values = [float(script(_number(mesh, each))) for each in (at, at - near, at + near)]
        return _differs(result.objective, min(values), 1e-7)

    mesh = draw.square()
    return _may_refuse(judged(partial(_on_tape, script, start, mesh, False), fault_of))


def mistakes(draw: Draw) -> Finding:
    """A callback, or a label that the mesh lacks. While it tapes, Firedrake refuses those of facets itself."""
    where = draw.pick("where", "residual", "objective", "condition", "callback")
    mesh, label = draw.square(), draw.pick("label", 5, 9)

    def forms(q: fd.Function) -> dict[str, Any]:
        u, v = _linear(mesh)
        return {
            "state": u,
            "residual": (inner(grad(u), grad(v)) + (u - q) * v) * dx - v * dx(label if where == "residual" else None),
            "bcs": fd.DirichletBC(u.function_space(), 0, label if where == "condition" else 1),
            "objective": q**2 * dx + (u - 2) ** 2 * dx(label if where == "objective" else None),
        }

    def script(q: fd.Function) -> Any:
        parts = forms(q)
        fd.solve(parts["residual"] == 0, parts["state"], parts["bcs"])
        return fd.assemble(parts["objective"])

    if where in ("residual", "objective") and draw.pick("tape", False, True):
        return _has_no_answer(partial(_on_tape, script, 0.3, mesh, True))
    hook = draw.pick("hook", "pre_function_callback", "post_jacobian_callback")
    options = {hook: lambda *arguments: None} if where == "callback" else None
    return _has_no_answer(
        lambda: minimize(tr.Problem(control=(q := _number(mesh)), solver_options=options, **forms(q)))
    )


def arrays(draw: Draw) -> Finding:
    """The state is the power times the time, everywhere."""
    mesh, steps = fd.UnitIntervalMesh(4, comm=fd.COMM_SELF), 10
    times = np.cumsum(np.full(steps, 0.1, draw.pick("times", np.float32, np.float64)))[[1, 4, 6, 9]]
    exact, points = np.array([[0.2], [0.5], [0.7], [1.0]]), np.ma.array(draw.random.random((3, 1)))
    data = exact * draw.between(0.1, 10) * draw.random.uniform(0.5, 1.5, (4, 3))
    gaps = draw.pick("gaps", "none", "nan", "masked", "point", "all", "complex")
    is_missing = (draw.random.random(data.shape) < 0.3) & (gaps in ("nan", "masked")) | (gaps == "all")
    is_missing[0, 0] = gaps == "all"
    given: Any = np.where(is_missing, np.nan, data) * (1 + 1j if gaps == "complex" else 1)
    if gaps == "point":
        points[2], is_missing[:, 2] = np.ma.masked, True
    if gaps == "masked":
        given = np.ma.array(np.where(is_missing, 1e6, data), mask=is_missing)
    else:
        holders = {"array": np.asarray, "list": np.ndarray.tolist, "table": partial(pd.DataFrame, index=times)}
        given = holders[draw.pick("holder", *holders)](given)  # type: ignore[operator]
    (u, v), power = _linear(mesh), _number(mesh)

    def optimise() -> tr.Result:
        problem = tr.Problem(
            state=u,
            control=power,
            residual=((Dt(u) - power) * v + inner(grad(u), grad(v))) * dx,
            time=tr.Time(Constant(0), end=1.0, steps=steps, initial=0.0),
            objective=tr.Observation(u, given, points=points, times=times),
        )
        return minimize(problem)

    if gaps in ("all", "complex"):
        return _has_no_answer(optimise)
    right = (exact * data)[~is_missing].sum() / (exact**2 * ~is_missing).sum()
    return judged(optimise, lambda result: _differs(float(result.control), right))


SCHEMES = {
    "sdirk2": lambda: "sdirk2",
    "crank-nicolson": lambda: "crank-nicolson",
    "midpoint": lambda: irksome.GaussLegendre(1),
    "alexander": irksome.Alexander,
    "qin-zhang": irksome.QinZhang,
}


def zigzag(draw: Draw) -> Finding:
    """A rod is steered by its end's temperature. The oracle takes 64 times as many steps of implicit Euler."""
    cells, steps, end, cost = 8, draw.pick("steps", 32, 40), draw.between(0.3, 0.6), draw.between(0.03, 0.3)
    beside, ends = np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1), np.diag([1] + [2] * (cells - 1) + [1])
    mass, step = (2 * ends + beside) / (6 * cells), end / steps / 64
    new, old = mass + step * cells * (ends - beside), mass.copy()
    new[-1], old[-1] = np.eye(cells + 1)[-1], 0
    effects = [np.linalg.solve(new, new[-1])]
    for _ in range(64 * steps - 1):
        effects.insert(0, np.linalg.solve(new, old @ effects[0]))
    table = np.array(effects)
    smooth = table @ np.linalg.solve(mass @ table.T @ table + cost * step * np.eye(cells + 1), mass.sum(axis=1))
    (u, v), wall = _linear(mesh := fd.UnitIntervalMesh(cells, comm=fd.COMM_SELF)), _number(mesh)
    problem = tr.Problem(
        state=u,
        control=tr.Control(wall, in_time=True),
        residual=(Dt(u) * v + inner(grad(u), grad(v))) * dx,
        bcs=fd.DirichletBC(u.function_space(), wall, 2),
        time=tr.Time(Constant(0), end=end, steps=steps, initial=0.0, scheme=SCHEMES[draw.pick("scheme", *SCHEMES)]()),
        objective=Constant(cost) * wall**2 * dx,
        final_objective=(u - 1) ** 2 * dx,
    )
    nodes = range(steps // 8, 5 * steps // 8)
    right = smooth[64 * np.array(nodes) - 1]
    return judged(
        partial(minimize, problem), lambda result: _differs([float(result.control[i]) for i in nodes], right, 0.15)
    )


def melting(draw: Draw) -> Finding:
    """An insulated rod takes just the heat that its enthalpy gains."""
    latent, width, end = draw.between(0.5, 3), draw.between(0.03, 0.3), draw.between(0.5, 2)
    (u, v), power = _linear(mesh := fd.UnitIntervalMesh(4, comm=fd.COMM_SELF)), _number(mesh)
    right = (2 + 2 * latent * np.tanh(1 / width)) / end
    power.assign(right * draw.between(0.9, 1.3))  # within the melting range the objective is all but flat
    scheme = draw.pick("scheme", "implicit-euler", "sdirk2", "crank-nicolson", "midpoint")
    time = tr.Time(Constant(0), end=end, steps=12, initial=0.0, scheme=SCHEMES.get(scheme, lambda: scheme)())
    enthalpy = u + Constant(latent) * fd.tanh((u - 1) / Constant(width))
    residual = (Dt(enthalpy) * v + inner(grad(u), grad(v)) - power * v) * dx
    problem = tr.Problem(
        state=u, control=power, residual=residual, time=time, objective=[], final_objective=(u - 2) ** 2 * dx
    )
    return judged(partial(minimize, problem), lambda result: _differs(float(result.control), right))


def limited_posterior(draw: Draw) -> Finding:
    weight, sigma = draw.between(10, 1e4), draw.between(0.3, 3)
    width = (weight + sigma**-2) ** -0.5
    datum, upper = width * draw.random.uniform(-2, 2), width * draw.pick("upper", 1.0, 3.0, 100.0)
    (u, v), q = _linear(mesh := draw.square()), _number(mesh)
    limited = {"bounds": None, "control": q * dx, "state": u * dx}[draw.pick("by", "bounds", "control", "state")]
    problem = tr.Problem(
        state=u,
        control=tr.Control(q, lower=0, upper=upper) if limited is None else q,
        residual=(u - q) * v * dx,
        objective=[tr.Observation(u, [datum], points=[(0.5, 0.5)], weight=weight), tr.Prior(q, sigma=sigma)],
        constraints=[] if limited is None else tr.Constraint(limited, lower=0, upper=upper),
    )
    centre = datum * weight * width**2
    right = stats.truncnorm(-centre / width, (upper - centre) / width, centre, width)

    def fault_of(result: tr.Result) -> str:
        posterior = tr.posterior(problem, control=result.control)
        samples = np.array([float(each) for each in posterior.sample(20)])
        if samples.min() < -1e-5 * width or samples.max() > upper + 1e-5 * width:
            return f"the samples range from {samples.min():.3g} to {samples.max():.3g}"
        return _differs([float(posterior.mean), float(posterior.deviation)], [right.mean(), right.std()], 0.08)

    return judged(partial(minimize, problem), fault_of)


def imbalance(draw: Draw) -> Finding:
    """Heat crosses an insulated plate. There is a steady state only if as much leaves as enters."""
    lost, flux = draw.pick("lost", 0.0, 1e-4, 1e-3, 9e-3), Constant(draw.between(1e-3, 1e3))
    (u, v), k = _linear(mesh := draw.square()), _number(mesh)
    problem = tr.Problem(
        state=u,
        control=k,
        residual=fd.exp(k) * inner(grad(u), grad(v)) * dx - flux * v * ds(1) + Constant(1 - lost) * flux * v * ds(2),
        objective=(u.dx(0) / flux + 0.5) ** 2 * dx,
        solver_options={"nullspace": fd.VectorSpaceBasis(constant=True, comm=mesh.comm)},
    )
    run = partial(minimize, problem)
    return _has_no_answer(run) if lost else judged(run, lambda result: _differs(float(result.control), np.log(2)))


def sparse_volume(draw: Draw) -> Finding:
    cells, weight, volume = draw.pick("cells", 8, 14), draw.between(1e-3, 3e-2), draw.between(0.1, 2)
    (u, v), x = _linear(mesh := fd.UnitIntervalMesh(cells, comm=fd.COMM_SELF)), fd.SpatialCoordinate(mesh)[0]
    q = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    target = fd.Function(u.function_space()).interpolate(Constant(draw.between(1, 5)) * fd.cos(5 * x))
    residual = (inner(grad(u), grad(v)) / 20 + (u - q) * v) * dx

    def matrix(form: Any, by: fd.Function) -> Array:
        return np.array(fd.assemble(fd.derivative(form, by)).M.values)

    response, mass = -np.linalg.solve(matrix(residual, u), matrix(residual, q)), matrix(u * v * dx, u)

    def objective(parts: Array) -> tuple[float, Array]:
        """The control is the first half less the second."""
        control = parts[:cells] - parts[cells:]
        misfit = response @ control - target.dat.data_ro
        slope = response.T @ mass @ misfit + 1e-2 * control / cells
        value = misfit @ mass @ misfit / 2 + (1e-2 * control @ control / 2 + weight * parts.sum()) / cells
        return value, np.concatenate([slope, -slope]) + weight / cells

    row = optimize.LinearConstraint(np.repeat([1, -1], cells) / cells, volume, volume)
    how = {"bounds": optimize.Bounds(0), "constraints": row, "options": {"ftol": 1e-14, "maxiter": 1000}}
    least = optimize.minimize(objective, np.zeros(2 * cells), jac=True, method="SLSQP", **how).fun
    problem = tr.Problem(
        state=u,
        control=q,
        residual=residual,
        objective=[((u - target) ** 2 + 1e-2 * q**2) / 2 * dx, tr.L1(q, weight=weight)],
        constraints=tr.Constraint(q * dx, lower=volume, upper=volume),
    )
    return judged(
        partial(minimize, problem, method=draw.pick("method", "auto", "newton")),
        lambda result: _differs(result.control.dat.data_ro.mean(), volume, 1e-10) or _differs(result.objective, least),
    )


def _heating(target: float, mesh: Mesh) -> tr.Problem:
    u, v = _linear(mesh)
    q = fd.Function(u.function_space())
    return tr.Problem(
        state=u,
        control=q,
        residual=(inner(grad(u), grad(v)) + (u**3 - q) * v) * dx,
        bcs=fd.DirichletBC(u.function_space(), 0, 1),
        objective=((u - Constant(target)) ** 2 + 1e-2 * q**2) / 2 * dx,
    )


def second_call(draw: Draw) -> Finding:
    """The folder holds a run that was cut short, and whose save has been damaged or whose data have changed."""
    mesh, target, last = draw.square(), draw.between(1, 4), draw.pick("rows", 1, 3)
    mishap = draw.pick("mishap", "cut", "emptied", "deleted", "data")

    def stop(row: dict[str, Any]) -> None:
        if row["iteration"] >= last:
            raise StopIteration

    with tempfile.TemporaryDirectory() as folder:
        minimize(_heating(target + (mishap == "data"), mesh), method="newton", output=folder, callback=stop)
        files = Path(folder, "resume").glob(draw.pick("file", "*/*.h5", "*/*.json"))
        newest = max(files, key=lambda path: path.stat().st_mtime_ns)
        if mishap == "deleted":
            newest.unlink()
        elif mishap != "data":
            newest.write_bytes(newest.read_bytes()[: newest.stat().st_size // 2 * (mishap == "cut")])
        right = minimize(_heating(target, mesh), method="newton").objective
        run = partial(minimize, _heating(target, mesh), method="newton", output=folder)
        finding = judged(run, lambda result: _differs(result.objective, right, 1e-8))
    return _may_refuse(finding) if mishap == "data" else finding


def unrelated_meshes(draw: Draw) -> Finding:
    meshes, problem = [draw.square(least) for least in (8, 20, 45)], partial(_heating, draw.between(1, 4))
    given = fd.NonNestedHierarchy(*meshes) if draw.pick("as", "list", "hierarchy") == "hierarchy" else meshes
    right = minimize(problem, meshes[-1:], method="newton").objective
    stated = problem(meshes[-1]) if draw.pick("bare", False, True) else problem
    run = partial(minimize, stated, given, method=draw.pick("method", "auto", "hierarchical"))
    return judged(run, lambda result: _differs(result.objective, right, 1e-8))


def submesh(draw: Draw) -> Finding:
    square, exchange = draw.square(), Constant(draw.between(0.1, 100))
    is_left = fd.conditional(fd.SpatialCoordinate(square)[0] < Constant(draw.between(0.3, 0.7)), 1, 0)
    plate = fd.RelabeledMesh(square, [fd.Function(fd.FunctionSpace(square, "DG", 0)).interpolate(is_left)], [9])
    sheet = fd.Submesh(plate, 2, 9)
    space = fd.FunctionSpace(plate, "CG", 1) * fd.FunctionSpace(sheet, "CG", 1)
    state, power = fd.Function(space), _number(plate)
    (a, b), (v, w) = fd.split(state), fd.TestFunctions(space)
    residual = (inner(grad(a), grad(v)) - power * v) * dx(plate) + inner(grad(b), grad(w)) * dx(sheet)
    residual += exchange * (a - b) * (v - w) * fd.Measure("dx", sheet, intersect_measures=(fd.Measure("dx", plate),))
    bcs, objective = fd.DirichletBC(space.sub(0), 0, 2), (b - 1) ** 2 * dx(sheet) + 0.01 * power**2 * dx(plate)

    def simulate(value: float) -> Any:
        power.assign(value)
        fd.solve(residual == 0, state, bcs, solver_parameters={"mat_type": "aij"})
        return fd.assemble(objective)

    least = _least(simulate)
    problem = tr.Problem(state=state, control=power, residual=residual, bcs=bcs, objective=objective)
    return judged(partial(minimize, problem), lambda result: _differs(result.objective, least))


KINDS = {
    each.__name__: each
    for each in (
        solver_arguments,
        off_the_tape,
        mistakes,
        arrays,
        zigzag,
        melting,
        limited_posterior,
        imbalance,
        sparse_volume,
        second_call,
        unrelated_meshes,
        submesh,
    )
}
