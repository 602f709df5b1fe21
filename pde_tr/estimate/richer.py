"""A model that is richer in space than a given one: its elements have one degree more, or its mesh is refined once."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from pde_tr.backend.interface import Field
from pde_tr.estimate.jumps import cells_at_jumps
from pde_tr.estimate.residuals import has_second_derivatives
from pde_tr.fem.cross_mesh import cell_nodes
from pde_tr.fem.hierarchy import own_cell_count
from pde_tr.fem.nodal import is_nodal
from pde_tr.fem.transfer import Prolongations, Transfer
from pde_tr.levels.level_pair import LevelPair
from pde_tr.levels.levels import Levels, tape_of
from pde_tr.levels.refinement import Curves, parents_of, refined, refines_locally
from pde_tr.objective.model import Model
from pde_tr.optimize.vectors import Array, count, total
from pde_tr.problem.expressions import as_expression, boundary_value, functions_in, is_number_space
from pde_tr.problem.interpolation import interpolations_in
from pde_tr.problem.parts import expressions_of, has_submeshes
from pde_tr.problem.residual import loads_of
from pde_tr.problem.shape_checks import shape_of
from pde_tr.problem.statement import (
    L1,
    AtPoints,
    Observation,
    Prior,
    Statement,
    as_list,
    controls_of,
    is_list,
    objective_terms,
)
from pde_tr.problem.types import Expr, FunctionSpace
from pde_tr.solvers.multigrid import CONTINUOUS, DISCONTINUOUS

# [tuned] Two more halvings at jumps leave an eighth of their error unseen, which the safety factor covers. They may make the
# richer mesh a few times larger. A sliver hides best in large cells, so a small mesh gets more, up to so many cells.
EXTRA_ROUNDS, MOST_GROWTH, MOST_ROUNDS, CHEAP_CELLS = 2, 8, 10, 20_000


class Surplus:
    """An error less its local mean. That part was carried here from elsewhere, and refining here would not mend it."""

    def __init__(self, transfer: Transfer, coarse: Field, fine_size: int) -> None:
        counts = transfer.restrict(np.ones(fine_size))
        for space, part in zip(coarse.space, coarse.parts, strict=True):
            if not is_nodal(space):
                counts[part] = np.inf
        self.transfer, self.counts = transfer, np.where(np.abs(counts) > 0.1, counts, np.inf)

    def __call__(self, error: Array) -> Array:
        return error - self.transfer.prolong(self.transfer.restrict(error) / self.counts)


@dataclass
class Richer:
    pair: LevelPair
    has_jumps: bool = False
    is_graded: bool = False
    """Whether its cells are smaller still where data jump."""

    @property
    def is_refined(self) -> bool:
        return self.pair.fine.mesh is not self.pair.coarse.mesh

    @cached_property
    def saturation(self) -> float:
        """The whole error over the part of it that the richer model removes, for a smooth solution."""
        if self.has_jumps and not self.is_graded:
            return 2.0  # a jump inside cells leaves the first order
        model, degree = self.pair.coarse, degree_of(self.pair.coarse)
        if self.is_refined and degree == 2 and model.experiments:  # an equation of the fourth order costs a degree
            forms = [each.stepper.form if each.steps else each.equation.form for each in cast(Any, model.experiments)]
            degree -= any(model.joined(lambda: [*map(has_second_derivatives, forms)]))
        return 4 / 3 if self.is_refined and degree == 1 else 1.0

    @cached_property
    def experiments(self) -> list["Richer"]:
        return [replace(self, pair=each) for each in self.pair.experiments]

    @cached_property
    def surplus(self) -> Surplus:
        return Surplus(self.pair.states, self.pair.coarse.state.value, self.pair.fine.state.value.size)

    def by_cell(self, space: FunctionSpace, shares: Array) -> Array:
        """From a share of the error for each unknown of a richer space, to one for each cell of the given mesh."""
        field, mesh = Field(fd.Function(space)), self.pair.fine.mesh
        field.write(shares)
        cells = np.zeros(own_cell_count(mesh))
        for part in field.function.subfunctions:
            if not is_number_space(own := part.function_space()):
                nodes, values = cell_nodes(own).reshape(-1, own.cell_node_list.shape[1]), part.dat.data_ro_with_halos
                values = values.sum(axis=tuple(range(1, values.ndim)))
                sharing = np.maximum(np.bincount(nodes.reshape(-1), minlength=len(values)), 1)
                cells += (values / sharing)[nodes[: len(cells)]].sum(axis=1)
        return self.by_parent(cells)

    def by_parent(self, cells: Array) -> Array:
        if not self.is_refined:
            return cells
        return np.bincount(parents_of(self.pair.fine.mesh), cells, own_cell_count(self.pair.coarse.mesh))


def degree_of(model: Model) -> int:
    spaces = [space for each in as_list(model.statement) for space in each.state.function_space()]
    spaces = spaces or [space for each in tape_of(model).solves for space in each.function_space]
    return max(1, *(int(np.max(space.ufl_element().degree())) for space in spaces))


def richer_in_space(levels: Levels, model: Model, curves: Curves) -> Richer:
    mesh, times, problems = model.mesh, model.times, as_list(model.statement)
    if not problems:  # a tape, which only the user's function can record
        stated = levels.statement(refined(mesh, None, curves))
        levels.statements.scripts.pop(id(stated), None)
        return Richer(LevelPair(model, levels.build(stated, 1, None, model.context.for_errors())))
    at_jumps = np.any([cells_at_jumps(each, mesh) for each in problems], axis=0)
    share = count(mesh.comm, at_jumps) / total(mesh.comm, len(at_jumps))
    if not share and curves is None and all(map(_degree_can_rise, problems)):
        mapping: dict[Expr, Expr] = {}
        raised = [_raised(each, mapping, model.context.prolongations) for each in problems]
        stated = raised if is_list(model.statement) else raised[0]
        return Richer(LevelPair(model, levels.build(stated, 1, times, model.context.for_errors())))
    rounds = None
    if share and curves is None and refines_locally(mesh):
        growth, work = 2**mesh.topological_dimension, count(mesh.comm, at_jumps) * (model.steps or 1)
        needed = max(each for each in range(EXTRA_ROUNDS + 1) if share * growth**each <= MOST_GROWTH)
        if extra := max(needed, min(int(log(CHEAP_CELLS / work, growth)), MOST_ROUNDS) - 1):
            rounds = 1 + extra * at_jumps
    richer = levels.build(levels.statement(refined(mesh, rounds, curves)), 1, times, model.context.for_errors())
    return Richer(LevelPair(model, richer), has_jumps=bool(share), is_graded=rounds is not None)


def _degree_can_rise(problem: Statement) -> bool:
    """That is far cheaper than a new mesh. But it would miss the errors of interpolated data and of stabilisations."""
    controls = controls_of(problem)
    unknowns = [problem.state, *(control.function for control in controls)]
    given = [value for c in controls for bound in (c.lower, c.upper) for value in as_list(bound)]
    terms = objective_terms(problem)
    observed = [term.data for term in terms if isinstance(term, Observation) and term.points is None]
    targets = [*expressions_of(problem), *given, *(each for data in observed for each in as_list(data))]
    symbolic = [each for each in targets if isinstance(each, ufl.Form | ufl.core.expr.Expr)]
    integrals = [integral for each in symbolic if isinstance(each, ufl.Form) for integral in each.integrals()]
    families = [function.ufl_element().family() for function in unknowns]
    data = [
        function for each in symbolic for function in functions_in(each) if not any(function is own for own in unknowns)
    ]
    geometry = [quantity for each in symbolic for quantity in extract_type(each, ufl.classes.GeometricQuantity)]
    return (
        families[0] in CONTINUOUS
        and shape_of(problem) is None
        and not (problem.state.function_space().extruded or has_submeshes(problem))
        and not any(isinstance(term, Prior | L1) for term in terms)
        and not any(map(interpolations_in, expressions_of(problem)))
        and all(family in (*CONTINUOUS, *DISCONTINUOUS, "Real") for family in families)
        and all(function.ufl_element().variant() is None for function in unknowns)
        and not (
            problem.solver_parameters or problem.solver_options or as_list(problem.constraints) or loads_of(problem)
        )
        and not any(hasattr(each, "times") for each in targets if not isinstance(each, Observation))
        and all(is_number_space(function.function_space()) for function in data)
        and all(isinstance(quantity, ufl.SpatialCoordinate | ufl.FacetNormal) for quantity in geometry)
        and all(set(i.metadata()) <= {"quadrature_degree"} and "interior" not in i.integral_type() for i in integrals)
    )


def _raised(problem: Statement, mapping: dict[Expr, Expr], prolongations: Prolongations) -> Statement:
    """The experiments of a list share the `mapping`, and so their controls."""
    for function in [problem.state, *(control.function for control in controls_of(problem))]:
        space = function.function_space()
        if function not in mapping and not is_number_space(space):
            higher = space.reconstruct(degree=space.ufl_element().degree() + 1)
            mapping[function] = fd.Function(higher, name=function.name())
            Field(mapping[function]).write(prolongations.raise_degree(space, higher).multiply(Field(function).read()))
    space = mapping[problem.state].function_space()
    mapping[problem.residual.arguments()[0]] = fd.TestFunction(space)

    def raised(value: Any) -> Any:
        if is_list(value):
            return [raised(each) for each in value]
        if isinstance(value, Observation | AtPoints):
            return replace(value, expression=raised(as_expression(value.expression)))
        if isinstance(value, ufl.Form):
            return ufl.Form([_finer_rule(integral) for integral in ufl.replace(value, mapping).integrals()])
        return ufl.replace(value, mapping) if isinstance(value, ufl.core.expr.Expr) else value

    def condition(bc: fd.DirichletBC) -> fd.DirichletBC:
        component = bc.function_space().component
        return fd.DirichletBC(
            space if component is None else space.sub(component), raised(boundary_value(bc)), bc.sub_domain
        )

    controls = [replace(c, function=mapping.get(c.function, c.function)) for c in controls_of(problem)]
    return replace(
        problem,
        state=mapping[problem.state],
        control=controls if is_list(problem.control) else controls[0],
        residual=raised(problem.residual),
        objective=raised(problem.objective),
        final_objective=raised(problem.final_objective),
        outputs={name: raised(each) for name, each in (problem.outputs or {}).items()},
        bcs=[condition(bc) for bc in as_list(problem.bcs)],
        time=problem.time
        and replace(problem.time, initial=raised(problem.time.initial), initial_rate=raised(problem.time.initial_rate)),
    )


def _finer_rule(integral: ufl.Integral) -> ufl.Integral:
    degree = integral.metadata().get("quadrature_degree")
    return integral.reconstruct(metadata={"quadrature_degree": degree + 2}) if isinstance(degree, int) else integral
