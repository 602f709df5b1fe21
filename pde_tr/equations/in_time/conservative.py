"""The sweeps for an equation whose `Dt` is a difference: each stage also reads earlier states and controls."""

from collections.abc import Callable

from pde_tr.backend.interface import Field
from pde_tr.equations.in_time.differences import Differences
from pde_tr.equations.in_time.stage_solver import Residual
from pde_tr.equations.in_time.stepper import Stepper
from pde_tr.equations.stage_controls import ControlSum, StageControls
from pde_tr.equations.stages import Slots, Stage, Weights, spread
from pde_tr.fem.forms import Variable
from pde_tr.optimize.vectors import Array, Primal


def _field(variable: Variable, changes: bool) -> Field:
    return variable.change if changes else variable.value


class _EarlierControls(StageControls):
    differences: Differences

    def write(self, stage: Stage) -> None:
        super().write(stage)
        for values, earlier in zip(self.differences.earlier, stage.earlier, strict=False):
            for index, variable in values.controls.items():
                _field(variable, not self.background).write(self.at(index, stage.step, earlier.share))


class Conservative(Stepper):
    @property
    def differences(self) -> Differences:
        assert self.forms.differences is not None
        return self.forms.differences

    def _stage_controls(self, vector: Primal, changes: bool) -> StageControls:
        stage_controls = _EarlierControls(
            self.controls, [_field(each, changes) for each in self.forms.inputs], vector, not changes
        )
        stage_controls.differences = self.differences
        return stage_controls

    def enter(self, stage: Stage) -> None:
        self.differences.enter(stage)
        super().enter(stage)

    def _writer(self, stage: Stage, slots: Slots, changes: bool = False) -> Callable[[Array], None]:
        for values, earlier in zip(self.differences.earlier, stage.earlier, strict=True):
            _field(values.state, changes).write(slots[earlier.slot])
        return super()._writer(stage, slots, changes)

    def _from_afar(self, stage: Stage, residual: Residual, guess: Array) -> Array:
        """Latent heat is nearly a step, across which Newton's method alone may not find its way."""
        return self.solver.continued(residual, self._on_boundary(stage, guess), self.context.accuracy)

    def hand_back(self, stage: Stage, sources: Weights, sums: Weights, total: ControlSum) -> None:
        super().hand_back(stage, sources, sums, total)
        by_variable = dict(zip(self.forms.variables, sources, strict=True))
        for values, earlier in zip(self.differences.earlier, stage.earlier, strict=True):
            spread(sums, ((earlier.slot, 1.0),), by_variable[values.state])
            for index, variable in values.controls.items():
                total.add_at(index, stage.step, earlier.share, by_variable[variable])
