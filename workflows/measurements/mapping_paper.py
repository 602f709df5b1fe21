"""Tables 8.1 and 8.2 and the figures of Hintermüller and Vicente, with nonlinear multigrid on the optimality system."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import pde_tr as tr
from pde_tr.examples.ginzburg_landau import DELTA, NU, mesh, problem, wave

from . import gauss_seidel_multigrid
from .claims import claim, span
from .pictures import pictures_of
from .timing import median_times, timed

# By the number of coarsenings: iterations, CPU ratio and residual ratio.
TABLE = {4: (4, 0.089, 0.0443), 3: (4, 0.105, 0.0269), 2: (4, 0.307, 0.0110), 1: (4, 1.040, 0.0206)}
SIGMAS = {0.1: (4, 0.072), 0.0: (4, 0.089)}
SMOOTHER = {"snes_type": "newtonls", "snes_max_it": 1, "snes_linesearch_type": "basic", "snes_convergence_test": "skip"}
FAS = {
    "snes_type": "fas",
    "snes_fas_type": "full",
    "snes_rtol": 0.0,
    "snes_stol": 0.0,
    "snes_max_it": 30,
    "mat_type": "baij",
    "fas_levels": {
        **SMOOTHER,
        "ksp_type": "richardson",
        "ksp_max_it": 2,
        "ksp_convergence_test": "skip",
        "pc_type": "sor",
    },
    "fas_coarse": {"snes_type": "newtonls", "ksp_type": "preonly", "pc_type": "lu", "snes_atol": 1e-13},
}
COARSEST = 16  # squares a side: with this ν, block Gauss-Seidel needs no fewer


def optimality_system(both: Any) -> tuple[Any, Any]:
    """(8.2), for the state and the control."""
    space = both.function_space()
    (y, u), (v, w) = both, fd.TestFunction(space)
    form = NU * fd.inner(fd.grad(y), fd.grad(v)) + (y**3 + y - u) * v
    form += NU * DELTA * fd.inner(fd.grad(u), fd.grad(w)) + (y + DELTA * (3 * y**2 + 1) * u - wave(space.mesh(), 1)) * w
    return form * fd.dx(degree=4), fd.DirichletBC(space, 0, "on_boundary")


def residual_of(state: Any, control: Any) -> float:
    both = fd.Function(fd.VectorFunctionSpace(state.function_space().mesh(), "CG", 1))
    both.dat.data_wo[:] = np.column_stack([state.dat.data_ro, control.dat.data_ro])
    form, condition = optimality_system(both)
    return float(np.linalg.norm(fd.assemble(form, bcs=condition).dat.data_ro))


def multigrid(finest: Any, residual: float) -> None:
    both = fd.Function(fd.VectorFunctionSpace(finest, "CG", 1))
    form, condition = optimality_system(both)
    fd.solve(form == 0, both, condition, solver_parameters=FAS | {"snes_atol": residual})


def on(space: Any, function: Any) -> Any:
    return fd.Function(space).interpolate(function)


def measure(level: int, coarsenings: Sequence[int] = (4, 3, 2, 1)) -> dict[str, Any]:
    hierarchy, nodes = fd.MeshHierarchy(mesh(), level), 2 ** (level + 1) - 1
    finest = fd.MeshHierarchy(fd.UnitSquareMesh(COARSEST, COARSEST), level - 3)[-1]
    optimum = tr.minimize(problem, hierarchy, rtol=1e-6, verbose=False)
    space = optimum.state.function_space()
    pictures = pictures_of({"optimal control": optimum.control, "optimal state": optimum.state})

    def row(coarser: int, sigma: float) -> list[Any]:
        settings: dict[str, Any] = {"weights": (100, 100, 1e-5), "penalty": 1e-3, "reference": 0.0, "radius": 50}
        method = tr.SpaceMapping(coarse="linearised", level=level - coarser, sigma=sigma, **settings)
        solve = partial(tr.minimize, problem, hierarchy, method=method, verbose=False)
        result, coarse = solve(), tr.minimize(problem, hierarchy[level - coarser], verbose=False)
        residual = residual_of(result.state, result.control)
        multigrid(finest, residual)  # compiles the kernels
        contestants: dict[str, Any] = {
            "mapping": solve,
            "multigrid": partial(multigrid, finest, residual),
            "theirs": partial(gauss_seidel_multigrid.solve, nodes + 1, residual),
        }
        times = median_times({name: partial(timed, each) for name, each in contestants.items()})
        if sigma and coarser in (coarsenings[0], 2):
            error = on(space, abs(result.control - optimum.control))
            pictures.extend(pictures_of({f"mapped, {coarser} levels down": result.control, "its error": error}))
        prolonged = residual_of(on(space, coarse.state), on(space, coarse.control))
        return [
            result.iterations,
            times["mapping"] / times["multigrid"],
            residual / prolonged,
            result.objective / optimum.objective,
            times["mapping"] / times["theirs"],
            gauss_seidel_multigrid.solve(nodes + 1, residual)[1],
        ]

    rows = {(coarser, 0.1): row(coarser, 0.1) for coarser in coarsenings} | {
        (coarsenings[0], 0.0): row(coarsenings[0], 0.0)
    }
    first = [
        [
            f"{nodes}²",
            coarser,
            f"{(nodes + 1) // 2**coarser - 1}²",
            *(x for pair in zip(ours, TABLE[coarser], strict=False) for x in pair),
            *ours[3:],
        ]
        for (coarser, sigma), ours in rows.items()
        if sigma
    ]
    second = [
        [sigma, *(x for pair in zip(rows[coarsenings[0], sigma], paper, strict=False) for x in pair)]
        for sigma, paper in SIGMAS.items()
    ]
    paired = ["iterations", "paper", "CPU ratio", "paper"]
    oscillating, errors = _oscillating(hierarchy[min(level, 6)], hierarchy[3])
    sweep = {
        label: (list(coarsenings), [figures(each)[1] for each in coarsenings])
        for label, figures in (("ours", lambda each: rows[each, 0.1]), ("the paper", lambda each: TABLE[each]))
    }
    return {
        "title": "Space mapping, beside Hintermüller and Vicente",
        "paper": "Space mapping: Hintermüller and Vicente",
        "claims": _claims(rows, errors, is_full=nodes == 255),
        "sections": [
            {
                "text": "Table 8.1, with the paper's constants; its figures are for 255² nodes. The CPU ratio is against "
                "PETSc's nonlinear multigrid, stopped at the same residual. The residual ratio is against the prolonged "
                "coarse optimum. We use linear elements where the paper has differences. Their multigrid is the paper's "
                "own baseline, with its differences and its Gauss-Seidel smoother, in NumPy.",
                "plots": [{"x": "levels", "y": "CPU ratio", "log": "y", "series": sweep}] * (len(coarsenings) > 1),
                "columns": [
                    "nodes",
                    "coarsenings",
                    "coarse nodes",
                    *paired,
                    "residual ratio",
                    "paper",
                    "objective over the optimum",
                    "CPU ratio to their multigrid",
                    "its cycles",
                ],
                "rows": first,
            },
            {"text": "Table 8.2: the new and the classical update.", "columns": ["σ", *paired], "rows": second},
            {"text": "Figures 8.1 to 8.3.", "pictures": pictures},
            {
                "text": "Figures 8.4 and 8.5: Example 2.",
                "pictures": oscillating,
            },
        ],
    }


def _oscillating(fine: Any, coarse: Any) -> tuple[list[tuple[str, str]], list[float]]:
    solve = partial(tr.minimize, partial(problem, oscillating=True), verbose=False)
    settings: dict[str, Any] = {"weights": (75, 0.5, 1e-5), "penalty": 0.225, "sigma": 1e-3, "radius": 50}
    method = tr.SpaceMapping(coarse="linearised", level=3, reference=partial(wave, periods=10), **settings)
    optimum = solve(fine)
    fields = {
        "optimal control": optimum.control,
        "optimal state": optimum.state,
        "coarse optimum": solve(coarse).control,
    }
    fields["mapped"], best = solve(fine, method=method).control, optimum.control
    errors = [
        fd.errornorm(best, on(best.function_space(), fields[key])) / fd.norm(best)
        for key in ("mapped", "coarse optimum")
    ]
    return pictures_of(fields), errors


def _claims(rows: dict[tuple[int, float], list[Any]], errors: list[float], is_full: bool) -> list[dict[str, Any]]:
    usual = {coarser: row for (coarser, sigma), row in rows.items() if sigma}
    steps, times, residuals, _, to_theirs, cycles = map(list, zip(*usual.values(), strict=True))
    new, classical = (rows[max(usual), sigma] for sigma in SIGMAS)
    return [
        claim("It takes four steps", 4, span(steps), all(abs(each - 4) <= 1 for each in steps)),
        claim(
            "Its residual is far below the coarse optimum's",
            "0.011 to 0.044 of it",
            span(residuals),
            max(residuals) <= 0.1,
        ),
        claim(
            "Its time over nonlinear multigrid's, from the two coarsest models",
            "0.089 and 0.105",
            "; over PETSc's, ".join(" and ".join(f"{each:.2f}" for each in of[:2]) for of in (to_theirs, times)),
            max(to_theirs[:2]) <= 1 if is_full else None,
            f"the paper's multigrid needs {span(cycles[:2])} cycles, which cost less than our fine states",
        ),
        claim(
            "The new update is faster than Broyden's",
            "0.072 against 0.089",
            f"{new[1]:.2f} against {classical[1]:.2f}",
            new[1] < 0.9 * classical[1] if is_full else None,
            f"they take {new[0]} and {classical[0]} steps, whose fine solves are the cost",
        ),
        claim(
            "It finds waves that the coarse mesh cannot see",
            "by its figures",
            f"an error of {errors[0]:.0%}, against the coarse optimum's {errors[1]:.0%}",
            errors[0] < errors[1],
        ),
    ]
