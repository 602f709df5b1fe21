"""Lets us watch a script make and tape its objects. Firedrake has no hooks for that, so they are patched in for a while."""

import inspect
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol
from unittest.mock import patch

import firedrake as fd
from firedrake.adjoint_utils import assembly, function, projection
from pyadjoint import AdjFloat, annotate_tape
from pyadjoint.block_variable import BlockVariable

LIBRARIES = frozenset({"firedrake", "pyadjoint", "ufl", "pyop2", "contextlib", "functools"})
Event = tuple[Hashable, int]
"""What happened at which instruction of the script, and how often before. Caches within Firedrake do not shift that."""


class Observer(Protocol):
    def function_made(self, made: fd.Function, event: Event) -> None: ...

    def number_wanted(self, value: float, event: Event) -> float:
        return value

    def number_made(self, made: AdjFloat, event: Event) -> None:
        return

    def written(self, variable: BlockVariable, event: Event) -> None:
        """A taped operation has just given it its value."""

    def about_to_read(self, variable: BlockVariable | None) -> None:
        """`None` stands for the inputs of an operation that is taped only after it has run."""
        return


@contextmanager
def observed(observer: Observer) -> Iterator[None]:
    counts: Counter[Hashable] = Counter()
    initialise = fd.Function.__init__
    as_output = BlockVariable.will_add_as_output
    as_dependency = BlockVariable.will_add_as_dependency

    def event(kind: str) -> Event:
        frame = inspect.currentframe()
        while frame and (frame.f_globals is globals() or _package_of(frame.f_globals) in LIBRARIES):
            frame = frame.f_back
        place = kind, frame and (frame.f_code.co_filename, frame.f_lineno, frame.f_lasti)
        counts[place] += 1
        return place, counts[place]

    def new_function(self: fd.Function, *arguments: Any, **keywords: Any) -> None:
        initialise(self, *arguments, **keywords)
        observer.function_made(self, event("function"))

    def new_number(kind: type[AdjFloat], value: Any = 0.0, **_: Any) -> AdjFloat:
        now = event("number")
        observer.number_made(made := float.__new__(kind, observer.number_wanted(value, now)), now)
        return made

    def write(variable: BlockVariable) -> None:
        observer.written(variable, event("output"))
        as_output(variable)

    def read(variable: BlockVariable) -> None:
        observer.about_to_read(variable)
        as_dependency(variable)

    def is_taped(keywords: dict[str, Any] | None = None) -> bool:
        if answer := annotate_tape(keywords):
            observer.about_to_read(None)
        return bool(answer)

    with ExitStack() as patches:
        for owner, name, replacement in [
            (fd.Function, "__init__", new_function),
            (AdjFloat, "__new__", staticmethod(new_number)),
            (BlockVariable, "will_add_as_output", write),
            (BlockVariable, "will_add_as_dependency", read),
            *((module, "annotate_tape", is_taped) for module in (assembly, function, projection)),
        ]:
            patches.enter_context(patch.object(owner, name, replacement))
        yield


def _package_of(names: dict[str, Any]) -> str:
    return str(names.get("__name__")).partition(".")[0]
