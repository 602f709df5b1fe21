"""A term of the objective that is given as a function of state and control, differentiated by the stock tape."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import pyadjoint
from pyadjoint import AdjFloat, Control, ReducedFunctional

from pde_tr.backend.changes import version
from pde_tr.backend.interface import Field
from pde_tr.errors import NoHessian, ProblemError, raise_mistakes
from pde_tr.fem.context import private_tape
from pde_tr.fem.forms import Variable
from pde_tr.fem.recording import (
    agreed,
    agreed_value,
    ancestors,
    forget_dropped_tapes,
    fresh_block_variables,
    inputs_of,
    keep_quadrature,
    label_mistakes,
    on_loan,
    reaches,
)
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Expr, Taped
from pde_tr.terms.term import Term


class FunctionTerm(Term):
    """Taped anew at each point, so that the function may branch. It sees the user's own `Function`s, on loan."""

    is_derived = False

    def __init__(
        self,
        function: Callable[..., object],
        variables: Sequence[Variable],
        listed: bool,
        time: tuple[Expr, fd.Constant] | None = None,
    ) -> None:
        """`time` is the user's symbol for it, and our clock."""
        self.function, self.variables, self.listed, self.time = function, variables, listed, time
        self.comm = variables[0].value.comm
        self.others: list[Taped] | None = None
        self.versions: dict[str, list[Hashable]] = {}
        self.read: list[Variable] = []
        """By the last recording."""
        self.reached: list[Variable] = []
        self.gradients: dict[Variable, Array] | None = None
        self.actions: dict[Variable, Array] = {}

    def _is_stale(self, what: str, fields: Sequence[Field]) -> bool:
        now = [float(self.time[1]) if self.time else None, *(version(field.function) for field in fields)]
        before, self.versions[what] = self.versions.get(what), now
        return before != now

    @contextmanager
    def _at_time(self) -> Iterator[None]:
        """A tape keeps no value of a `Constant`, so the sweeps need it as the recording does."""
        if self.time is None:
            yield
            return
        symbol, clock = self.time
        saved = float(symbol)
        symbol.assign(float(clock))
        try:
            yield
        finally:
            symbol.assign(saved)

    def _record(self) -> None:
        if not self._is_stale("values", [variable.value for variable in self.variables]):
            return
        versions, self.versions = self.versions["values"], {}
        if self.others is None:
            self.others = []
            originals = [variable.original for variable in self.variables]
            tape = self._tape()
            needed = ancestors(tape, self.functional.functional.block_variable)
            raise_mistakes([f"objective: in a function, {mistake}" for _, mistake in label_mistakes(needed)])
            self.others = [each for each in inputs_of(tape) if not any(each is own for own in originals)]
        self._tape()
        self.versions, self.gradients = {"values": versions}, None

    def _tape(self) -> pyadjoint.Tape:
        state, *controls = originals = [variable.original for variable in self.variables]
        if self.others is None:
            forget_dropped_tapes(self.comm)
        with (
            self._at_time(),
            on_loan(originals) as lent,
            fresh_block_variables(self.others or []),
            private_tape(annotate=True) as tape,
        ):
            for field, variable in zip(lent, self.variables, strict=True):
                field.write(variable.value.read())
            handles = [Control(original) for original in originals]
            result = agreed(self.comm, lambda: self.function(state, controls if self.listed else controls[0]))
        if not isinstance(result, AdjFloat):
            raise ProblemError(
                f"objective: a function returned a {type(result).__name__}, which cannot be differentiated. Return "
                "what assemble(...) gives, combined by arithmetic or pyadjoint.exp and pyadjoint.log, not float(...)."
            )
        for block in tape.get_blocks():
            keep_quadrature(block)
        self.result = agreed_value(self.comm, result)
        used = [reaches(tape, handle.block_variable, result.block_variable) for handle in handles]
        self.read = [variable for variable, is_used in zip(self.variables, used, strict=True) if is_used]
        self.reached = list(dict.fromkeys([*self.reached, *self.read]))
        handles = [handle for handle, is_used in zip(handles, used, strict=True) if is_used]
        self.functional = ReducedFunctional(result, handles, tape=tape)
        return tape

    def _by_variable(self, duals: Sequence[fd.Cofunction]) -> dict[Variable, Array]:
        return {variable: Field(dual).read() for variable, dual in zip(self.read, duals, strict=True)}

    def value(self) -> float:
        self._record()
        return self.result

    def gradient(self, variable: Variable) -> Array | None:
        self._record()
        if self.gradients is None and self.read:
            with self._at_time():
                self.gradients = self._by_variable(agreed(self.comm, self.functional.derivative))
        return (self.gradients or {}).get(variable)

    def hessian(self, variable: Variable) -> Array | None:
        if self.gradient(variable) is None:
            return None
        if self._is_stale("changes", [each.change for each in self.variables]):
            changes = [each.change.function.copy(deepcopy=True) for each in self.read]
            try:
                with self._at_time():
                    self.actions = self._by_variable(self.functional.hessian(changes))
            except NotImplementedError as error:
                raise NoHessian("a term of the objective has no second derivative") from error
        return self.actions[variable]
