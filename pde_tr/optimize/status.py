"""How a run can end."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    converged = "converged"
    surrogate_converged = "surrogate_converged"
    stalled = "stalled"
    max_iterations = "max_iterations"
    infeasible = "infeasible"
    interrupted = "interrupted"
    refinement_limit = "refinement_limit"
    poor_mesh = "poor_mesh"

    @property
    def is_success(self) -> bool:
        return self in (Status.converged, Status.surrogate_converged)

    @property
    def advice(self) -> str:
        return _ADVICE[self]


@dataclass(frozen=True)
class Ending:
    status: Status
    reason: str = ""
    """Stands in the message in place of the status's usual advice."""


_ADVICE = {
    Status.converged: "",
    Status.surrogate_converged: (
        "The surrogate's optimum is in general not the fine model's; go on from it with hand_over=True or start=."
    ),
    Status.stalled: (
        "No step makes progress. Run `pde-tr check` or a Taylor test: the objective may have a kink, a solver's "
        "tolerance may be too loose, or the state equation may have no solution nearby. Otherwise raise rtol."
    ),
    Status.max_iterations: "Raise max_iterations, or go on from this result with start=.",
    Status.infeasible: "The constraints cannot be met. Relax them, or widen the control's bounds.",
    Status.interrupted: "The same call resumes a run that has an output folder. Otherwise go on with start=.",
    Status.refinement_limit: "Raise max_dofs or max_steps, or ask for a larger error.",
    Status.poor_mesh: (
        "The mesh has become too poor to go on, and a new one would not help. If the shape is sensible, start from a "
        "finer mesh of it. If it collapses or folds, or two of its surfaces meet, fix more of them, bound its "
        "volume, or add its perimeter to the objective."
    ),
}
