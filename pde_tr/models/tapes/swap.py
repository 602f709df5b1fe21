"""Chooses a stand-in for each block of a tape that has one, and keeps it only if it reproduces what was recorded."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import expand_derivatives

from pde_tr.backend.interface import Field, is_component
from pde_tr.backend.internals.tapes import (
    blocks_replaced,
    has_constant_jacobian,
    is_checkpointed,
    solve_blocks,
    solver_of,
)
from pde_tr.errors import ProblemError, SolveError
from pde_tr.fem.context import Context
from pde_tr.fem.recording import descendants
from pde_tr.models.tapes.blocks import DIRECT, are_close, entries, keywords_of, may_stop_short, noise_of, parameters_of
from pde_tr.models.tapes.slots import Slots
from pde_tr.models.tapes.solve import Solve
from pde_tr.models.tapes.stand_ins import Assembly, Combination, FormBlock, StandIn, TransposedInterpolation, Unreached
from pde_tr.models.tapes.templates import EquationTemplate, IntegralTemplate
from pde_tr.problem.expressions import constants_in, functions_in, is_number_space, is_restricted
from pde_tr.problem.solver_checks import HONOURED, NULLSPACES
from pde_tr.problem.types import Comm, Taped
from pde_tr.trust_region.vectors import length, total

MOST_TEMPLATES = 64  # each holds a matrix and its factors
DIFFERENTIABLE = (fd.Function, fd.Cofunction, fd.DirichletBC)
KEPT_OPTIONS = (*NULLSPACES, "form_compiler_parameters")
# These change the way to the root, and not the root.
HARMLESS = (*HONOURED, "solver_parameters", "J", "objective")
ADJOINT_CALLBACKS = ("adj_cb", "adj_bdy_cb", "adj2_cb", "adj2_bdy_cb")


class SwappedTape:
    def __init__(
        self, tape: pyadjoint.Tape, controls: Sequence[BlockVariable], context: Context, swaps: bool = True
    ) -> None:
        self.tape, self.context, self.blocks = tape, context, list(tape.get_blocks())
        self.controls, self.reached = set(map(id, controls)), descendants(tape, controls)
        self.slots = Slots(self.controls)
        self.templates: dict[Hashable, Any] = {}
        self.first_operators: dict[fd.NonlinearVariationalSolver, list[BlockVariable]] = {}
        moves_mesh = any(isinstance(each.output, MeshGeometry) for block in self.blocks for each in block.get_outputs())
        self.is_changed = swaps and not moves_mesh and not is_checkpointed(tape)
        if self.is_changed:
            self.blocks = [self._stand_in(block) or block for block in self.blocks]
        self.verified = {id(each.stock) for each in self.blocks if isinstance(each, FormBlock)}
        """The ids of the blocks whose stand-ins give what was recorded."""
        kept = (each for each in self.blocks if not isinstance(each, StandIn))
        self.noise = max((noise_of(each) for each in kept if not may_stop_short(parameters_of(each))), default=0.0)

    def in_place(self, accuracy: float) -> AbstractContextManager[None]:
        """For the length of one sweep, whose solves get this accuracy. The tape is the user's again afterwards."""
        self.slots.accuracy = accuracy
        return blocks_replaced(self.tape, self.blocks) if self.is_changed else nullcontext()

    def rewind(self) -> None:
        """The next replay is at the recorded control."""
        for block in self.blocks:
            if isinstance(block, Solve):
                block.guess = block.recorded

    def _stand_in(self, block: pyadjoint.Block) -> StandIn | None:
        reached = [each.output for each in block.get_dependencies() if id(each) in self.reached]
        if any(id(each) in self.controls for each in block.get_outputs()):
            return None
        if not reached:
            return Unreached(block, self.slots) if type(block) in (*solve_blocks(), stock.AssembleBlock) else None
        if len(block.get_outputs()) != 1 or not all(type(each) in DIFFERENTIABLE for each in reached):
            return None
        if any(type(each) is fd.Cofunction for each in reached):
            return self._transposed_interpolation(block) if len(reached) == 1 else None
        if type(block) not in solve_blocks() and any(type(each) is fd.DirichletBC for each in reached):
            return None
        if type(block) is stock.FunctionAssignBlock:
            return self._combination(block)
        try:
            is_assembly = type(block) is stock.AssembleBlock
            found = (
                self._assembly(block) if is_assembly else self._solve(block) if type(block) in solve_blocks() else None
            )
            return found if found and found.agrees() else None
        except (ProblemError, SolveError, NotImplementedError, PETSc.Error):  # from UFL, for what it cannot derive
            return None

    def _combination(self, block: pyadjoint.Block) -> Combination | None:
        space, sources = block.get_outputs()[0].output.function_space(), block.get_dependencies()
        if any(map(is_number_space, space)) or not all(
            isinstance(each.output, fd.Function) and each.output.function_space() == space for each in sources
        ):
            return None
        reached = [each for each in sources if id(each) in self.reached]
        if block.expr is None:
            return Combination(block, self.slots, [(reached[0], 1.0)])
        zero, one, probe = fd.Function(space), fd.Function(space).assign(1.0), Field(fd.Function(space))

        def mean_with_one_at(chosen: BlockVariable | None) -> float:
            """Firedrake assigns nothing but affine combinations."""
            probe.function.assign(
                ufl.replace(block.expr, {each.output: one if each is chosen else zero for each in sources})
            )
            return float(total(probe.comm, probe.read().sum()) / space.dim())

        offset = mean_with_one_at(None)
        return Combination(block, self.slots, [(each, mean_with_one_at(each) - offset) for each in reached])

    def _transposed_interpolation(self, block: Block) -> TransposedInterpolation | None:
        form = getattr(block, "form", None)
        if type(block) is not stock.AssembleBlock or not isinstance(form, ufl.Interpolate):
            return None
        dual, expression = form.argument_slots()
        is_plain = type(dual) is fd.Cofunction and not functions_in(expression) and len(form.arguments()) == 1
        return TransposedInterpolation(block, self.slots) if is_plain else None

    def _template(
        self, block: pyadjoint.Block, form: ufl.Form, state: fd.Function | None, key: Hashable, make: Callable[..., Any]
    ) -> Any:
        """The template of a form, and the block's source for each of its inputs. `None` if it has none."""
        if type(form) is not ufl.Form or form.base_form_operators() or len(form.ufl_domains()) != 1:
            return None
        known = {id(each.output): each for each in block.get_dependencies()}
        functions = [each for each in form.coefficients() if each is not state]
        if not all(type(each) is fd.Function and id(each) in known for each in functions):
            return None
        constants = constants_in(form)
        sources = [*(known[id(each)] for each in functions), *constants]
        varies = tuple(id(each) in self.reached for each in sources)
        places = tuple((each is state, each.function_space()) for each in form.coefficients())
        key = key, form.signature(), form.ufl_domains(), places, varies
        if key not in self.templates and len(self.templates) < MOST_TEMPLATES and (any(varies) or state is not None):
            self.templates[key] = None  # if it cannot be made, it is not tried again
            self.templates[key] = make([*functions, *constants], varies)
        return self.templates.get(key) and (self.templates[key], sources)

    def _assembly(self, block: pyadjoint.Block) -> Assembly | None:
        if block.form.arguments():
            return None
        made = self._template(block, block.form, None, None, lambda *given: IntegralTemplate(block.form, *given))
        return made and Assembly(block, self.slots, *made)

    def _solve(self, block: pyadjoint.Block) -> Solve | None:
        given, parameters = keywords_of(block), parameters_of(block)
        if any(getattr(block, name) for name in ADJOINT_CALLBACKS) or is_restricted(block.function_space):
            return None
        if parameters.get("snes_type") == "ksponly" and _has_other_jacobian(block):
            return None
        is_newton = parameters.get("snes_type", "newtonls") in ("newtonls", "newtontr", "ksponly")
        is_plain = all(type(bc) is fd.DirichletBC for bc in block.bcs) and type(block.lhs) is ufl.Form
        if not (is_newton and is_plain and set(given) <= set(HARMLESS)) or isinstance(block.rhs, fd.Cofunction):
            return None
        space = block.function_space
        state = fd.Function(space) if block.linear else block.func
        form = fd.action(block.lhs, state) - block.rhs if block.linear else block.lhs
        # A system's preconditioner is beyond our own choice. For a scalar equation that choice is as good.
        is_tuned = space.value_size > 1 and parameters.get("pc_type", "lu") not in DIRECT
        options = {key: given[key] for key in KEPT_OPTIONS if key in given}
        if is_tuned and given.keys() & {"Jp", "appctx"}:
            return None
        solver = {
            "bcs": [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in block.bcs],
            "solver_parameters": {k: v for k, v in parameters.items() if not k.startswith("snes")}
            if is_tuned
            else None,
            "solver_options": options,
        }
        places = [(bc.function_space(), bc.function_space().component, bc.sub_domain) for bc in block.bcs]
        key = space, tuple(places), repr(solver["solver_parameters"]), repr(options)
        made = self._template(
            block,
            form,
            state,
            key,
            lambda inputs, varies: EquationTemplate(form, state, inputs, varies, self.context, **solver),
        )
        if made is None or (parameters.get("snes_type") == "ksponly" and not made[0].equation.is_linear):
            return None
        template, sources = made
        taped = {id(each.output): each for each in block.get_dependencies()}
        bcs = [taped[id(bc)] for bc in block.bcs]  # one that is listed twice is taped once
        values = [bc.checkpoint if id(bc) in self.reached else None for bc in bcs]  # it is that of the value
        if any(each is not None and not _is_plain_function(each.output) for each in values):
            return None
        found = Solve(block, self.slots, template, sources, list(zip(bcs, values, strict=True)))
        # Every solver agrees on a solution of zero.
        is_zero = length(template.comm, found.recorded) == 0
        if has_constant_jacobian(block) and (has_changed := self._has_new_operator(block, template.comm)) is not None:
            return found if has_changed and not is_zero else None
        return None if may_stop_short(parameters) and is_zero else found

    def _has_new_operator(self, block: Block, comm: Comm) -> bool | None:
        """Of a solver that is told to keep its matrix: `None` if it reads the same variables as at its first solve.

        Otherwise only a change of their values shows whether the script has renewed the matrix, which is not taped.
        """
        inputs = [each for each in block.get_dependencies() if each.output in block.problem_J.coefficients()]
        first = self.first_operators.setdefault(solver_of(block), inputs)
        pairs = [(old, new) for old, new in zip(first, inputs, strict=True) if old is not new]
        values = [(entries(old.saved_output), entries(new.saved_output)) for old, new in pairs]
        return not all(are_close(comm, *each) for each in values) if values else None


def _has_other_jacobian(block: Block) -> bool:
    """Than its residual's derivative. A single step with that does not solve even a linear equation."""
    given = keywords_of(block).get("J") if solver_of(block) is None else block.problem_J
    if given is None or block.linear or isinstance(solver_of(block), fd.LinearVariationalSolver):
        return False
    signatures = [expand_derivatives(each).signature() for each in (given, fd.derivative(block.lhs, block.func))]
    return signatures[0] != signatures[1]


def _is_plain_function(value: Taped) -> bool:
    return type(value) is fd.Function and not is_component(value)
