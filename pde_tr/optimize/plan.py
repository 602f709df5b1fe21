"""A method is a `Plan` of small parts. They talk through the `State`, and none reads another's attributes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol

from pde_tr.optimize.model import E, Step
from pde_tr.optimize.state import Columns, State, Trial, Verdict
from pde_tr.optimize.status import Ending

Try = Callable[[State[E], Step], Trial[E]]
"""Evaluates the objective at the end of a step."""
Attempt = Callable[[State[E], Try[E]], Verdict[E] | None]


class Record(Protocol):
    """A dataclass of plain values, which a save holds under its `key`. Key and fields belong to the stored format."""

    key: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]


def numbered(fields: Mapping[str, object], prefix: str) -> list[Any]:
    return [value for key, value in fields.items() if key.startswith(f"{prefix}_")]


class Part(Protocol[E]):
    memory: Record | None = None
    """What the part must still know when its run resumes."""

    @property
    def members(self) -> Sequence["Part[E]"]:
        """The parts that it holds."""
        return ()

    def fields(self, state: State[E]) -> Mapping[str, object]:
        """The `Function`s that a save holds beside `memory`."""
        return {}

    def resume(self, state: State[E], fields: Mapping[str, object]) -> State[E]:
        """`memory` has been put back."""
        return state

    def columns(self, state: State[E]) -> Columns:
        """What it adds to the state's row of the history."""
        return {}

    def remarks(self, state: State[E]) -> list[str]:
        """What it adds to the result's message."""
        return []

    def error_estimate(self, state: State[E]) -> float | None:
        return None


class Source(Part[E], Protocol[E]):
    """Where a step comes from."""

    name: str | None = None
    """Of its model, in the history."""

    def attempt(self, state: State[E], try_step: Try[E]) -> Verdict[E] | None:
        """Propose a step, try it and judge it. `None` leaves the iteration to the next source."""


class Guard(Part[E], Protocol[E]):
    """Stands round the sources, and may change how their steps are tried or overrule their verdicts."""

    def attempt(self, sources: Attempt[E], state: State[E], try_step: Try[E]) -> Verdict[E] | None: ...


class Reviser(Part[E], Protocol[E]):
    """May replace the problem between steps."""

    def assess(self, state: State[E]) -> State[E]:
        """Look at a state before it is recorded. This is repeated until nothing changes."""
        return state

    def revise(self, state: State[E]) -> State[E] | Ending | None:
        """The state on another level or with other penalties; or why the run cannot go on."""
        return None

    def conclude(self, state: State[E]) -> State[E]:
        """The state on the full model, wherever the run has stopped."""
        return state

    def objection(self, state: State[E]) -> Ending | None:
        """Why the last state, however small its criticality, is not the answer."""
        return None


class Goal(Part[E], Protocol[E]):
    """The one part that can let a run end as converged."""

    def assess(self, state: State[E]) -> State[E]:
        return state

    def reconsider(self, state: State[E], trial: Trial[E]) -> State[E] | None:
        """The state to go on from instead, if this step may be nothing but round-off."""
        return None

    def is_met(self, state: State[E]) -> bool: ...


class Inexactness(Protocol[E]):
    """How exactly to solve. By default, always in full."""

    def looseness(self, state: State[E], step: Step) -> float:
        """The relative error allowed at the end of this step, or 0 for the full accuracy."""
        return 0.0

    def is_too_loose(self, state: State[E]) -> bool:
        return bool(state.here.looseness)


class Exactly(Inexactness[E]):
    pass


@dataclass(frozen=True)
class Plan(Generic[E]):
    begin: Callable[[], State[E]]
    sources: Sequence[Source[E]]
    """The first that is willing takes the step."""
    goal: Goal[E]
    revisers: Sequence[Reviser[E]] = ()
    guards: Sequence[Guard[E]] = ()
    """From the innermost outwards."""
    accuracy: Inexactness[E] = field(default_factory=Exactly)
    successor: "tuple[Callable[[State[Any]], State[Any]], Plan[Any]] | None" = None
    """Another plan that goes on from where this one ends, and how it takes over the state."""

    @property
    def parts(self) -> list[Part[E]]:
        everyone: list[Part[E]] = [*self.sources, *self.guards, *self.revisers, self.goal]
        return list({id(part): part for each in everyone for part in (each, *each.members)}.values())
