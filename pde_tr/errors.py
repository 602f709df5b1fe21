"""The errors that users see, and helpers that word them."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any, TypeVar

T = TypeVar("T")


class ProblemError(ValueError):
    """A mistake in the input. The message names the cause and the cure."""


class SolveError(RuntimeError):
    """The state equation cannot be solved, or the objective is not finite. At a trial point this rejects the step."""


class NoHessian(SolveError):
    """Hessian actions are missing or cannot be trusted. The message says why."""


def raise_mistakes(mistakes: Sequence[str], subject: str = "this problem") -> None:
    """Raise all the mistakes at once, if there are any."""
    if len(mistakes) == 1:
        raise ProblemError(mistakes[0])
    if mistakes:
        raise ProblemError("\n  ".join([f"{subject} has {len(mistakes)} mistakes.", *mistakes]))


def raising_together(comm: Any, action: Callable[[], T], *kinds: type[Exception]) -> T:
    """If the action fails on one rank, all raise. No variable keeps the error, or a cycle would keep its frames."""
    try:
        found = action()
    except kinds as error:
        raise next(filter(None, comm.allgather(error))) from None
    if failures := list(filter(None, comm.allgather(None))):
        raise failures.pop(0)
    return found


def first_line(error: BaseException) -> str:
    """Of a foreign error, to be quoted in a message of ours."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that leads from an unknown name to a known one."""
    choices = sorted(known)
    if close := get_close_matches(name.lower(), choices, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(choices)}." if choices else "There are none to choose from."
