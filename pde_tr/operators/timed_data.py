"""Data of our own that vary in time, such as the states about which an equation is linearised."""

import firedrake as fd

from pde_tr.backend.interface import Field
from pde_tr.fem.forms import Variable
from pde_tr.fem.sampling import LinearSamples
from pde_tr.fem.trajectory import Trajectory, values_at
from pde_tr.operators.operator import Operator
from pde_tr.operators.shape_data import StillData
from pde_tr.optimize.vectors import Array


class TimedData(fd.Function):
    """In a form in time it has its trajectory's value at each stage; or its own, while there is none."""

    trajectory: Trajectory | None = None


class AtClock(Operator):
    def __init__(self, data: TimedData, clock: fd.Constant) -> None:
        self.data, self.clock = data, clock

    def value(self) -> Array:
        trajectory = self.data.trajectory
        return Field(self.data).read() if trajectory is None else values_at(trajectory, float(self.clock))

    def tangent(self) -> Array:
        return 0 * self.value()

    def adjoint(self, variable: Variable, weights: Array) -> None:
        return None

    def second_adjoint(self, variable: Variable, weights: Array) -> None:
        return None


class StillAtClock(StillData):
    """The same at the nodes of a moved mesh. The trajectory stays in space, and may be on any mesh."""

    sampled = LinearSamples

    def __init__(self, data: TimedData, clock: fd.Constant, shape: Variable) -> None:
        assert data.trajectory is not None
        self.at_clock, self.present = AtClock(data, clock), Field(data.trajectory[0])
        self.time: float | None = None
        super().__init__(self.present.function, data, shape)

    def value(self) -> Array:
        if self.time != (now := float(self.at_clock.clock)):
            self.time = now
            self.present.write(self.at_clock.value())
        return super().value()
