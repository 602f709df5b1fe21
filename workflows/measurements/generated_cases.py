"""Seeded small problems, each in units and from a start that must not matter."""

from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

T = TypeVar("T")
CONTROLS = ("source", "cells", "reaction", "flux", "wall", "numbers", "pair")
METHODS = ("auto", "auto", "auto", "newton", "hierarchical", "projected", "rom", "limited-memory", "hand-over")


@dataclass(frozen=True)
class Units:
    """The user's quantity is `offset + scale * ours`, in which the offset counts in multiples of the scale."""

    objective: float = 1.0
    state: float = 1.0
    control: float = 1.0
    second_control: float = 1.0
    length: float = 1.0
    equation: float = 1.0
    objective_offset: float = 0.0
    state_offset: float = 0.0
    control_offset: float = 0.0
    start: float = 0.0


@dataclass(frozen=True)
class Case:
    """-u'' + drift u' + u + u³ = load + what the control adds, tracking a polynomial. In time, with u_t as well."""

    dimension: int = 1
    degree: int = 1
    is_large: bool = False
    is_nonlinear: bool = False
    walls: str = "all"
    """Where the state is given: "all", "left" or "none"."""
    control: str = "source"
    bounds: str = "none"
    constraint: str = "none"
    scheme: str | None = None
    varies_in_time: bool = False
    tape: str | None = None
    method: str = "auto"
    drift: float = 0.0
    alpha: float = 1e-3
    target: tuple[float, float, float] = (1.0, 0.0, 0.0)
    units: Units = Units()

    def __str__(self) -> str:
        def changed(record: "Case | Units") -> list[str]:
            pairs = [
                (each.name, getattr(record, each.name))
                for each in fields(record)
                if getattr(record, each.name) != each.default
            ]
            return [
                f"{name}={value:.0e}" if isinstance(value, float) else f"{name}={value}"
                for name, value in pairs
                if name not in ("units", "target")
            ]

        return " ".join(changed(self) + [f"[{each}]" for each in changed(self.units)])


def case_of(seed: int) -> Case:
    random = np.random.default_rng(seed)

    def pick(*choices: T) -> T:
        return choices[random.integers(len(choices))]

    dimension, degree = pick((1, 1), (1, 1), (1, 2), (2, 1))
    control, scheme, tape = (
        pick(*CONTROLS),
        pick(None, None, None, "implicit-euler", "sdirk2"),
        pick(None, None, None, None, "solve", "solver"),
    )
    tape = None if control == "flux" else tape
    scheme = "implicit-euler" if tape and scheme else scheme
    is_large = dimension == degree == 1 and not scheme and pick(True, False)
    constraint = "none" if tape else pick("none", "none", "none", "state", "state", "mean state", "mean control")
    if is_large and control in (
        "source",
        "cells",
        "reaction",
        "pair",
    ):  # too much for a dense optimiser with constraints
        constraint = "none"
    method = pick(*METHODS)
    if (method == "rom" and tape) or (method == "hand-over" and (tape or scheme or constraint != "none")):
        method = "auto"
    is_nonlinear = pick(True, False)
    return Case(
        dimension,
        degree,
        is_large,
        is_nonlinear,
        "left" if control in ("flux", "wall") else pick("all", "left", "none"),
        control,
        "both" if control == "reaction" else pick("none", "none", "upper", "both"),
        constraint,
        scheme,
        bool(scheme) and not tape and dimension == degree == 1 and pick(True, False),
        tape,
        method,
        pick(0.0, float(random.uniform(-3, 3))),
        float(10 ** random.uniform(-4, -1)),
        (float(random.uniform(0.5, 2)), float(random.uniform(-2, 2)), float(random.uniform(-4, 4))),
        _units(random, is_nonlinear or control == "reaction"),
    )


def _units(random: np.random.Generator, is_nonlinear: bool) -> Units:
    """A quarter of the cases are plain. In the others each change is made with even odds."""
    if random.random() < 0.25:
        return Units()
    scales = np.where(random.random(6) < 0.5, 10.0 ** random.integers(-9, 10, 6), 1.0)
    largest = (9, 6, 3, 3 if is_nonlinear else 6)
    offsets = np.where(
        random.random(4) < 0.4, random.choice([-1, 1], 4) * 10.0 ** random.integers(1, np.add(largest, 1)), 0.0
    )
    return Units(*scales.tolist(), *offsets.tolist())
