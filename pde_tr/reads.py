"""Logs what the processes of a job read.

Python cannot see what PETSc, HDF5 or another program opens, so `reads.c` is preloaded into them all. An audit hook adds
what that cannot see: the sources behind cached modules, loaded programs, and the patterns by which files were listed.
"""

import ctypes
import glob
import os
import shutil
import site
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import StrEnum
from hashlib import sha256
from pathlib import Path
from tempfile import gettempdir
from types import CodeType, FrameType
from typing import Any, NamedTuple

LOGS, IGNORED, LIBRARY, WHOLE = "PDE_TR_READS", "PDE_TR_READS_IGNORED", "libpde_tr_reads.so", "whole"
SYSTEM = ("/proc", "/sys", "/etc", "/run/user", "/run/munge", "/var/spool", "/var/lib/sss")
INSTALLED = ("bin", "sbin", "lib", "lib64", "libexec", "include")
STUDYS_OWN = ("results", "resume", "logs")


class AccessKind(StrEnum):
    read, written, updated, looked_for, listed, began = "r", "w", "u", "l", "g", "b"


class Access(NamedTuple):
    kind: AccessKind
    stamp: str
    """Of the file or the listing at that moment. It is empty if there was no file."""
    path: str
    """From the study's folder if it lies in there or was given from there, so that a study can be moved."""


def stamp_of(path: str) -> str:
    """As in `reads.c`. A program can set a file's time of modification back, but not that of its last change."""
    try:
        found = Path(path).stat()
    except OSError:
        return ""
    return f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


def listing(pattern: str, root: Path) -> str:
    """A digest of the names that match. What the study in `root` writes counts only if the pattern names its folder."""

    def is_written(path: str) -> bool:
        return Path(os.path.relpath(path, root)).parts[:1] in [(name,) for name in STUDYS_OWN]

    found = [each for each in glob.glob(pattern, recursive=True) if "__pycache__" not in each]  # noqa: PTH207
    names = sorted(os.path.relpath(each, root) for each in found if is_written(pattern) or not is_written(each))
    return sha256(os.fsencode("\0".join(names))).hexdigest()


def prepare(logs: Path) -> dict[str, str]:
    """The environment in which a command logs into this folder. It is empty if the system cannot do that."""
    shutil.rmtree(logs, ignore_errors=True)
    logs.mkdir()
    source, logs = Path(__file__).with_suffix(".c"), logs.absolute()
    build = ["cc", "-shared", "-fPIC", "-O1", "-o", str(logs / LIBRARY), str(source), "-ldl"]
    try:
        subprocess.run(build, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return {}
    (logs / WHOLE).touch()

    added = {"LD_LIBRARY_PATH": str(logs), "LD_PRELOAD": LIBRARY}  # a path in the latter may have no space
    joined = {key: os.pathsep.join(filter(None, [os.environ.get(key), value])) for key, value in added.items()}
    return {LOGS: str(logs), **joined}


def begin() -> None:
    """In a job, log from now on. MPI and Firedrake have started, so that their files stay out of the log."""
    if LOGS not in os.environ or IGNORED in os.environ:
        return
    if (note := getattr(ctypes.CDLL(None), "pde_tr_note", None)) is None:
        Path(os.environ[LOGS], WHOLE).unlink(missing_ok=True)
        return
    os.environ[IGNORED] = "\n".join(ignored := _ignored())
    note.argtypes, note.restype = (ctypes.c_char, *[ctypes.c_char_p] * 3), None
    root = Path.cwd()

    def log(kind: AccessKind, stamp: str, path: str) -> None:
        note(*map(os.fsencode, (kind, stamp, "" if Path(path).is_absolute() else Path.cwd(), path)))

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in EVENTS or _is_within(listing.__code__):
            return
        with suppress(TypeError, ValueError, AttributeError, OSError):  # a file descriptor, or no name at all
            kind, path = EVENTS[event](*arguments)
            if (path := os.fsdecode(path)).startswith(ignored):
                return
            if kind is AccessKind.read and (stamp := stamp_of(path)):
                log(kind, stamp, path)
            elif kind is AccessKind.listed and ("glob" in event or _is_own_listing()):
                log(kind, listing(path, root), path)

    log(AccessKind.began, "", str(root))
    sys.addaudithook(hook)


def _all_in(folder: Any) -> tuple[AccessKind, Path]:
    return AccessKind.listed, Path(glob.escape(os.fsdecode(folder or ".")), "*")


def _matching(folder: Any, pattern: Any) -> tuple[AccessKind, Path]:
    return AccessKind.listed, Path(glob.escape(os.fsdecode(folder or ".")), os.fsdecode(pattern))


EVENTS: dict[str, Callable[..., tuple[AccessKind, Any]]] = {
    "exec": lambda code: (AccessKind.read, code.co_filename),
    "import": lambda name, extension, *_: (AccessKind.read, extension),
    "ctypes.dlopen": lambda name: (AccessKind.read, name),
    "subprocess.Popen": lambda program, *_: (AccessKind.read, program),
    "os.listdir": _all_in,
    "os.scandir": _all_in,
    "glob.glob/2": lambda pattern, recursive, folder, _: _matching(folder, pattern),
    "pathlib.Path.glob": _matching,
    "pathlib.Path.rglob": lambda folder, pattern: _matching(folder, Path("**", pattern)),
}


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(3)  # beyond the hook
    while frame:
        yield frame
        frame = frame.f_back


def _is_within(code: CodeType) -> bool:
    return any(frame.f_code is code for frame in _callers())


def _is_own_listing() -> bool:
    """Neither a search for modules, nor a part of a search by a pattern: other files are nothing to those."""
    for frame in _callers():
        module = frame.f_globals.get("__name__", "").partition(".")[0]
        if module in ("importlib", "_frozen_importlib_external", "glob") or frame.f_code.co_name in ("glob", "rglob"):
            return False
        if module not in ("pathlib", "os"):
            break
    return True


def _ignored() -> tuple[str, ...]:
    """The folders of the system, of what is installed and of its caches, unless the study itself lies in there."""
    prefixes = [sys.prefix, sys.base_prefix, os.environ.get("PETSC_DIR", sys.prefix)]
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folders: list[str | Path] = [
        *SYSTEM,
        *prefixes,
        *(Path(prefix, name) for prefix in ("/", "/usr", "/usr/local", *prefixes) for name in INSTALLED),
        *site.getsitepackages(),
        *(each for each in sys.path if Path(each).name in ("site-packages", "dist-packages")),
        *(caches / name for name in ("pytools", "matplotlib", "fontconfig")),
        *filter(None, map(os.environ.get, ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"))),
        Path(gettempdir(), f"pyop2-tempcache-uid{os.getuid()}"),
        *(Path("/usr/share", name) for name in ("locale", "zoneinfo", "fonts")),
        Path(__file__).parent,
        Path(os.environ[LOGS]).parent,
    ]
    both = {each for folder in folders for each in (Path(folder).absolute(), Path(folder).resolve())}
    return tuple(sorted(f"{each}/" for each in both if not Path.cwd().is_relative_to(each)))


def accesses(logs: Path) -> list[Access] | None:
    """In their order on each machine. `None` if some may be missing."""
    lines = [line for log in sorted(logs.glob("*.log")) for line in log.read_bytes().split(b"\0")[:-1]]
    if not lines or not (logs / WHOLE).exists():
        return None
    parts = (os.fsdecode(line).split("\t", 2) for line in dict.fromkeys(lines))
    return [
        Access(AccessKind(kind), stamp, _from_study(path)) for kind, stamp, path in parts if kind != AccessKind.began
    ]


def _from_study(path: str) -> str:
    root = Path.cwd()
    return str(Path(path).relative_to(root) if Path(path).is_relative_to(root) else Path(path))
