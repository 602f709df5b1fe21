"""Sweeps under a checkpoint schedule, which holds a block's values only while it is at that block's time step."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable

from pde_tr.backend.internals.tapes import blocks_replaced, checkpoints_replaced
from pde_tr.fem.recording import variables_of

Visit = Callable[[Any], None]


class Schedule:
    """pyadjoint drops the state before a step as soon as it has recomputed that step, and the step's adjoint then reads
    the script's last one. That is wrong wherever a step is nonlinear in it. So the latest step's values are kept here."""

    def __init__(self, tape: Tape, blocks: Sequence[Any]) -> None:
        steps = (number for number, step in enumerate(tape.timesteps) for _ in step)
        self.tape, self.blocks = tape, [_Scheduled(*pair, self) for pair in zip(blocks, steps, strict=True)]
        self.step, self.values = -1, dict[BlockVariable, object]()
        self.after: Visit | None = None
        self.backwards: Visit | None = None

    def in_place(self) -> AbstractContextManager[None]:
        return blocks_replaced(self.tape, self.blocks)

    def sweep(self, run: Callable[[], object], after: Visit | None = None, backwards: Visit | None = None) -> None:
        """Other work rides along: `after` each block is recomputed, and `backwards` in place of its adjoint."""
        self.after, self.backwards = after, backwards
        try:
            with self.in_place():
                run()
        finally:
            self.after = self.backwards = None


class _Scheduled:
    def __init__(self, block: Any, step: int, schedule: Schedule) -> None:
        self.block, self.step, self.schedule = block, step, schedule

    def __getattr__(self, name: str) -> Any:
        return getattr(self.block, name)

    def recompute(self, markings: bool = False) -> None:
        block, schedule = self.block, self.schedule
        block.recompute()
        if schedule.step != self.step:
            schedule.step, schedule.values = self.step, {}
        for each in variables_of(block):
            schedule.values[each] = each.checkpoint
        if schedule.after:
            schedule.after(block)

    def evaluate_adj(self, markings: bool = False) -> None:
        block, schedule = self.block, self.schedule
        variables = variables_of(block) if schedule.step == self.step else ()
        with checkpoints_replaced({each: schedule.values.get(each) for each in variables if each.checkpoint is None}):
            if schedule.backwards:
                schedule.backwards(block)
            else:
                block.evaluate_adj(markings=markings)
