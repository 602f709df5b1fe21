"""The controls' way into the forms at each stage, and the way of derivatives back."""

from collections.abc import Sequence

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.models.controls import Controls
from pde_tr.models.in_time.lumping import Deferred, Lumped
from pde_tr.models.in_time.stages import Stage
from pde_tr.trust_region.vectors import Array, Dual, Primal


def _in_time(controls: Controls) -> list[tuple[int, Array]]:
    """The index of each control in time, and the lengths of its steps."""
    return [(index, np.diff(block.times)) for index, block in enumerate(controls.blocks) if block.times is not None]


class StageControls:
    """Writes a vector of controls, or of their changes, into the forms' functions at each stage."""

    def __init__(self, controls: Controls, fields: Sequence[Field], vector: Primal, background: bool) -> None:
        """The `fields` of the controls may be followed by those of the slopes."""
        self.background, self.varying = background, {}
        self.slopes = list(zip(fields[len(controls.blocks) :], _in_time(controls), strict=False))
        for index, (field, (block, part)) in enumerate(zip(fields, controls.split(vector), strict=False)):
            if block.times is None:
                field.write(block.filled(part, background))
            else:
                self.varying[index] = field, block.spatial, part.reshape(len(block.times), block.spatial.size)

    def at(self, control: int, step: int, share: float) -> Array:
        _, spatial, rows = self.varying[control]
        before, after = rows[step], rows[step + 1]
        return spatial.filled(after if share == 1 else before + share * (after - before), self.background)

    def write(self, stage: Stage) -> None:
        for index, (field, _, _) in self.varying.items():
            field.write(self.at(index, stage.step, stage.share))
        for field, (index, lengths) in self.slopes:
            _, spatial, rows = self.varying[index]
            field.write(spatial.filled((rows[stage.step + 1] - rows[stage.step]) / lengths[stage.step], False))


class ControlSum:
    """The transpose of `StageControls`."""

    def __init__(self, controls: Controls) -> None:
        self.controls, self.in_time = controls, _in_time(controls)
        self.sums = [np.zeros((b.nodes, b.spatial.size)) for b in controls.blocks]
        self.deferred: dict[Lumped, Deferred] = {}

    def add(self, stage: Stage, parts: Sequence[Array | None]) -> None:
        """The `parts` by the controls may be followed by those by the slopes."""
        for index, part in enumerate(parts[: len(self.sums)]):
            self.add_at(index, stage.step, stage.share, part)
        for (index, lengths), part in zip(self.in_time, parts[len(self.sums) :], strict=False):
            self.add_difference(index, stage.step, 1 / lengths[stage.step], part)

    def add_difference(self, control: int, step: int, factor: float, part: Array | None) -> None:
        """Of what reads this multiple of the control's change over the step."""
        if part is not None:
            values = factor * part[self.controls.blocks[control].spatial.index]
            self.sums[control][step] -= values
            self.sums[control][step + 1] += values

    def add_at(self, control: int, step: int, share: float, part: Array | None) -> None:
        block, rows = self.controls.blocks[control], self.sums[control]
        if part is not None and block.times is None:
            rows[0] += part[block.index]
        elif part is not None:
            values = part[block.spatial.index]
            rows[step] += (1 - share) * values
            rows[step + 1] += share * values

    def dual(self) -> Dual:
        return Dual(np.concatenate([rows.reshape(-1) for rows in self.sums]), self.controls.comm)
