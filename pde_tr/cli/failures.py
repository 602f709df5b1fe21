"""Turns errors into short messages and exit statuses, on one rank or many."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from pde_tr.errors import ProblemError, SolveError

WAIT_FOR_RANKS = 10.0  # seconds


@contextmanager
def reported() -> Iterator[None]:
    try:
        yield
    except (ProblemError, SolveError, OSError) as error:
        if os.environ.get("PDE_TR_TRACEBACK"):
            raise
        status = 2 if isinstance(error, ProblemError) else 1
        _say_once(f"{type(error).__name__}: {error}", status)
        raise typer.Exit(status) from None


def _say_once(message: str, status: int) -> None:
    """Rank 0 speaks if all ranks have failed. Otherwise the others wait for ever, so this one speaks and ends the job."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized():
        if os.environ.get("PMIX_RANK", os.environ.get("PMI_RANK", "0")) == "0":
            print(message, file=sys.stderr)
        else:
            time.sleep(2)  # the launcher kills rank 0 as soon as any rank exits
        return
    world = mpi.COMM_WORLD
    arrival, deadline = world.Ibarrier(), time.monotonic() + WAIT_FOR_RANKS
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"rank {world.rank}: {message}", file=sys.stderr, flush=True)
            world.Abort(status)
        time.sleep(0.01)
    if world.rank == 0:
        print(message, file=sys.stderr, flush=True)
    world.barrier()
