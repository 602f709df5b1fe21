"""What may be given to a solver. Each argument of Firedrake's is honoured or refused, and none is dropped."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from pde_tr.errors import suggest
from pde_tr.problem.statement import Statement
from pde_tr.problem.types import SolverOptions

NULLSPACES = ("nullspace", "transpose_nullspace", "near_nullspace")
CALLBACKS = ("pre_function_callback", "post_function_callback", "pre_jacobian_callback", "post_jacobian_callback")
HONOURED = (*NULLSPACES, "Jp", "appctx", "options_prefix", "form_compiler_parameters", "pre_apply_bcs", "restrict")
REFUSED = {
    **dict.fromkeys(
        CALLBACKS,
        "what a callback does to the equation has no derivative. Write that into the residual, or make the "
        "coefficient a field of a mixed state. To watch the run, give minimize a callback.",
    ),
    **dict.fromkeys(("aP", "P"), "give the preconditioner's form as Jp."),
    **dict.fromkeys(("bcs", "solver_parameters"), "it is an argument of Problem itself. Give it there."),
    **dict.fromkeys(("is_linear", "constant_jacobian"), "that is read from the residual. Leave it out."),
    "J": "the adjoint needs the residual's own Jacobian, which is derived. Give an approximate one as Jp.",
    "objective": "the state is found from the residual alone. Leave it out.",
    "bounds": "a variational inequality has no derivative. Put a smooth penalty into the residual.",
    "marking_callback": "the solver may not change the mesh. Use method=tr.Adaptive(...).",
}
CHANGING_THE_MESH = ("snes_adapt_sequence", "snes_grid_sequence")


def all_parameters(parameters: SolverOptions | None, prefix: str | None) -> dict[str, Any]:
    """Flat, with those that PETSc's command line has under the solver's prefix. They win, as in Firedrake."""
    flat = dict(flatten_parameters(dict(parameters or {})))
    if not prefix:
        return flat
    prefix = prefix.removesuffix("_") + "_"
    given = PETSc.Options().getAll()
    return flat | {key.removeprefix(prefix): value for key, value in given.items() if key.startswith(prefix)}


def with_command_line(problem: Statement) -> SolverOptions | None:
    prefix = (problem.solver_options or {}).get("options_prefix")
    return all_parameters(problem.solver_parameters, prefix) or None if prefix else problem.solver_parameters


def unfinished_newton(parameters: SolverOptions | None) -> str | None:
    """Why these parameters define another state than the root of a nonlinear residual."""
    flat = all_parameters(parameters, None)
    stops = [
        f"{key}={flat[key]!r}"
        for key, value in {"snes_type": "ksponly", "snes_convergence_test": "skip"}.items()
        if flat.get(key) == value
    ]
    return (
        f"solver_parameters: with {stops[0]}, Newton's method stops before it has solved this nonlinear residual. "
        "Leave that out, or write the linearised equation as the residual."
        if stops
        else None
    )


def solver_mistakes(problem: Statement) -> Iterator[str]:
    for key in ("solver_parameters", "solver_options"):
        if not isinstance(getattr(problem, key), Mapping | None):
            yield f"{key}: it is a {type(getattr(problem, key)).__name__}. Give a dict."
            return
    for key in CHANGING_THE_MESH:
        if all_parameters(problem.solver_parameters, None).get(key):
            yield f"solver_parameters: {key} cannot be used: {REFUSED['marking_callback']}"
    for key, value in (problem.solver_options or {}).items():
        kind = type(value).__name__
        if key in REFUSED:
            yield from [f"solver_options: {key} cannot be used: {REFUSED[key]}"] * (value is not None)
        elif key not in HONOURED:
            yield f"solver_options: {key!r} is unknown; PETSc's options go in solver_parameters. " + suggest(
                str(key), HONOURED
            )
        elif key in NULLSPACES and not isinstance(value, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
            yield f"solver_options: {key} is a {kind}. Give a VectorSpaceBasis or a MixedVectorSpaceBasis."
        elif key == "options_prefix" and not isinstance(value, str | None):
            yield f"solver_options: {key} is a {kind}. Give a string."
