"""What the tests of users' tapes share. A script takes its control's start, and returns its value and its control."""

from functools import cache

import pyadjoint
from firedrake import *
from pyadjoint import ReducedFunctional


@cache
def rods():
    return MeshHierarchy(UnitIntervalMesh(16), 2)


def number(mesh, value=0.0):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def least_of(script):
    """Of a script whose value is a parabola in its one number: run three times, and never replayed."""
    with pyadjoint.stop_annotating():
        low, middle, high = (float(script(each)[0]) for each in (-1.0, 0.0, 1.0))
    return middle - (high - low) ** 2 / (8 * (high - 2 * middle + low))


def functional_of(script, start=0.5):
    value, control = script(start)
    return ReducedFunctional(value, control)
