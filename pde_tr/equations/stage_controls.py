"""The controls' way into the forms at each stage, and the way of derivatives back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pde_tr.backend.interface import Field
from pde_tr.controls.controls import Controls
from pde_tr.equations.stages import Stage
from pde_tr.optimize.vectors import Array, Dual, Primal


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
        row = after if share == 1 else before + share * (after - before) if share else before
        return spatial.filled(row, self.background)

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
        self.deferred: dict[object, Any] = {}
        """What a part of the residual sums over the stages before it adds it."""

    def add(self, stage: Stage, parts: Sequence[Array | None]) -> None:
        """The `parts` by the controls may be followed by those by the slopes."""
        for index, part in enumerate(parts[: len(self.sums)]):
            self.add_at(index, stage.step, stage.share, part)
        for (index, lengths), part in zip(self.in_time, parts[len(self.sums) :], strict=False):
            self.add_difference(index, stage.step, 1 / lengths[stage.step], part)

    def add_difference(self, control: int, step: int, factor: float, part: Array | None) -> None:
        """Of what reads this multiple of the control's change over the step."""
        if part is not None:
            values = factor * part[..., self.controls.blocks[control].spatial.index]
            self._add(control, step, -values)
            self._add(control, step + 1, values)

    def add_at(self, control: int, step: int, share: float, part: Array | None) -> None:
        block = self.controls.blocks[control]
        if part is not None and block.times is None:
            self._add(control, 0, part[..., block.index])
        elif part is not None and share in (0, 1):
            self._add(control, step + int(share), part[..., block.spatial.index])
        elif part is not None:
            values = part[..., block.spatial.index]
            self._add(control, step, (1 - share) * values)
            self._add(control, step + 1, share * values)

    def _add(self, control: int, node: int, values: Array) -> None:
        self.sums[control][node] += values

    def dual(self) -> Dual:
        return Dual(np.concatenate([rows.reshape(-1) for rows in self.sums]), self.controls.comm)


class ControlSums(ControlSum):
    """For each of many right-hand sides. A part has a row for each of the first of them."""

    def __init__(self, controls: Controls, count: int) -> None:
        super().__init__(controls)
        self.count, self.sums = count, [np.zeros((b.nodes, count, b.spatial.size)) for b in controls.blocks]

    @classmethod
    def stacked(cls, parts: Sequence["ControlSums"]) -> "ControlSums":
        found = cls(parts[0].controls, sum(each.count for each in parts))
        found.sums = [np.concatenate(tables, axis=1) for tables in zip(*(each.sums for each in parts), strict=True)]
        return found

    def _add(self, control: int, node: int, values: Array) -> None:
        self.sums[control][node, : len(values)] += values

    def earlier(self, rows: Sequence[int], steps: int) -> "ControlSums":
        """A copy of these rows, as if all had happened so many steps earlier."""
        found = ControlSums(self.controls, len(rows))
        for block, new, old in zip(self.controls.blocks, found.sums, self.sums, strict=True):
            kept = old[0 if block.times is None else steps :, rows]
            new[: len(kept)] = kept
        return found

    def table(self) -> Array:
        """With a row for each right-hand side."""
        return np.hstack([each.swapaxes(0, 1).reshape(self.count, each.size // self.count) for each in self.sums])
