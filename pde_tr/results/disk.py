"""Forces files onto the disk. Without that, a power failure may keep a rename and lose the data that came before it."""

import errno
import os
from pathlib import Path
from uuid import uuid4


def flush(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def publish(staged: Path, target: Path) -> None:
    """Rename a file or a folder, so that after any failure `target` is either whole or as it was."""
    for path in (*staged.rglob("*"), staged):
        flush(path)
    staged.replace(target)
    flush(target.parent)


def make_folder(path: Path) -> None:
    """With its parents. A folder's own name is in its parent's list."""
    missing = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for each in missing:
        flush(each.parent)


def write_whole(path: Path, content: str | bytes) -> None:
    """Several processes may write one file at a time."""
    staged = path.with_name(f".{path.name}.{uuid4().hex}")
    staged.write_bytes(content.encode() if isinstance(content, str) else content)
    publish(staged, path)
