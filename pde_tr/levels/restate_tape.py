"""A user's tape on a coarser mesh. Its blocks are UFL, so those that the controls reach are recorded anew there."""

from copy import copy
from functools import singledispatchmethod
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from firedrake.mesh import VertexOnlyMeshTopology
from pyadjoint import AdjFloat, Block, ReducedFunctional, get_working_tape, stop_annotating
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import parent_mesh_of, riesz_form
from pde_tr.backend.internals.tapes import is_checkpointed, rewire, solve_blocks
from pde_tr.fem.context import private_tape
from pde_tr.fem.cross_mesh import nearest_points
from pde_tr.fem.recording import ancestors, descendants
from pde_tr.fem.transfer import Prolongations
from pde_tr.levels.restate import OF_THE_EQUATION, Carry, Restatement
from pde_tr.models.tapes.blocks import describe, keywords_of, parameters_of
from pde_tr.models.tapes.statement import RestatedTape
from pde_tr.models.tapes.terms import on_other_controls
from pde_tr.problem.statement import Constraint, Control, as_list
from pde_tr.problem.types import Mesh, Taped

RESTATED = (
    AdjFloatExprBlock,
    stock.AssembleBlock,
    CofunctionAssignBlock,
    stock.DirichletBCBlock,
    stock.FunctionAssignBlock,
    stock.FunctionMergeBlock,
    stock.SubfunctionBlock,
)
OF_ONE_MESH = {"mg", "fas", "python"}  # solvers that may rely on the user's hierarchy, or on their objects


def _varying_blocks(functional: ReducedFunctional) -> list[Block]:
    """Those between the controls and the objective. What the others give is data."""
    controls = [each.block_variable for each in functional.controls]
    reached = descendants(functional.tape, controls)
    return [
        block
        for block in ancestors(functional.tape, functional.functional.block_variable)
        if any(id(each) in reached for each in block.get_dependencies())
        and not any(each in controls for each in block.get_outputs())
    ]


def obstacle_in_tape(functional: object, constraints: list[Any], mesh: Mesh) -> str | None:
    if not isinstance(functional, ReducedFunctional):
        return f"it is a {type(functional).__name__}"
    if is_checkpointed(functional.tape):
        return "its tape does not keep all its values"
    if not all(
        isinstance(each, Constraint) and isinstance(each.expression, ufl.Form | ufl.core.expr.Expr)
        for each in constraints
    ):
        return "a constraint is no form or expression"
    for block in _varying_blocks(functional):
        if type(block) not in (*RESTATED, *solve_blocks()):
            return f"{describe(functional.tape, block)} is not made of forms"
        if isinstance(block, stock.GenericSolveBlock) and block.function_space[0].mesh() is not mesh:
            return f"{describe(functional.tape, block)} is on another mesh than the control"
    return None


class TapeRestatement(Restatement):
    """Each of the script's `Function`s has one counterpart, which takes the same values in turn."""

    def __init__(self, source: Mesh, target: Mesh, prolongations: Prolongations) -> None:
        super().__init__(source, target, prolongations)
        self.of_data = Restatement(source, target, prolongations)
        self.counterparts: dict[int, Taped] = {}
        self.shown: dict[int, BlockVariable] = {}
        """By the id of each of the script's objects: its counterpart, and the variable whose value that holds."""
        self.variables: dict[BlockVariable, BlockVariable] = {}
        self.known: dict[tuple[int, ...], Any] = {}
        """Forms and conditions that the steps of a loop share."""

    def mesh(self, mesh: Mesh) -> Mesh:
        if (
            mesh not in self.meshes
            and isinstance(mesh.topology, VertexOnlyMeshTopology)
            and parent_mesh_of(mesh) is self.source
        ):
            own = Field(mesh.coordinates).read().reshape(-1, mesh.geometric_dimension)
            points = np.concatenate(mesh.comm.allgather(own))
            with stop_annotating():
                inside = points if self.target.extruded else nearest_points(self.target, points)
                self.meshes[mesh] = fd.VertexOnlyMesh(self.target, inside)
        return super().mesh(mesh)

    def function(self, function: Taped, role: Any = None, **how: Any) -> Taped:
        if function is self.source.coordinates:
            return self.target.coordinates
        if id(function) not in self.counterparts:
            is_dual = isinstance(function, fd.Cofunction)
            space = self.space(function.function_space().dual() if is_dual else function.function_space())
            space = space.collapse() if space.parent else space
            self.counterparts[id(function)] = fd.Function(space.dual() if is_dual else space, name=function.name())
        return self.counterparts[id(function)]

    def __call__(self, value: Any, carry: Carry | None = None) -> Any:  # type: ignore[override]
        return self.function(value) if isinstance(value, fd.Cofunction) else super().__call__(value, carry)

    def tape(self, functional: ReducedFunctional, bounds: list[Any], constraints: list[Constraint]) -> RestatedTape:
        """`bounds` has a pair for each control."""
        with private_tape(annotate=True):
            controls = [self._control(each) for each in functional.controls]
            for block in _varying_blocks(functional):
                inputs = [self._read(each) for each in block.get_dependencies()]
                if (made := self._record(block, inputs)) is not None:
                    (output,) = block.get_outputs()
                    self.variables[output], self.shown[id(output.output)] = made.block_variable, output
            found = RestatedTape(
                self._read(functional.functional.block_variable),
                functional.controls.delist(controls),
                derivative_components=functional.derivative_components,
                scale=functional.scale,
            )
        self.controls = [(given.control, own.control) for given, own in zip(functional.controls, controls, strict=True)]
        for given, own in self.controls:
            self.of_data.functions[given, None] = own
            self.of_data.unknowns.add(given)
        limits = self.of_data([Control(0.0, lower=lower, upper=upper) for lower, upper in bounds])
        found.bounds = functional.controls.delist([(each.lower, each.upper) for each in limits])
        found.constraints = self.of_data(constraints)
        return found

    def terms(self, terms: list[Any]) -> list[Any]:
        """Of the controls of the tape that has been restated."""
        return [on_other_controls(each, self.controls) for each in self.of_data(terms)]

    def _control(self, control: pyadjoint.Control) -> pyadjoint.Control:
        riesz_map = control.riesz_map
        if isinstance(riesz_map, fd.RieszMap):
            form, bcs = riesz_form(riesz_map)
            riesz_map = (
                form if isinstance(form, str) else fd.RieszMap(self.of_data(form), bcs=self.of_data(as_list(bcs)))
            )
        return pyadjoint.Control(self._read(control.block_variable), riesz_map=riesz_map)

    def _read(self, variable: BlockVariable) -> Taped:
        """The counterpart of its object, with its value."""
        given = variable.output
        if isinstance(given, AdjFloat):
            if variable not in self.variables:
                self.variables[variable] = AdjFloat(float(variable.saved_output)).block_variable
            return self.variables[variable].output
        if not isinstance(given, fd.Function | fd.Cofunction) or given is self.source.coordinates:
            return given
        found = self.function(given)
        if self.shown.get(id(given)) is not variable:
            self.shown[id(given)] = variable
            with stop_annotating():
                if variable in self.variables:
                    Field(found).write(Field(self.variables[variable].saved_output).read())
                    found.block_variable = self.variables[variable]
                else:
                    Field(found).write(self._carried(variable.saved_output, found))
                    self.variables[variable] = found.create_block_variable()
                    found.block_variable.save_output()
        return found

    def _carried(self, data: Taped, like: Taped) -> Any:
        mesh = like.function_space()[0].mesh()
        if mesh is data.function_space()[0].mesh():
            return Field(data).read()
        if mesh is self.target:
            return Field(
                self.of_data(data) if isinstance(data, fd.Cofunction) else self.prolongations.fit(data, like)
            ).read()
        element = like.function_space().ufl_element()
        listed = Field(fd.Function(fd.FunctionSpace(mesh.input_ordering, element)))
        listed.write(np.concatenate(mesh.comm.allgather(Field(data).read()))[: listed.size])
        return Field(fd.assemble(fd.interpolate(listed.function, fd.FunctionSpace(mesh, element)))).read()

    def _form(self, form: Any) -> Any:
        if (key := (id(form),)) not in self.known:
            self.known[key] = self(form)
        return self.known[key]

    @singledispatchmethod
    def _record(self, block: Block, inputs: list[Taped]) -> Taped | None:
        """Returns what it has written. A boundary condition is recorded with its solve."""
        return self._solve(block) if type(block) in solve_blocks() else None

    @_record.register
    def _(self, block: AdjFloatExprBlock, inputs: list[Taped]) -> Taped:
        found = AdjFloat(block.recompute_component([float(each) for each in inputs], None, 0, None))
        rewire(own := copy(block), [each.block_variable for each in inputs], found.block_variable)
        get_working_tape().add_block(own)
        return found

    @_record.register
    def _(self, block: stock.FunctionAssignBlock | CofunctionAssignBlock, inputs: list[Taped]) -> Taped:
        expression = getattr(block, "expr", None)
        return self._output(block).assign(inputs[0] if expression is None else self(expression))

    @_record.register
    def _(self, block: stock.SubfunctionBlock, inputs: list[Taped]) -> Taped:
        return self._output(block).assign(inputs[0].subfunctions[block.sub_idx])

    @_record.register
    def _(self, block: stock.FunctionMergeBlock, inputs: list[Taped]) -> Taped:
        inputs[1].subfunctions[block.sub_idx].assign(inputs[0])
        return inputs[1]

    @_record.register
    def _(self, block: stock.AssembleBlock, inputs: list[Taped]) -> Taped:
        form = block.form
        if isinstance(form, ufl.Interpolate):
            dual, operand = form.argument_slots()
            onto = self(dual) if isinstance(dual, fd.Cofunction) else self._output(block).function_space()
            return fd.assemble(fd.interpolate(self(operand), onto), tensor=self._output(block))
        return fd.assemble(self._form(form), tensor=self._output(block) if form.arguments() else None)

    def _solve(self, block: Block) -> Taped:
        state, parameters = self.function(block.func), parameters_of(block)
        if OF_ONE_MESH & set(map(str, parameters.values())):
            parameters = {key: each for key, each in parameters.items() if (key, each) == ("snes_type", "ksponly")}
        given = keywords_of(block).items()
        options = {key: self.of_data.option(each, state) for key, each in given if key in OF_THE_EQUATION}
        taped = {id(each.output): each for each in block.get_dependencies()}
        bcs = [self._condition(taped[id(each)]) for each in block.bcs]
        equation = self._form(block.lhs) == (self._form(block.rhs) if block.linear else 0)
        fd.solve(equation, state, bcs, solver_parameters=parameters or None, **options)
        return state

    def _condition(self, variable: BlockVariable) -> fd.DirichletBC:
        bc, value = variable.output, variable.checkpoint
        if value in self.variables:
            return fd.DirichletBC(self.space(bc.function_space()), self._read(value), bc.sub_domain)
        if (key := (id(bc), id(value))) not in self.known:
            with stop_annotating():
                self.known[key] = self.of_data(variable.saved_output)
        return self.known[key]

    def _output(self, block: Block) -> Taped:
        return self.function(block.get_outputs()[0].output)
