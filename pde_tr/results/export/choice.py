"""Which field of a result says where the material is."""

from typing import Any

import firedrake as fd
import ufl
from ufl.domain import extract_domains

from pde_tr.errors import ProblemError, suggest
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.statement import as_list
from pde_tr.problem.types import Expr, Mesh
from pde_tr.results.types import flattened

USUAL_LEVEL = 0.5


def density_of(control: Any, state: Any, mesh: Mesh, field: object, level: float) -> Expr | None:
    """`None` stands for the whole of a `Shape`'s mesh."""
    if isinstance(field, ufl.core.expr.Expr):
        if field.ufl_shape or len(extract_domains(field)) != 1:
            raise ProblemError("export: field must be a scalar on one mesh. Give one field, as in state.sub(0).")
        return field
    if field is not None and not isinstance(field, str):
        raise ProblemError(f"export: field is a {type(field).__name__}. Give a name, a Function or an expression.")
    named = _by_name(control, state)
    if field is not None:
        found = named.get(field, [])
        if len(found) != 1:
            cause = "names several scalar fields" if found else "is no scalar field of this result"
            known = [name for name, each in named.items() if len(each) == 1]
            raise ProblemError(f"export: field={field!r} {cause}. {suggest('' if found else field, known)}")
        return found[0]
    if any(_is_displacement(each, mesh) for each in as_list(control)):
        if level != USUAL_LEVEL:
            raise ProblemError("export: a Shape has no level. Leave that out, or name a field with field=.")
        return None
    if len(found := [part for each in as_list(control) for part in _scalars(each).values()]) != 1:
        known = [name for name, each in named.items() if len(each) == 1]
        raise ProblemError(
            f"export: the control has {len(found) or 'no'} scalar fields, so name the density with field=. {suggest('', known)}"
        )
    return found[0]


def _is_displacement(control: object, mesh: Mesh) -> bool:
    return (
        isinstance(control, fd.Function)
        and mesh_of(control) is not mesh
        and mesh_of(control).topology is mesh.topology
        and control.ufl_shape == mesh.coordinates.ufl_shape
    )


def _scalars(value: object) -> dict[int, fd.Function]:
    parts = enumerate(value.subfunctions if isinstance(value, fd.Function) else ())
    return {index: each for index, each in parts if not (each.ufl_shape or is_number_space(each.function_space()))}


def _by_name(control: Any, state: Any) -> dict[str, list[fd.Function]]:
    """The names of the result folder and the `Function`s' own. A field of a mixed space adds its index, as in ParaView."""
    named: dict[str, list[fd.Function]] = {}
    for key, value in flattened({"control": control, "state": state}).items():
        for index, part in _scalars(value).items():
            names = [key, value.comm.bcast(value.name())]
            if len(value.subfunctions) > 1:
                names += [f"{name}_{index}" for name in names]
            for name in dict.fromkeys(names):
                named.setdefault(name, []).append(part)
    return named
