"""Where a run's time goes, by the stages of the loop."""

from collections.abc import MutableMapping
from time import perf_counter
from typing import Any

STAGES = {
    "begin": "set-up and start",
    "assess": "error estimates",
    "review": "new levels and penalties",
    "conclude": "new levels and penalties",
    "propose": "steps",
    "judge": "steps",
    "polish": "steps",
    "evaluate": "trial states",
}


class Timed:
    """A method whose stages add their seconds to `spent`."""

    def __init__(self, method: Any, spent: MutableMapping[str, float]) -> None:
        self.method, self.spent = method, spent

    def __getattr__(self, name: str) -> Any:
        stage = getattr(self.method, name)

        def timed(*arguments: Any) -> Any:
            began = perf_counter()
            try:
                return stage(*arguments)
            finally:
                self.spent[STAGES[name]] = self.spent.get(STAGES[name], 0.0) + perf_counter() - began

        return timed if name in STAGES else stage
