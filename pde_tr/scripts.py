"""Finds problem scripts, without running them."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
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


def script_digest(script: Path) -> str:
    """Of the script, and of the modules beside it that it imports."""
    digest, waiting, seen = sha256(), [script], {script}
    while waiting:
        source = waiting.pop().read_bytes()
        digest.update(source.replace(b"\r\n", b"\n"))
        for path in sorted(set(_neighbours(source, script.parent)) - seen):
            waiting.append(path)
            seen.add(path)
    return digest.hexdigest()[:16]


def _neighbours(source: bytes, folder: Path) -> Iterator[Path]:
    with suppress(SyntaxError, ValueError):  # the run itself says so
        for node in ast.walk(ast.parse(source)):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module or ""] if isinstance(node, ast.ImportFrom) else names:
                top = name.partition(".")[0]
                if (folder / f"{top}.py").is_file():
                    yield folder / f"{top}.py"
                elif top not in ("", "pde_tr") and (folder / top / "__init__.py").is_file():
                    yield from (folder / top).rglob("*.py")
