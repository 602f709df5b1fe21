"""What a block's template is made from. Blocks that differ only in their data have the same key."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type

from pde_tr.backend.internals.tapes import solve_blocks, solver_of
from pde_tr.fem.context import Context
from pde_tr.fem.form_structure import structure_of
from pde_tr.problem.expressions import constants_in, functions_in, has_numbers, is_restricted
from pde_tr.problem.solver_checks import HONOURED, NULLSPACES
from pde_tr.problem.types import Taped
from pde_tr.solvers.jacobian import is_worth_factoring
from pde_tr.tapes.blocks import DIRECT, is_interpolation, keywords_of, parameters_of
from pde_tr.tapes.templates import BlockTemplate, EquationTemplate, IntegralTemplate, InterpolationTemplate

KEPT_OPTIONS = (*NULLSPACES, "form_compiler_parameters")
# These change the way to the root, and not the root.
HARMLESS = (*HONOURED, "solver_parameters", "J", "objective")
ADJOINT_CALLBACKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")


@dataclass(frozen=True)
class Outline:
    key: Hashable
    inputs: Sequence[Taped]
    """Its `Function`s and `Constant`s."""
    template: Callable[[Sequence[bool], int], BlockTemplate]
    """From which of the inputs vary, and the number of blocks."""


class Outlines:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.known: dict[Hashable, Outline | None] = {}
        """The steps of a loop share their objects, which the tape keeps alive."""

    def of(self, block: Block) -> Outline | None:
        """`None` if it has no template."""
        if type(block) is stock.AssembleBlock:
            key: Hashable = id(block.form)
            make = self._interpolation if is_interpolation(block) else self._integral
        elif type(block) in solve_blocks() and not any(getattr(block, name) for name in ADJOINT_CALLBACKS):
            objects = (block.lhs, block.rhs, block.func, *block.bcs, *keywords_of(block).values())
            key, make = (*map(id, objects), *keywords_of(block)), self._equation
        else:
            return None
        if key not in self.known:
            self.known[key] = make(block)
        return self.known[key]

    def _integral(self, block: Block) -> Outline | None:
        if (found := _of_forms([form := block.form], None)) is None or form.arguments():
            return None
        key, inputs = found
        return Outline(key, inputs, lambda varies, _: IntegralTemplate(form, inputs, varies))

    def _interpolation(self, block: Block) -> Outline | None:
        (dual, operand), options = block.form.argument_slots(), block.form.options
        if not isinstance(dual, ufl.Coargument) or not isinstance(operand, ufl.core.expr.Expr):
            return None
        space, inputs = dual.function_space().dual(), [*functions_in(operand), *constants_in(operand)]
        is_plain = options.subset is None and options.access is None and len(space) == 1 and not has_numbers(space)
        if not is_plain or extract_arguments(operand) or extract_type(operand, ufl.classes.BaseFormOperator):
            return None
        meshes = ufl.domain.extract_domains(operand)
        is_to_points = space.mesh().topological_dimension == 0 and all(each.topological_dimension for each in meshes)
        if len(meshes) > 1 or not (is_to_points or all(each is space.mesh() for each in meshes)):
            return None
        names = {id(each): (index, _place(each)) for index, each in enumerate(inputs)}
        key = structure_of(operand, lambda node: names.get(id(node)) or float(node)), space
        return Outline(key, inputs, lambda varies, _: InterpolationTemplate(operand, space, inputs, varies))

    def _equation(self, block: Block) -> Outline | None:
        given, parameters, space = keywords_of(block), parameters_of(block), block.function_space
        is_newton = parameters.get("snes_type", "newtonls") in ("newtonls", "newtontr", "ksponly")
        is_plain = all(type(bc) is fd.DirichletBC for bc in block.bcs) and not is_restricted(space)
        found = _of_forms(*(([block.lhs, block.rhs], None) if block.linear else ([block.lhs], block.func)))
        if not (found and is_newton and is_plain and set(given) <= set(HARMLESS)):
            return None
        if (is_one_step := parameters.get("snes_type") == "ksponly") and _has_other_jacobian(block):
            return None
        # The preconditioner of a system that is too large to factor is beyond our own choice.
        is_tuned = (
            space.value_size > 1 and parameters.get("pc_type", "lu") not in DIRECT and not is_worth_factoring(space)
        )
        kept = (*KEPT_OPTIONS, "Jp", "appctx") if is_tuned else KEPT_OPTIONS
        options = {key: given[key] for key in kept if key in given}
        linear = {key: each for key, each in parameters.items() if not key.startswith("snes")} if is_tuned else None
        places = tuple((bc.function_space(), bc.function_space().component, bc.sub_domain) for bc in block.bcs)
        named = tuple(
            (key, repr(each) if key == "form_compiler_parameters" else id(each)) for key, each in options.items()
        )

        def template(varies: Sequence[bool], uses: int) -> EquationTemplate:
            state = fd.Function(space) if block.linear else block.func
            form = fd.action(block.lhs, state) - block.rhs if block.linear else block.lhs
            bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in block.bcs]
            solver: dict[str, Any] = {"bcs": bcs, "solver_parameters": linear, "solver_options": options}
            made = EquationTemplate(form, state, found[1], varies, self.context, uses, **solver)
            if is_one_step and not made.equation.is_linear:
                raise NotImplementedError
            return made

        return Outline((found[0], space, places, repr(linear), named, is_one_step), found[1], template)


def _place(data: Taped) -> Hashable:
    return data.ufl_shape if isinstance(data, fd.Constant) else data.function_space()


def _of_forms(forms: Sequence[Any], state: fd.Function | None) -> tuple[Hashable, list[Taped]] | None:
    plain = [each for each in forms if type(each) is ufl.Form and not each.base_form_operators()]
    if len(plain) < len(forms) or len({mesh for each in plain for mesh in each.ufl_domains()}) != 1:
        return None
    read = [each for form in plain for each in (*form.coefficients(), *constants_in(form))]
    inputs = sorted({id(each): each for each in read if each is not state}.values(), key=_order)
    numbers = {id(each): index for index, each in enumerate(inputs)}
    places = tuple((numbers.get(id(each)), _place(each)) for each in read)
    return (tuple(each.signature() for each in plain), plain[0].ufl_domains(), places), inputs


def _order(data: Taped) -> tuple[bool, int]:
    return isinstance(data, fd.Constant), data.count()


def _has_other_jacobian(block: Block) -> bool:
    """Than its residual's derivative. A single step with that does not solve even a linear equation."""
    given = keywords_of(block).get("J") if solver_of(block) is None else block.problem_J
    if given is None or block.linear or isinstance(solver_of(block), fd.LinearVariationalSolver):
        return False
    signatures = [expand_derivatives(each).signature() for each in (given, fd.derivative(block.lhs, block.func))]
    return signatures[0] != signatures[1]
