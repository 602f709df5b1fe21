"""From pyadjoint's `Control`s to the blocks of the optimiser's unknowns."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import pyadjoint
import ufl

from pde_tr.backend.interface import Field
from pde_tr.backend.internals.objects import riesz_form
from pde_tr.controls.block import Block, NumberBlock
from pde_tr.errors import ProblemError
from pde_tr.fem.context import Context
from pde_tr.optimize.space import Metric
from pde_tr.optimize.vectors import Mask
from pde_tr.problem.expressions import is_number_space, label
from pde_tr.problem.statement import Control, as_list
from pde_tr.problem.types import Comm, Expr, Given
from pde_tr.solvers.metric import MatrixMetric


class TapedBlock(Block):
    """A control in time is a long list of `Function`s on a tape, which need only one inner product."""

    def __init__(self, control: Control, context: Context, held: Mask | None, first: Block | None) -> None:
        """`first` is an earlier block with the same space and norm."""
        super().__init__(control, context, held)
        self.first = first

    @cached_property
    def metric(self) -> Metric:
        if self.first is None:
            return super().metric
        # One with derivatives keeps the factors for its own active bounds.
        found = self.first.metric
        return self.metric_of(found.matrix, stiff=True) if isinstance(found, MatrixMetric) and found.stiff else found

    @cached_property
    def mass(self) -> Metric:
        """A `RieszMap` without derivatives says where the control lives, such as on a boundary."""
        if (
            callable(self.control.norm)
            and not self.is_number
            and isinstance(self.metric, MatrixMetric)
            and not self.metric.stiff
        ):
            return self.metric
        return super().mass if self.first is None else self.first.mass


class TapedBlocks:
    def __init__(self, comm: Comm, context: Context) -> None:
        self.comm, self.context = comm, context
        self.firsts: dict[Hashable, Block] = {}

    def __call__(self, handle: pyadjoint.Control, lower: Given, upper: Given) -> Block:
        value = handle.tape_value()
        if not isinstance(value, fd.Function):
            return NumberBlock(Control(float(value), lower=lower, upper=upper, norm="l2"), self.comm)
        control = Control(fd.Function(value, name=handle.control.name()), lower=lower, upper=upper)
        key = value.function_space(), id(handle.riesz_map)
        if first := self.firsts.get(key):
            return TapedBlock(replace(control, norm=first.control.norm), self.context, ~first.unknown, first)
        control, held = _with_norm(control, handle.riesz_map or "L2")
        self.firsts[key] = TapedBlock(control, self.context, held, None)
        return self.firsts[key]


def _with_norm(control: Control, riesz_map: object) -> tuple[Control, Mask | None]:
    """And the entries that the map's boundary conditions hold."""
    space = control.function.function_space()
    if not isinstance(riesz_map, fd.RieszMap):
        if str(riesz_map) not in ("L2", "H1", "l2"):
            raise ProblemError(
                f'{label(control.function)}: its riesz_map is not "L2", "H1", "l2" or a RieszMap. Use one of those.'
            )
        if str(riesz_map) == "l2" or not is_number_space(space):
            return replace(control, norm=str(riesz_map)), None
        riesz_map = fd.RieszMap(space, "L2")
    form, bcs = riesz_form(riesz_map)
    held = fd.Function(space)
    for bc in as_list(bcs):
        fd.DirichletBC(bc.function_space(), 1, bc.sub_domain).apply(held)

    def norm(a: Expr, b: Expr) -> ufl.Form:
        return ufl.replace(form, dict(zip(form.arguments(), (b, a), strict=True)))

    return replace(control, norm="l2" if isinstance(form, str) else norm), Field(held).read() != 0
