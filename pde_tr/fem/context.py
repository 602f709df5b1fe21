"""What the levels of one run share."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any
from weakref import WeakValueDictionary

from pyadjoint import Tape, continue_annotation, get_working_tape, set_working_tape, stop_annotating

from pde_tr.fem.coarsening.coarsener import Coarsener
from pde_tr.fem.gram import form_matrix, norm_form
from pde_tr.fem.matrices import Matrix
from pde_tr.fem.transfer import Prolongations
from pde_tr.precision import ROUND_OFF
from pde_tr.problem.types import FunctionSpace, Mesh, Patterns
from pde_tr.safeguards import EXACT_SOLVE, STATE_ERROR
from pde_tr.versions import check_build

# Taping needs the types that this module registers. Importing it also installs a new working tape.
if (_users_tape := get_working_tape()) is None:
    import_module("firedrake.adjoint")
else:
    with set_working_tape(_users_tape):
        import_module("firedrake.adjoint")


@dataclass(frozen=True)
class Context:
    """Fixed settings, caches, and the tally of work. Nothing here changes which problem a model solves."""

    accuracy: float = EXACT_SOLVE
    """The relative error to which states and adjoints are solved in full."""
    sweep_accuracy: float = 0.0
    """A looser one for adjoints in time. States need theirs for the objective's value, too."""
    is_linearised: bool = False
    """Whether a time integration takes one linear solve for each stage, about a guess that is nearly right."""
    listeners: list[Callable[[str], None]] = field(default_factory=list)
    coarsener: Coarsener = field(default_factory=lambda: Coarsener(Prolongations()))
    patterns: Patterns = field(default_factory=dict)
    masses: WeakValueDictionary[FunctionSpace, Matrix] = field(default_factory=WeakValueDictionary)
    kept: dict[Hashable, Any] = field(default_factory=dict)
    """What one level has worked out for the others."""
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    revised_levels: set[int] = field(default_factory=set)
    """Those whose time steps or priors are not what they were under the first `rules` of a save."""

    def __post_init__(self) -> None:
        check_build()

    @property
    def prolongations(self) -> Prolongations:
        return self.coarsener.prolongations

    def count(self, what: str, level: int, times: int = 1) -> None:
        self.counts[what] += times
        self.counts[f"{what}_level_{level}"] += times

    def mass_matrix(self, space: FunctionSpace) -> Matrix:
        """State and control often share a space."""
        matrix = self.masses[space] = self.masses.get(space) or form_matrix(norm_form("L2", space, None), self.patterns)
        return matrix

    def for_errors(self) -> "Context":
        """For models that only carry an error along a known solution. All else is shared."""
        return replace(self, accuracy=max(self.accuracy, STATE_ERROR), is_linearised=True)

    def for_tolerance(self, rtol: float) -> "Context":
        """The errors of the solves must stay well below what the criticality is to resolve."""
        accuracy = min(max(1e-5 * rtol, ROUND_OFF), STATE_ERROR)
        return replace(self, accuracy=accuracy, sweep_accuracy=min(1e-4 * rtol, 1e-7))

    def forget(self, mesh: Mesh) -> None:
        """Let go of what was kept for richer models: those of a higher degree, and those on this mesh."""
        raised, self.prolongations.raised = self.prolongations.raised, {}
        self.prolongations.matrices = {
            key: each for key, each in self.prolongations.matrices.items() if key[0] is not mesh
        }
        for key in list(self.patterns):
            if key[0][0].mesh() is mesh or (key[0].mesh(), key[0].ufl_element()) in raised:
                del self.patterns[key]

    def note(self, message: str) -> None:
        """Tell the user, once, of a change of plan."""
        if message not in self.notes:
            self.notes.append(message)
            self.announce(message)

    def announce(self, message: str) -> None:
        """Say, once, what takes the time. The result keeps no record of it."""
        if message not in self.kept:
            self.kept[message] = True
            for listener in self.listeners:
                listener(message)


@contextmanager
def private_tape(annotate: bool) -> Iterator[Tape]:
    """A tape of our own. The user's working tape and annotation switch are put back afterwards."""
    with stop_annotating(), set_working_tape(Tape()) as tape:
        if annotate:
            continue_annotation()
        yield tape
