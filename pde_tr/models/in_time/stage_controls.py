"""The controls' way into the forms at each stage, and the way of derivatives back."""

from collections.abc import Sequence

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.models.controls import Controls
from pde_tr.models.in_time.lumping import Deferred, Lumped
from pde_tr.models.in_time.stages import Stage
from pde_tr.trust_region.vectors import Array, Dual, Primal


class StageControls:
    """Writes a vector of controls, or of their changes, into the forms' functions at each stage."""

    def __init__(self, controls: Controls, fields: Sequence[Field], vector: Primal, background: bool) -> None:
        self.background, self.varying = background, {}
        for index, (field, (block, part)) in enumerate(zip(fields, controls.split(vector), strict=True)):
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


class ControlSum:
    """The transpose of `ControlFeed`."""

    def __init__(self, controls: Controls) -> None:
        self.controls = controls
        self.sums = [np.zeros((b.nodes, b.spatial.size)) for b in controls.blocks]
        self.deferred: dict[Lumped, Deferred] = {}

    def add(self, stage: Stage, parts: Sequence[Array | None]) -> None:
        for index, part in enumerate(parts):
            self.add_at(index, stage.step, stage.share, part)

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
