"""A user's tape on a coarser mesh. Its blocks are UFL, so those that the controls reach are copied with new forms.

Nothing is solved or assembled meanwhile, so none of Firedrake's own kernels is compiled for the copy.
"""

from collections.abc import Callable, Hashable
from copy import copy
from functools import cache, partial
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.mesh import VertexOnlyMeshTopology
from pyadjoint import AdjFloat, Block, ReducedFunctional, Tape, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_type

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import parent_mesh_of, riesz_form
from pde_tr.backend.internals.tapes import (
    ArrayCheckpoint,
    function_with,
    plain_solve_like,
    rewire,
    solve_blocks,
    source_of,
)
from pde_tr.errors import ProblemError
from pde_tr.fem.cross_mesh import nearest_points
from pde_tr.fem.point_order import PointOrder
from pde_tr.fem.recording import ancestors, descendants
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.restate import OF_THE_EQUATION, Carry, Restatement
from pde_tr.levels.transfer_block import TransferBlock, runs_between_transfers, variable_like
from pde_tr.optimize.vectors import Array, count
from pde_tr.problem.expressions import is_number_space, mesh_of
from pde_tr.problem.statement import Constraint, Control, as_list
from pde_tr.problem.types import Mesh, Taped
from pde_tr.tapes.blocks import condition_values, describe, is_interpolation, keywords_of, parameters_of
from pde_tr.tapes.terms import on_other_controls
from pde_tr.tapes.wrappers import RestatedTape

RESTATED = (
    AdjFloatExprBlock,
    stock.AssembleBlock,
    CofunctionAssignBlock,
    stock.DirichletBCBlock,
    stock.FunctionAssignBlock,
    stock.FunctionMergeBlock,
    stock.SubfunctionBlock,
)
CELL_SIZES = (ufl.CellDiameter, ufl.CellVolume, ufl.Circumradius, ufl.MinCellEdgeLength, ufl.MaxCellEdgeLength)
Replay = Callable[[Callable[[Block], None]], None]
"""Shows each block of a tape while the tape holds its inputs."""


def varying_blocks(functional: ReducedFunctional) -> list[Block]:
    """Those between the controls and the objective. What the others give is data."""
    controls = [each.block_variable for each in functional.controls]
    reached = descendants(functional.tape, controls)
    return [
        block
        for block in ancestors(functional.tape, functional.functional.block_variable)
        if any(id(each) in reached for each in block.get_dependencies())
        and not any(each in controls for each in block.get_outputs())
    ]


def is_made_of_forms(block: Block) -> bool:
    return type(block) in (*RESTATED, *solve_blocks())


def foreign_block(functional: ReducedFunctional) -> str | None:
    """The first that is not made of forms."""
    found = (each for each in varying_blocks(functional) if not is_made_of_forms(each))
    return next((describe(functional.tape, each) for each in found), None)


def obstacle_in_tape(functional: object, constraints: list[Any], mesh: Mesh) -> str | None:
    if not isinstance(functional, ReducedFunctional):
        return f"it is a {type(functional).__name__}"
    if not all(
        isinstance(each, Constraint) and isinstance(each.expression, ufl.Form | ufl.core.expr.Expr)
        for each in constraints
    ):
        return "a constraint is no form or expression"
    blocks = varying_blocks(functional)
    reached = descendants(functional.tape, [each.block_variable for each in functional.controls])
    # The cost of a block of the user's own is not known. If there are more of them than solves, they may be the solves.
    solves = sum(type(each) in solve_blocks() and type(each) is not stock.ProjectBlock for each in blocks)
    are_few = sum(not is_made_of_forms(each) for each in blocks) <= solves
    for block in blocks:
        if not (is_made_of_forms(block) or (are_few and runs_between_transfers(block, reached, mesh))):
            return f"{describe(functional.tape, block)} is not made of forms"
        own = block.function_space[0].mesh() if isinstance(block, stock.GenericSolveBlock) else mesh
        if own is not mesh and not _lies_in(own, mesh):
            return f"{describe(functional.tape, block)} is on another mesh than the control"
    return None


def _lies_in(points: Mesh, mesh: Mesh) -> bool:
    is_points = isinstance(points.topology, VertexOnlyMeshTopology)
    return is_points and (parent_mesh_of(points) is mesh or _lies_in(parent_mesh_of(points), mesh))


class TapeRestatement(Restatement):
    """Each of the script's `Function`s has one counterpart, and each of its block variables has one."""

    def __init__(self, source: Mesh, target: Mesh, prolongations: Prolongations) -> None:
        super().__init__(source, target, prolongations)
        self.of_data, self.order_of = Restatement(source, target, prolongations), cache(PointOrder)
        self.counterparts: dict[int, Taped] = {}
        self.variables: dict[BlockVariable, BlockVariable] = {}
        self.known: dict[Hashable, Any] = {}
        """Forms, conditions and data that the steps of a loop share. The script's tape keeps their keys alive."""
        self.restated, self.observed = Tape(), dict[BlockVariable, Array]()

    def _once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self.known:
            self.known[key] = make()
        return self.known[key]

    def mesh(self, mesh: Mesh) -> Mesh:
        if mesh not in self.meshes and _lies_in(mesh, self.source):
            if (parent := parent_mesh_of(mesh)) is self.source:
                points = self.order_of(mesh).listed(Field(mesh.coordinates).read(), mesh.geometric_dimension)
                inside = points if self.target.extruded else nearest_points(self.target, points)
                self.meshes[mesh] = fd.VertexOnlyMesh(self.target, inside)
            else:
                self.meshes[mesh] = self.mesh(parent).input_ordering
        return super().mesh(mesh)

    def function(self, function: Taped, role: Any = None, **how: Any) -> Taped:
        if function is (mesh := mesh_of(function)).coordinates:
            return self.mesh(mesh).coordinates
        if id(function) not in self.counterparts:
            is_dual = isinstance(function, fd.Cofunction)
            space = self.space(function.function_space().dual() if is_dual else function.function_space())
            space = space.collapse() if space.parent else space
            self.counterparts[id(function)] = fd.Function(space.dual() if is_dual else space, name=function.name())
        return self.counterparts[id(function)]

    def __call__(self, value: Any, carry: Carry | None = None) -> Any:  # type: ignore[override]
        return self.function(value) if isinstance(value, fd.Cofunction) else super().__call__(value, carry)

    @stop_annotating()
    def tape(
        self,
        functional: ReducedFunctional,
        bounds: list[Any],
        constraints: list[Constraint],
        replay: Replay | None = None,
    ) -> RestatedTape:
        """`bounds` has a pair for each control. A tape under a checkpoint schedule needs a `replay`."""
        blocks = varying_blocks(functional)
        self.boundary_values, wanted = condition_values(functional.tape.get_blocks()), set(map(id, blocks))
        self.reached = descendants(functional.tape, [each.block_variable for each in functional.controls])
        solves = [each.get_outputs()[0] for each in blocks if isinstance(each, stock.GenericSolveBlock)]
        self.states = descendants(functional.tape, solves) - {id(each.block_variable) for each in functional.controls}
        # Forms whose coefficients are in the same order share their kernels.
        forms = [*filter(is_made_of_forms, blocks)]
        read = {id(each.output): each.output for block in forms for each in block.get_dependencies()}
        written = {id(each.output): each.output for block in forms for each in block.get_outputs()}
        for each in sorted((each for each in (read | written).values() if isinstance(each, fd.Function)), key=_age):
            self.function(each)
        controls = [self._control(each) for each in functional.controls]

        def restate(block: Block) -> None:
            try:
                if id(block) in wanted and type(block) is not stock.DirichletBCBlock:  # that goes with its solve
                    (self._add if is_made_of_forms(block) else self._add_between_transfers)(block)
                    self._observe(block, functional)
            except Exception as error:  # a library may put anything into its forms
                reason = " ".join(str(error).split())[:200]
                raise ProblemError(
                    f"{describe(functional.tape, block)} cannot be restated ({type(error).__name__}: {reason})."
                ) from error

        if replay:
            replay(restate)
        for block in () if replay else blocks:
            restate(block)
        found = RestatedTape(
            self.variables[functional.functional.block_variable].output,
            functional.controls.delist(controls),
            derivative_components=functional.derivative_components,
            scale=functional.scale,
            tape=self.restated,
        )
        self.controls = [(given.control, own.control) for given, own in zip(functional.controls, controls, strict=True)]
        for given, own in self.controls:
            self.of_data.functions[given, None] = own
            self.of_data.unknowns.add(given)
        found.bounds = functional.controls.delist([self._bounds(*pair) for pair in bounds])
        found.constraints, found.observed = self.of_data(constraints), self.observed
        return found

    def _bounds(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Equal bounds are how a tape confines a control to a part of the mesh. They are not averaged with the others."""
        are_fields = all(isinstance(each, fd.Function) and mesh_of(each) is self.source for each in (lower, upper))
        if are_fields and lower.function_space() == upper.function_space():
            free = Field(lower).read() < Field(upper).read()
            if count(self.source.comm, free) and count(self.source.comm, ~free):
                carry = partial(self.of_data.function, role=(id(lower), id(upper)), is_monotone=True, rows=free)
                return carry(lower), carry(upper)
        limits = self.of_data(Control(0.0, lower=lower, upper=upper))
        return limits.lower, limits.upper

    def terms(self, terms: list[Any]) -> list[Any]:
        """Of the controls of the tape that has been restated."""
        return [on_other_controls(each, self.controls) for each in self.of_data(terms)]

    def _control(self, control: pyadjoint.Control) -> pyadjoint.Control:
        riesz_map = control.riesz_map
        if isinstance(riesz_map, fd.RieszMap):
            form, bcs = riesz_form(riesz_map)
            if not isinstance(form, str):
                form = self._once(
                    id(riesz_map), lambda: fd.RieszMap(self.of_data(form), bcs=self.of_data(as_list(bcs)))
                )
            riesz_map = form
        own = self._read(control.block_variable)
        own.output.block_variable = own
        return pyadjoint.Control(own.output, riesz_map=riesz_map)

    def _made(self, variable: BlockVariable) -> BlockVariable:
        """Its counterpart, without a value."""
        given = variable.output
        if isinstance(given, AdjFloat):
            found = AdjFloat(float(variable.saved_output)).block_variable
        elif isinstance(given, fd.Function | fd.Cofunction):
            found = BlockVariable(self.function(given))
        elif isinstance(given, fd.MeshGeometry | fd.Constant):
            found = BlockVariable(given if isinstance(given, fd.Constant) else self.mesh(given))
        else:  # of a Cofunction that was assembled into another, Firedrake keeps only the values
            found = BlockVariable(self.function(self._once(variable, lambda: variable.saved_output)))
        self.variables[variable] = found
        return found

    def _read(self, variable: BlockVariable) -> BlockVariable:
        """Its counterpart. One that no block of ours has made is data."""
        if variable in self.variables:
            return self.variables[variable]
        if isinstance(variable.output, fd.DirichletBC):
            return self._condition(variable)
        like = (found := self._made(variable)).output
        if isinstance(like, fd.Constant):
            found.checkpoint = variable.saved_output
        elif isinstance(like, fd.Function | fd.Cofunction) and like is not mesh_of(like).coordinates:
            key = source_of(variable), like.function_space()
            found.checkpoint = ArrayCheckpoint(
                self._once(key, lambda: self._carried(variable.saved_output, like)), like
            )
        return found

    def _carried(self, data: Taped, like: Taped) -> Array:
        mesh, space = mesh_of(like), like.function_space()
        if is_number_space(data.function_space()) and not is_number_space(space):  # it was assigned to a field
            return Field(like.assign(float(data))).read()
        if mesh is mesh_of(data) or is_number_space(space):
            return Field(data).read()
        if mesh is not self.target:
            return self.order_of(mesh).ours(self.order_of(mesh_of(data)).listed(Field(data).read(), space.block_size))
        if isinstance(data, fd.Cofunction):
            return Field(self.of_data(data)).read()
        return Field(self.prolongations.fit(data, fd.Function(space))).read()

    def _form(self, form: Any) -> Any:
        return self._once(id(form), lambda: self(form))

    def _add(self, block: Block) -> None:
        inputs, (output,) = [self._read(each) for each in block.get_dependencies()], block.get_outputs()
        own = self._solve(block) if type(block) in solve_blocks() else copy(block)
        if is_interpolation(block):
            dual, operand = block.form.argument_slots()
            onto = self(dual) if isinstance(dual, fd.Cofunction) else self.function(output.output).function_space()
            own.form = fd.interpolate(self(operand), onto, allow_missing_dofs=block.form.options.allow_missing_dofs)
        elif type(block) is stock.AssembleBlock:
            own.form, sizes = self._once((id(block.form), "integral"), lambda: self._integral(block.form))
            inputs += sizes
        elif getattr(block, "expr", None) is not None:
            own.expr = self(block.expr)
        rewire(own, inputs, self._made(output))
        self.restated.add_block(own)

    def _add_between_transfers(self, block: Block) -> None:
        """It stays on its mesh, and sees the `Function`s that it was recorded with. Their values are on the tape."""
        inputs, (output,) = [self._on_own_mesh(each) for each in block.get_dependencies()], block.get_outputs()
        is_field = isinstance(output.output, fd.Function)
        result = variable_like(output) if is_field else self._made(output)
        rewire(own := copy(block), inputs, result)
        self.restated.add_block(own)
        if is_field and mesh_of(output.output) is self.source:
            self.restated.add_block(TransferBlock(result, self._made(output), self.prolongations))
        else:
            self.variables[output] = result

    def _on_own_mesh(self, variable: BlockVariable) -> BlockVariable:
        if id(variable) not in self.reached:
            return variable_like(variable)
        if not (isinstance(variable.output, fd.Function) and mesh_of(variable.output) is self.source):
            return self._read(variable)
        self.restated.add_block(
            TransferBlock(self._read(variable), found := variable_like(variable), self.prolongations)
        )
        return found

    def _observe(self, block: Block, functional: ReducedFunctional) -> None:
        if type(block) is not stock.AssembleBlock or not isinstance(block.get_outputs()[0].output, AdjFloat):
            return
        for each in block.get_dependencies():
            if isinstance((own := self.variables[each]).output, fd.Function) and id(each) in self.states:
                if isinstance(functional, RestatedTape):
                    values = function_with(functional.observed[each], each.output.function_space())
                else:
                    values = each.saved_output
                self.observed[own] = self.observed[own] if own in self.observed else self._carried(values, own.output)

    def _integral(self, form: Any) -> tuple[Any, list[BlockVariable]]:
        """A term of the objective that is weighted by the cells' size keeps the user's cells. An equation takes ours."""
        is_term = isinstance(form, ufl.Form) and not form.arguments()
        if not is_term or any(each.integral_type() != "cell" for each in form.integrals()):
            return self(form), []
        kinds = [kind for kind in CELL_SIZES if kind(self.source) in extract_type(form, kind)]
        sizes = [self._once(kind, lambda kind=kind: self._sizes(kind)) for kind in kinds]  # type: ignore[misc]
        fields = {kind(self.target): each.output for kind, each in zip(kinds, sizes, strict=True)}
        return ufl.replace(self(form), fields) if fields else self(form), sizes

    def _sizes(self, kind: type) -> BlockVariable:
        above, below = (fd.Function(fd.FunctionSpace(each, "DG", 0)) for each in (self.source, self.target))
        return BlockVariable(self.prolongations.fit(above.interpolate(kind(self.source)), below))

    def _solve(self, block: Block) -> Block:
        """The user's solver may be made for their mesh alone, and their callbacks are for it."""
        state, taped = self.function(block.func), {id(each.output): each for each in block.get_dependencies()}
        keywords = {
            key: self._once((id(each), state.function_space()), lambda each=each: self.of_data.option(each, state))  # type: ignore[misc]
            for key, each in keywords_of(block).items()
            if key in OF_THE_EQUATION
        }
        if parameters_of(block).get("snes_type") == "ksponly":
            keywords["solver_parameters"] = self._once("ksponly", lambda: {"snes_type": "ksponly"})
        return plain_solve_like(
            block,
            keywords,
            lhs=self._form(block.lhs),
            rhs=self._form(block.rhs) if block.linear else 0,
            func=state,
            function_space=state.function_space(),
            bcs=[self.variables[taped[id(each)]].output for each in block.bcs],
        )

    def _condition(self, variable: BlockVariable) -> BlockVariable:
        bc, value = variable.output, self.boundary_values.get(variable)
        if value is None or id(value) not in self.reached:
            key = id(bc), value and source_of(value)
            own = self._once(key, lambda: self.of_data(bc if value is None else bc.reconstruct(g=value.saved_output)))
            found = BlockVariable(own)
        else:
            space, source = self.space(bc.function_space()), self._read(value)
            found = BlockVariable(self._once(id(bc), lambda: fd.DirichletBC(space, source.output, bc.sub_domain)))
            found.checkpoint = source
            rewire(block := stock.DirichletBCBlock(space), [source], found)
            self.restated.add_block(block)
        self.variables[variable] = found
        return found


def _age(function: fd.Function) -> int:
    return int(function.count())
