"""What a run of a study has read, and whether that is still as it was. Snakemake imports this."""

import json
from collections import defaultdict
from hashlib import file_digest
from pathlib import Path

from pydantic import BaseModel

from pde_tr.reads import Access, AccessKind, listing, stamp_of

RECORD = "inputs.json"


class File(BaseModel):
    sha256: str | None
    """`None` if the file changed while the run went on."""
    stamp: str
    """While this stays, the file need not be read again."""

    @classmethod
    def of(cls, path: str) -> "File":
        stamp = stamp_of(path)
        try:
            with Path(path).open("rb") as file:
                return cls(sha256=file_digest(file, "sha256").hexdigest(), stamp=stamp)
        except OSError:
            return cls(sha256=None, stamp=stamp)

    def is_still(self, path: str) -> bool:
        return self.sha256 is not None and (stamp_of(path) == self.stamp or File.of(path).sha256 == self.sha256)


class Inputs(BaseModel):
    format: int = 1
    key: list[str]
    """The digest of the code, and the command."""
    is_whole: bool = True
    files: dict[str, File] = {}
    exists: dict[str, bool] = {}
    """For what was only looked for, or not found."""
    listings: dict[str, str] = {}
    written: dict[str, File] = {}
    """The result's own files."""


def inputs_from(accesses: list[Access] | None, key: list[str], own: list[Path]) -> Inputs:
    """Once the run has ended. What is in pde_tr's `own` folders is no input."""
    inputs, by_path = Inputs(key=key, is_whole=accesses is not None), defaultdict(list)
    for access in accesses or ():
        path = Path(access.path)
        if any(map(path.is_relative_to, own)) or "__pycache__" in path.parts:
            continue
        if access.kind is AccessKind.listed:
            inputs.listings.setdefault(access.path, access.stamp)
        else:
            by_path[access.path].append(access)
    for name, seen in by_path.items():
        kinds, path = {each.kind for each in seen}, Path(name)
        is_written = AccessKind.written in kinds
        is_read = AccessKind.read in kinds or (AccessKind.updated in kinds and not is_written)
        is_file, is_there = _is_file(path), bool(stamp_of(name))
        # A file that the run writes is an input only as a cache: looked for first, and read as well.
        if (is_written and not (is_read and is_file and seen[0].kind is not AccessKind.written)) or is_there != is_file:
            continue
        if is_read and is_file:
            file = inputs.files[name] = File.of(name)
            if kinds <= {AccessKind.read, AccessKind.looked_for} and any(each.stamp != file.stamp for each in seen):
                file.sha256 = None
        else:
            inputs.exists[name] = is_there
    return inputs


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # in a folder that is closed to us
        return False


def change_since(folder: Path, key: list[str]) -> str | None:
    """Why the result in this folder is out of date, if it is."""
    try:
        inputs = Inputs.model_validate(json.loads((folder / RECORD).read_bytes()))
    except (OSError, ValueError):
        return "it has no record of its inputs"
    if inputs.key != key:
        return "its settings, its script or pde_tr have changed"
    if not inputs.is_whole:
        return "this system could not record what it read"
    own = {str(folder / name): file for name, file in inputs.written.items()}
    for name, file in (inputs.files | own).items():
        if not file.is_still(name):
            return f"{name} has changed"
    for name, was_there in inputs.exists.items():
        if _is_file(Path(name)) != was_there:
            return f"{name} has {'gone' if was_there else 'appeared'}"
    changed = (pattern for pattern, digest in inputs.listings.items() if listing(pattern, Path.cwd()) != digest)
    return next((f"other files match {pattern}" for pattern in changed), None)
