"""Preconditioners from a tape's terms of the controls alone."""

import firedrake as fd
import ufl

from pde_tr.controls.controls import Controls
from pde_tr.fem.forms import Variable
from pde_tr.fem.gram import has_derivatives
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Primal
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.types import Expr
from pde_tr.tapes.assignments import Combination
from pde_tr.tapes.objective import TapedObjective
from pde_tr.tapes.solve import Solve
from pde_tr.tapes.stand_ins import InterpolationBlock
from pde_tr.terms.regulariser import stiff_metrics
from pde_tr.terms.term import FormTerm


def metrics_of(
    objective: TapedObjective, handles: list[object], controls: Controls, point: Primal
) -> dict[int, Metric]:
    """`handles` are the controls' block variables."""
    summands = {each for term in objective.regularisers for each in term.summands}
    if not any(has_derivatives(each.form) for each in summands):
        return {}
    variables = [
        Variable(block.control.function) if isinstance(block.control.function, fd.Function) else None
        for block in controls.blocks
    ]
    fields = {id(handle): each.value.function for handle, each in zip(handles, variables, strict=True) if each}
    known, terms = _as_expressions(objective, fields), []
    for term in objective.regularisers:
        own = {variable: known[id(source)] for source, variable in term.block.pairs if id(source) in known}
        if forms := [each.form for each in term.summands if each.variables <= own.keys()]:
            form = ufl.replace(sum(forms[1:], forms[0]), {key.value.function: each for key, each in own.items()})
            terms.append(FormTerm(fd.Constant(term.weight) * form, [each for each in variables if each]))

    def load() -> None:
        for term in objective.regularisers:
            term.block.load()
        for variable, (block, part) in zip(variables, controls.split(point), strict=True):
            if variable:
                variable.value.write(block.filled(part))

    return stiff_metrics(controls, variables, terms, load)  # type: ignore[arg-type]  # it passes over numbers


def _as_expressions(objective: TapedObjective, fields: dict[int, Expr]) -> dict[int, Expr]:
    """The variables, by id, that are sums of controls. An interpolant or a projection is taken for the field itself."""
    known, reached = dict(fields), objective.swapped.reached
    for block in objective.swapped.blocks:
        if (
            not isinstance(block, Combination | InterpolationBlock | Solve)
            or id(block.output) not in objective.of_controls
        ):
            continue
        if isinstance(block, Combination):
            parts = [(each, weight) for each, weight in block.weights.items() if id(each) in reached]
            if parts and all(id(each) in known for each, _ in parts):
                own = [fd.Constant(weight) * known[id(each)] for each, weight in parts]
                known[id(block.output)] = sum(own[1:], own[0])
        elif len(block.pairs) == 1 and id(source := block.pairs[0][0]) in known:
            given, made = source.output, block.output.output
            if given.ufl_shape == made.ufl_shape and mesh_of(given) is mesh_of(made):
                known[id(block.output)] = known[id(source)]
    return known
