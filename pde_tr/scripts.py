"""Finds problem scripts, without running them."""

from pathlib import Path

from pde_tr.errors import ProblemError, suggest


def bundled_scripts() -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parent / "examples").glob("[!_]*.py"))}


def find_script(name: str) -> Path:
    """A file of this name, or else a bundled script."""
    bundled = bundled_scripts()
    try:
        if Path(name).is_file():
            return Path(name)
    except (OSError, ValueError):
        pass
    if name in bundled:
        return bundled[name]
    raise ProblemError(f"the script {name!r} is neither a file nor a bundled example. {suggest(name, bundled)}")
