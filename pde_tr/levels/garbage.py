"""Models that are done with live on in cycles, which Python collects by their number and not by their size."""

import gc
from collections import Counter

WORTH_COLLECTING = 400_000  # unknowns: several hundred megabytes, against a tenth of a second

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
