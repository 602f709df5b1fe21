"""Models that are done with live on in cycles, which Python collects by their number and not by their size."""

import gc
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from pde_tr.tapes.statement import Tape

T = TypeVar("T")
WORTH_COLLECTING = 400_000  # [tuned] unknowns: several hundred megabytes, against a tenth of a second

# By the number of full collections so far, so that any collection clears the account.
_retired: Counter[int] = Counter()


def _collections() -> int:
    return int(gc.get_stats()[-1]["collections"])


def retire(unknowns: int) -> None:
    _retired[_collections()] += unknowns


def make_room() -> None:
    """Before a new run."""
    if _retired[_collections()] >= WORTH_COLLECTING:
        _retired.clear()
        gc.collect()


class Collector:
    """Collects when it is dropped. What outlives a run and holds its models, such as a traceback, drops this last."""

    def __del__(self) -> None:
        gc.collect()


def freeing_tapes(problem: object, work: Callable[[], T]) -> T:
    """Our models would keep a tape alive after the user has dropped it, and for a different time on each rank."""
    try:
        with _collected_afterwards() if isinstance(problem, Tape) else nullcontext():
            return work()
    except BaseException:
        _kept_by_traceback = Collector() if isinstance(problem, Tape) or callable(problem) else None
        raise


@contextmanager
def _collected_afterwards() -> Iterator[None]:
    """The cycles that are made meanwhile. Older objects are set aside, so that no collection goes through them all."""
    make_room()
    is_users = gc.get_freeze_count() > len(sys.modules)  # Python 3.12 keeps a few hundred objects there itself
    if not is_users:
        gc.freeze()
    try:
        yield
    finally:
        gc.collect()
        if not is_users:
            gc.unfreeze()
