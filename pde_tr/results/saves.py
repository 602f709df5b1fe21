"""The saves from which a run resumes: numbered folders under `resume`, of which the last two are kept.

Each is written under another name and renamed when it is whole and on the disk. Its checksum shows any later damage.
"""

import json
import shutil
from dataclasses import dataclass
from hashlib import file_digest, sha256
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from firedrake.petsc import PETSc

from pde_tr.errors import ProblemError, first_line
from pde_tr.problem.types import Comm, Mesh
from pde_tr.results.disk import publish
from pde_tr.results.fields import load_fields, save_fields, writing
from pde_tr.results.folder import FIELDS, RESUME, Damaged, on_rank_zero
from pde_tr.results.types import Fields, Json, flattened, state_in
from pde_tr.results.upgrade import upgraded

FORMAT, RECORD, KEPT = 3, "resume.json", 2


@dataclass
class Save:
    record: Json
    fields: Fields
    mesh: Mesh


def saves_in(folder: Path) -> list[Path]:
    """From the oldest."""
    return sorted((path for path in (folder / RESUME).glob("*") if path.name.isdecimal()), key=lambda p: int(p.name))


def write_save(folder: Path, save: Save, comm: Comm) -> None:
    staging = folder / RESUME / ".writing"

    def begin() -> None:
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir(parents=True)

    def finish(stored: Json) -> None:
        content = json.loads(json.dumps({**save.record, "stored": stored}, default=_plain))
        whole = {"format": FORMAT, "checksum": _checksum(staging, content), "content": content}
        (staging / RECORD).write_text(json.dumps(whole), encoding="utf-8")
        earlier = saves_in(folder)
        publish(staging, staging.with_name(str(int(earlier[-1].name) + 1 if earlier else 1)))
        for path in earlier[: 1 - KEPT]:
            _remove(path)

    fields = flattened(save.fields)
    with writing(staging, fields, save.mesh, comm):
        on_rank_zero(comm, begin)
        stored = save_fields(staging / FIELDS, fields, save.mesh)
        comm.barrier()
        on_rank_zero(comm, lambda: finish(stored))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _remove(path: Path) -> None:
    """Renamed first, so that a kill leaves no half of a save."""
    shutil.rmtree(path.with_name(".removing"), ignore_errors=True)
    shutil.rmtree(path.rename(path.with_name(".removing")))


def discard_saves(folder: Path) -> None:
    for path in saves_in(folder):
        _remove(path)


def set_aside(path: Path) -> None:
    """A damaged save is kept, under a name by which it no longer counts among the last two."""
    path.replace(Path(mkdtemp(prefix=f"damaged-{path.name}-", dir=path.parent), path.name))


def _checksum(path: Path, content: Json) -> str:
    digest = sha256(json.dumps(content).encode())
    if content["stored"]["mesh"] is not None:
        with (path / FIELDS).open("rb") as file:
            digest.update(file_digest(file, "sha256").digest())
    return digest.hexdigest()


def read_record(path: Path) -> Json:
    """A save without its fields."""
    try:
        whole = json.loads((path / RECORD).read_text(encoding="utf-8"))
        if whole["format"] > FORMAT:
            raise ProblemError(
                f"{path} has format {whole['format']}, but this pde_tr reads up to {FORMAT}. Upgrade pde_tr."
            )
        if whole["checksum"] != _checksum(path, whole["content"]):
            raise ValueError("its checksum is wrong")
        return upgraded(whole["content"], whole["format"])
    except ProblemError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(path, error) from None


def read_save(path: Path, record: Json, comm: Comm) -> Save:
    try:
        fields, mesh = load_fields(path / FIELDS, record["stored"], comm)
        return Save(record, fields | {"state": state_in(fields)}, mesh)
    except (OSError, KeyError, ValueError, RuntimeError, PETSc.Error) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> Damaged:
    cause = first_line(error)[:200]
    return Damaged(f"The save {path} is damaged ({cause}).")
