"""`Result`, and its way to and from a folder."""

from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from platform import python_version
from time import time
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

import pde_tr
from pde_tr.backend.selection import chosen
from pde_tr.optimize.status import Status
from pde_tr.optimize.vectors import Array
from pde_tr.problem.types import Comm, Mesh
from pde_tr.results import folder as files
from pde_tr.results.answers import readings_in
from pde_tr.results.fields import as_drawn, draw_fields, load_fields, save_fields, writing
from pde_tr.results.sketch import sketch_of
from pde_tr.results.types import Json, Row, flattened, state_in
from pde_tr.versions import installed

SCALARS = (
    "status",
    "message",
    "objective",
    "terms",
    "criticality",
    "tolerance",
    "violation",
    "error_estimate",
    "iterations",
    "seconds",
    "dofs",
    "counts",
)
NAMED = ("outputs", "fitted")  # earlier releases have none
RECORD = ("settings", "notes", "reference", "penalties", "time_spent", "ranks", "versions")


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """What `minimize` found. `objective` and `criticality` are the full model's, on the final mesh.

    Attributes:
        control: A `Function`, a `Trajectory` if it varies in time, or a list of those for a list of controls. For a
            `Shape` it is the displacement, on the mesh that was given or on the last that has replaced it.
        state: A `Function`, or a `Trajectory` in time; a list for a list of problems; `None` for a tape.
        objective: The objective's value at `control`, without any penalty for constraints.
        terms: The value of each of its terms, in the order in which they were stated.
        criticality: The norm of the derivative, as far as the bounds let the control follow it. It is `None` only where
            the fine model of space mapping is a plain function.
        tolerance: The criticality that the run had to reach.
        violation: The largest violation of a constraint, in its own units.
        multipliers: For each constraint, a number if it is on a form, and else a `Function`; a `Trajectory` in time.
        error_estimate: The estimated discretisation error of `objective`. It is `None` unless the run was adaptive,
            passed three levels whose optimal values converge, or has ended by the default tolerance. Under
            `Adaptive(error=...)` with `outputs`, it is the largest of their errors.
        status: How the run ended, such as `"converged"` or `"stalled"`.
        message: The same in words, with what to try next.
        iterations: The steps that were tried, on all levels together.
        history: A dict for each row of the live table.
        counts: The numbers of state solves, adjoint solves, Hessian actions and linear solves, in all and by level.
        seconds: The run's time, without saving the result.
        mesh: The final mesh. With a `Shape` it is the moved one, on which the state lives.
        dofs: The state's unknowns on it.
        outputs: The value of each of the problem's `outputs`, by name.
        fitted: For each name of a `Fitted`: its value if its guess is one number, and otherwise the factor.
    """

    control: Any
    state: Any
    objective: float
    terms: list[float]
    criticality: float | None
    tolerance: float
    violation: float
    multipliers: list[Any]
    error_estimate: float | None
    status: Status
    message: str
    iterations: int
    history: list[Row]
    counts: dict[str, int]
    seconds: float
    mesh: Mesh
    dofs: int
    outputs: dict[str, float] = field(default_factory=dict)
    fitted: dict[str, float] = field(default_factory=dict)
    _record: Json = field(default_factory=dict)
    _readings: Array | None = None
    """For the report, on rank 0."""
    _made: float = field(default_factory=time)
    _members: Comm = field(default_factory=lambda: fd.COMM_SELF)
    """Of an ensemble, which all hold this result. The first writes it."""

    @property
    def converged(self) -> bool:
        """Whether `control` is optimal to the tolerance, and the constraints hold."""
        return self.status is Status.converged

    def __repr__(self) -> str:
        return f"<Result: objective {self.objective:.10g}. {self.message}>"

    def save(self, folder: str | PathLike[str]) -> None:
        """Write a result folder, on all ranks together. An earlier result there is replaced only once this is whole."""
        files.on_rank_zero(self._members, lambda: self._save(folder))

    def export(self, path: str | PathLike[str], *, level: float = 0.5, field: object = None) -> None:
        """Write the part as `.stl` in 3D, `.svg` or `.dxf` in 2D, or `.msh` in both, on all ranks together. It is a
        `Shape`'s domain, or where a density exceeds `level`. That is the control, unless `field` is another field's
        name, a `Function` or an expression."""
        from pde_tr.results.export.exporting import export  # its libraries take half a second to import

        with stop_annotating():
            files.on_rank_zero(self._members, lambda: export(self.control, self.state, self.mesh, path, level, field))

    def _save(self, folder: str | PathLike[str]) -> None:
        comm = fd.COMM_SELF if self.mesh is None else self.mesh.comm
        files.check_writable(folder, comm)
        path = Path(folder)
        state = [] if self.state is None else self.state
        fields = flattened({"control": self.control, "state": state, "multiplier": self.multipliers})
        with writing(path / ".writing", fields, self.mesh, comm), stop_annotating():
            staging = files.on_rank_zero(comm, lambda: files.begin_save(path))
            stored = save_fields(staging / files.FIELDS, fields, self.mesh)
            drawn = as_drawn(fields, self.mesh)
            draw_fields(staging / files.PARAVIEW, drawn, comm)
            sketch: Json = sketch_of(drawn, self.mesh) | (
                {} if self._readings is None else {files.READINGS: self._readings}
            )
            files.on_rank_zero(comm, lambda: np.savez_compressed(staging / files.SKETCH, **sketch))
            summary = {key: getattr(self, key) for key in (*SCALARS, *NAMED)}
            summary |= {"converged": self.converged, "versions": _versions(), **self._record, "stored": stored}
            comm.barrier()
            files.on_rank_zero(comm, lambda: files.write_tables(staging, summary, self.history))
        files.on_rank_zero(comm, lambda: files.retire_posterior(path, self.objective, self._made))
        files.on_rank_zero(comm, lambda: files.finish_save(path))


def load(folder: str | PathLike[str], *, comm: Any = None) -> Result:
    """The result saved in a folder, on any number of ranks.

    Args:
        folder: What `Result.save`, `output=` or `--out` has written.
        comm: The ranks that load it. By default all.
    """
    comm, path = comm or fd.COMM_WORLD, Path(folder)
    summary = files.on_rank_zero(comm, lambda: files.read_summary(path))
    history = files.on_rank_zero(comm, lambda: files.read_history(path, summary))
    files.on_rank_zero(comm, lambda: files.check_fields(path, summary))
    with files.reading(files.path_of(path, files.FIELDS)), stop_annotating():
        fields, mesh = load_fields(files.path_of(path, files.FIELDS), summary["stored"], comm)
    scalars: Json = {key: summary[key] for key in SCALARS} | {"status": Status(summary["status"])}
    controls = [value for key, value in fields.items() if key.startswith("control_")]
    return Result(
        control=fields.get("control", controls),
        state=state_in(fields),
        multipliers=[value for key, value in fields.items() if key.startswith("multiplier_")],
        history=history,
        mesh=mesh,
        _record={key: summary[key] for key in RECORD if key in summary},
        _readings=None if comm.rank else _kept_readings(path),
        **scalars,
        **{key: summary.get(key, {}) for key in NAMED},
    )


def _kept_readings(folder: Path) -> Array | None:
    with suppress(files.Damaged):  # a result is whole without its sketch
        return readings_in(folder)
    return None


def _versions() -> dict[str, str | None]:
    packages = {name: installed(name) for name in ("firedrake", "pyadjoint-ad", "irksome", "numpy")}
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return {
        "pde_tr": pde_tr.__version__,
        "python": python_version(),
        "petsc": petsc,
        **packages,
        "backend": chosen().name,
    }
