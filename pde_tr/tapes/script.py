"""The user's function of the mesh, which can be run again with other values in its controls."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
from pyadjoint import AdjFloat, ReducedFunctional, annotate_tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.interception import Event, Observer, observed
from pde_tr.backend.internals.objects import writable_coordinates
from pde_tr.fem.context import private_tape
from pde_tr.fem.recording import forget_tapes_on, on_loan, variables_of
from pde_tr.problem.types import Mesh, Taped


class Script(Observer):
    """The function makes its controls itself. So the first run notes when, and the next knows them by that."""

    def __init__(self, function: Callable[[Mesh], Any], mesh: Mesh, annotate: bool) -> None:
        self.function, self.mesh, self.annotate = function, mesh, annotate
        self.coordinates = Field(mesh.coordinates).read()
        self.made: dict[int, Event] = {}
        self.outputs: WeakKeyDictionary[BlockVariable, Event] = WeakKeyDictionary()
        forget_tapes_on(mesh)
        with private_tape(annotate) as self.tape, observed(self):
            self.stated = function(mesh)

    def function_made(self, made: fd.Function, event: Event) -> None:
        self.made[id(made)] = event

    number_made = function_made

    def written(self, variable: BlockVariable, event: Event) -> None:
        self.outputs[variable] = event

    def can_vary(self, functional: ReducedFunctional) -> bool:
        """A number cannot be changed, nor a tape, if it was made before the function was called."""
        controls = [each.control for each in functional.controls]
        is_own = all(isinstance(each, fd.Function) or id(each) in self.made for each in controls)
        return is_own and id(functional.functional) in self.made

    @contextmanager
    def run_again(self, functional: ReducedFunctional) -> Iterator[Any]:
        """What the function returns with the values that the tape's controls now have. All is put back afterwards."""
        firsts: dict[int, BlockVariable] = {}
        for block in functional.tape.get_blocks():
            for each in variables_of(block):
                firsts.setdefault(id(each.output), each)
        mesh = writable_coordinates(self.mesh)
        older = [each for key, each in firsts.items() if isinstance(each.output, fd.Function) and key not in self.made]
        older = [each for each in older if each.output is not mesh]
        values = [Field(each.saved_output).read() for each in older]
        substitution = _Substitution(self, [(each.block_variable, each.tape_value()) for each in functional.controls])
        with on_loan([mesh, *(each.output for each in older)]) as fields:
            for field, value in zip(fields, [self.coordinates, *values], strict=True):
                field.write(value)
            with private_tape(self.annotate), observed(substitution):
                stated = self.function(self.mesh)
            yield stated


class _Substitution(Observer):
    """A control gets its value as soon as the tape knows of it. What the script does with it before is fixed data."""

    def __init__(self, script: Script, controls: Sequence[tuple[BlockVariable, Taped]]) -> None:
        self.numbers: dict[Event, float] = {}
        self.when_written: dict[Event, Taped] = {}
        self.when_made: dict[Event, Taped] = {}
        self.unread: list[tuple[fd.Function, Taped]] = []
        for variable, value in controls:
            if isinstance(variable.output, AdjFloat):
                self.numbers[script.made[id(variable.output)]] = float(value)
            elif variable in script.outputs:
                self.when_written[script.outputs[variable]] = Field(value).read()
            elif id(variable.output) in script.made:
                self.when_made[script.made[id(variable.output)]] = Field(value).read()
            else:
                self.unread.append((variable.output, Field(value).read()))

    def number_wanted(self, value: float, event: Event) -> float:
        return self.numbers.get(event, value)

    def function_made(self, made: fd.Function, event: Event) -> None:
        if event in self.when_made:
            self.unread.append((made, self.when_made[event]))
            if annotate_tape():
                Field(made).write(self.when_made[event])

    def written(self, variable: BlockVariable, event: Event) -> None:
        if event in self.when_written:
            Field(variable.output).write(self.when_written[event])

    def about_to_read(self, variable: BlockVariable | None) -> None:
        for function, value in self.unread:  # the script may have written its start there meanwhile
            Field(function).write(value)
        self.unread = [each for each in self.unread if variable is None or each[0] is not variable.output]
