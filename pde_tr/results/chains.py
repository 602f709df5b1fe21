"""The files from which a posterior's chains resume: one for each rank, replaced after each round."""

from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from pde_tr.errors import ProblemError
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Comm
from pde_tr.results.disk import make_folder, write_whole
from pde_tr.results.folder import FULL_DISK, POSTERIOR
from pde_tr.safeguards import SOLVE_NOISE

CHAINS, FORMAT = ".chains", 1


class ChainFiles:
    def __init__(self, folder: Path, everyone: Comm, identity: list[float], announce: Callable[[str], None]) -> None:
        """`identity` has numbers by which this rank tells its own problem from another."""
        self.path, self.everyone = folder / POSTERIOR / CHAINS / f"{everyone.rank}.npz", everyone
        self.identity, self.announce = np.array([FORMAT, everyone.size, *identity]), announce

    def read(self) -> dict[str, Array] | None:
        """Only if all ranks have the same round of the same chains."""
        try:
            with np.load(self.path) as file:
                arrays = dict(file)
            is_ours = np.allclose(arrays["identity"], self.identity, rtol=SOLVE_NOISE, atol=0)
            draws = arrays["traces"].shape[1] if is_ours else None
        except (OSError, EOFError, ValueError, KeyError, BadZipFile):
            draws = None
        rounds, exist = zip(*self.everyone.allgather((draws, self.path.exists())), strict=True)
        if None not in rounds and len(set(rounds)) == 1:
            return arrays
        if any(exist):
            self.announce(
                f"{self.path.parent} is damaged, or of another problem, seed or number of ranks. The chains start afresh."
            )
        return None

    def write(self, arrays: dict[str, Array]) -> None:
        content, failure = BytesIO(), None
        np.savez(content, identity=self.identity, **arrays)  # type: ignore[arg-type]
        try:
            make_folder(self.path.parent)
            write_whole(self.path, content.getvalue())
        except OSError as error:
            failure = f"{self.path} cannot be written: {error.strerror}. {FULL_DISK}"
        if first := next(filter(None, self.everyone.allgather(failure)), None):
            raise ProblemError(first)
