"""From a method's name and a flat set of options, as the command line and a study give them, to their classes."""

from numbers import Integral
from typing import Any

from pde_tr.errors import ProblemError, raise_mistakes, suggest
from pde_tr.problem.options import ROM, Adaptive, Auto, Hierarchical, Newton, Options, Projected, SpaceMapping, Stopping

METHODS: dict[str, type[Options]] = {
    options.name: options for options in (Auto, Newton, Hierarchical, Projected, Adaptive, ROM, SpaceMapping)
}
OTHERS = ("bounds", "verbose", "ensemble", "samples")


def method_options(method: object) -> Options:
    if isinstance(method, Options) and type(method) in METHODS.values():
        return method
    if isinstance(method, type) and issubclass(method, Options) and method in METHODS.values():
        return method()
    if not isinstance(method, str) or method not in METHODS:
        raise ProblemError(f"method={method!r} is unknown. {suggest(str(method), METHODS)}")
    return METHODS[method]()


def split_options(method: str, given: dict[str, Any]) -> tuple[Options, Stopping, dict[str, Any]]:
    """Share out a flat set of options between the method, the stopping rule and the rest of `minimize`."""
    kind = type(method_options(method))
    known = [*kind.model_fields, *Stopping.model_fields, *OTHERS]
    unknown = [key for key in given if key not in known]
    raise_mistakes(
        [f"the method {method} has no option {key!r}. {suggest(key, known)}" for key in unknown], "the command"
    )
    if not isinstance(given.get("verbose", True), bool):
        raise ProblemError(f"verbose={given['verbose']!r} is not allowed: it must be true or false.")
    if type(members := given.get("ensemble", 1)) is not int or members < 1:
        raise ProblemError(f"ensemble={members!r} is not allowed: it must be the number of members, at least 1.")
    check_samples(given.get("samples"))
    if (bounds := given.get("bounds")) is not None and not (_is_pair(bounds) or _is_pairs(bounds)):
        raise ProblemError(
            f"bounds={bounds!r} is not allowed: it must be two numbers, [lower, upper], with None for an open side; or "
            "a list of such pairs, one for each control."
        )
    own, stopping = ({key: given[key] for key in given if key in each.model_fields} for each in (kind, Stopping))
    return kind(**own), Stopping(**stopping), {key: given[key] for key in OTHERS if key in given}


def check_samples(samples: object) -> None:
    if samples is not None and (isinstance(samples, bool) or not isinstance(samples, Integral) or samples < 1):
        raise ProblemError(f"samples={samples!r} is not allowed: it must be a whole number of at least 1, such as 400.")


def _is_pair(value: object) -> bool:
    """A side may be a list, for the components of a control."""
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_numbers, value))


def _is_pairs(value: object) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(each is None or _is_pair(each) for each in value)


def _is_numbers(value: object) -> bool:
    return all(map(_is_numbers, value)) if isinstance(value, list | tuple) else isinstance(value, int | float | None)
