"""The problem on any mesh: from the user's function of the mesh, or else restated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from pyadjoint import annotate_tape

from pde_tr.errors import ProblemError
from pde_tr.levels.meshes import check_untangled
from pde_tr.objective.members import Members
from pde_tr.problem.arrays import as_given
from pde_tr.problem.experiments import experiments_of
from pde_tr.problem.expressions import mesh_of
from pde_tr.problem.problem import Problem
from pde_tr.problem.statement import controls_of, is_list
from pde_tr.problem.types import Given, Mesh
from pde_tr.tapes.script import Script
from pde_tr.tapes.statement import Tape
from pde_tr.tapes.terms import with_terms

Stated: TypeAlias = Problem | Sequence[Problem] | Tape


class Statements:
    """What the user's own code states, checked, and with the `bounds=` in its controls."""

    def __init__(self, problem: Any, bounds: object, members: Members) -> None:
        problem = with_terms(problem)
        self.problem, self.bounds, self.members, self.annotate = problem, bounds, members, annotate_tape()
        self.is_function = not isinstance(problem, Problem | Tape) and not is_list(problem)
        if self.is_function and not callable(problem):
            raise ProblemError(
                f"problem is a {type(problem).__name__}. Give a tr.Problem or a list of them, a ReducedFunctional, or a "
                "function of the mesh that returns one of those."
            )
        self.scripts: dict[int, Script] = {}
        """By the id of the tape that each has returned."""

    def on(self, mesh: Mesh) -> Stated:
        stated = self._call(mesh) if self.is_function else self.problem
        experiments = experiments_of(stated)
        if experiments is None and not isinstance(stated, Tape):
            raise ProblemError(
                f"the problem function returned {'nothing' if stated is None else f'a {type(stated).__name__}'}. "
                "End it with `return tr.Problem(...)`, or return a list of those or a ReducedFunctional."
            )
        for own in {mesh_of(each.state): None for each in experiments.problems} if experiments else ():
            if mesh is not None and own is not mesh and not self.is_function:
                raise ProblemError(
                    "the Problem is not on the mesh that is given with it. Pass a function of the mesh instead."
                )
            if mesh is not None and own.topology is not mesh.topology and not _derives_from(own, mesh):
                raise ProblemError(
                    "the problem function ignores the mesh that it is given. Build its spaces on that argument."
                )
            check_untangled(own)
            self.members.check(own)
        if self.members.comm.size > (len(experiments.problems) if experiments else 1):
            raise ProblemError(
                f"the ensemble has {self.members.comm.size} members, which is more than there are experiments to share out. "
                "Return a list of Problems, or give each member more ranks."
            )
        return self.bounded(stated)

    def _call(self, mesh: Mesh) -> Stated:
        try:
            script = Script(self.problem, mesh, self.annotate)
            if not isinstance(script.stated, Tape):
                return script.stated
            if self.annotate or script.tape.get_blocks():
                self.scripts[id(script.stated)] = script
                return script.stated
        except (TypeError, ProblemError) as error:
            if str(error).startswith("'module' object is not callable"):
                raise ProblemError(
                    "the problem function calls a module. If that is tr(...), `import pde_tr as tr` has hidden UFL's "
                    "trace. Import ufl, and write ufl.tr(...)."
                ) from error
            if self.annotate or "OverloadedType" not in str(error):
                raise
        # The function means to tape, but leaves it to its caller to switch annotation on.
        self.annotate = True
        return self._call(mesh)

    def bounded(self, stated: Any) -> Any:
        if self.bounds is None or isinstance(stated, Tape):
            return stated
        return [*map(self._bounded, stated)] if is_list(stated) else self._bounded(stated)

    def _bounded(self, stated: Problem) -> Problem:
        controls = controls_of(stated)
        if any(each.lower is not None or each.upper is not None for each in controls):
            raise ProblemError("bounds are given twice, in tr.Control and as bounds=. Keep one of the two.")
        pairs = bound_pairs(self.bounds, len(controls), is_list(stated.control))
        controls = [replace(each, lower=lo, upper=up) for each, (lo, up) in zip(controls, pairs, strict=True)]
        return replace(stated, control=controls if is_list(stated.control) else controls[0])


def _derives_from(mesh: Mesh, parent: Mesh) -> bool:
    return getattr(mesh, "submesh_parent", None) is parent or (mesh.extruded and not parent.extruded)


def bound_pairs(bounds: Any, count: int, listed: bool) -> Sequence[tuple[Given, Given]]:
    if bounds is None:
        return [(None, None)] * count
    bounds = as_given(bounds, "bounds", masked=None)

    def is_pair(value: object) -> bool:
        return is_list(value) and len(value) == 2

    if listed and is_list(bounds) and len(bounds) == count and all(each is None or is_pair(each) for each in bounds):
        return [(None, None) if each is None else tuple(each) for each in bounds]
    if count == 1 and is_pair(bounds):
        return [tuple(bounds)]
    wanted = f"a list of {count} pairs (lower, upper), one for each control" if listed else "a pair (lower, upper)"
    raise ProblemError(f"bounds must be {wanted}, with None for a side that is open.")
