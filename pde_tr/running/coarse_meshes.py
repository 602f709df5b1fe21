"""The folders in which a run finds the coarse meshes of earlier ones, and leaves its own."""

import os
from contextlib import suppress
from os import PathLike
from pathlib import Path

from pde_tr.fem.coarsening.store import MeshStore
from pde_tr.results.disk import make_folder, write_whole
from pde_tr.results.folder import MESHES, SHARED_MESHES


def _shared() -> list[Path]:
    return [Path(name)] if (name := os.environ.get(SHARED_MESHES)) else []


def folders_with_meshes(*runs: object) -> list[Path]:
    """`runs` may be folders. Their own meshes come first, since a save may lie on one."""
    return [Path(each) / MESHES for each in runs if isinstance(each, str | PathLike)] + _shared()


def keep_meshes(store: MeshStore, output: Path | None) -> None:
    """On the rank that holds them. They can be made anew, so a folder that cannot take them is no reason to fail."""
    for folder in folders_with_meshes(output):
        for name, content in store.used.items():
            with suppress(OSError):
                if not (folder / name).exists() or (folder / name).read_bytes() != content:
                    make_folder(folder)
                    write_whole(folder / name, content)
