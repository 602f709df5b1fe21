"""Loads a user's script, and fills its keyword arguments from the command line."""

import ast
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pde_tr.errors import ProblemError, SolveError, raise_mistakes, suggest
from pde_tr.kernel_cache import databases_on_this_node, is_batch_job, processor
from pde_tr.launcher import check_ranks
from pde_tr.scripts import bundled_scripts, find_script, mismatch, script_digest
from pde_tr.versions import check_build, check_firedrake

if TYPE_CHECKING:
    import firedrake as fd

WORDS = {"true": True, "false": False, "none": None, "null": None}
SIGNATURES = {"mesh": "def mesh():", "problem": "def problem(mesh):"}


def assignments(pairs: list[str] | None, flag: str) -> dict[str, object]:
    found = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals or not name.strip().isidentifier():
            raise ProblemError(f"{flag} {pair!r} is not of the form NAME=VALUE. Write, for example, {flag} name=1e-3.")
        if name.strip() in found:
            raise ProblemError(f"{flag} gives {name.strip()} twice. Keep one; a study can sweep over several values.")
        found[name.strip()] = text
    return {name: parse_value(text) for name, text in found.items()}


def parse_value(text: str) -> object:
    if text.strip().lower() in WORDS:
        return WORDS[text.strip().lower()]
    with suppress(ValueError):
        return int(text)  # 010 is no literal of Python's
    with suppress(ValueError, SyntaxError, MemoryError, RecursionError, TypeError):
        return ast.literal_eval(text.strip())
    return text


def start_firedrake() -> None:
    del sys.argv[1:]  # PETSc would take our flags for its own
    try:
        with databases_on_this_node():
            from firedrake import COMM_WORLD
    except ImportError as error:
        raise ProblemError(
            f"Firedrake cannot be imported ({error}). Run `pde-tr doctor` to see how to get it."
        ) from None
    try:
        check_firedrake()
    except ImportError as error:
        raise ProblemError(str(error)) from None
    check_ranks(COMM_WORLD.size)
    if is_batch_job() and len(set(COMM_WORLD.allgather(processor()))) > 1:
        raise ProblemError(
            "this job's nodes have different processors, which cannot share kernels. Ask for one kind of node, as with "
            "Slurm's --constraint."
        )
    check_build(COMM_WORLD)
    with suppress(ImportError):
        import irksome  # noqa: F401  (it refuses to be imported once a script has assembled something)


class ScriptFile:
    def __init__(self, name: str, given: dict[str, Any]) -> None:
        self.path, self.given = find_script(name), given
        try:
            self.source = self.path.read_bytes()
        except OSError as error:
            raise ProblemError(f"{self.path} cannot be read: {error.strerror}. Check its permissions.") from None
        self.digest = script_digest(self.path)
        self.functions: dict[str, Callable[..., Any]] = {}
        self.keywords: dict[str, dict[str, Any]] = {}

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An error that passed through the script's own code becomes a short message with its line."""
        try:
            yield
        except SolveError:
            raise
        except SyntaxError as error:
            raise ProblemError(
                f"{error.filename}, line {error.lineno}: {error.msg}. Correct the script's syntax."
            ) from None
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(self.path)]
            if not frames:
                raise
            where = f"{self.path}, line {frames[-1].lineno}"
            if isinstance(error, ProblemError):
                raise ProblemError(f"{where}: {error}") from None
            line = f"\n    {frames[-1].line}"
            raise ProblemError(
                f"{where}: {type(error).__name__}: {str(error)[:400]}{line}\n"
                "Correct that line. To see the whole traceback, set PDE_TR_TRACEBACK=1."
            ) from error

    def load(self) -> None:
        module = sys.modules["pde_tr_script"] = ModuleType("pde_tr_script")
        module.__file__ = str(self.path)
        if self.path not in bundled_scripts().values():
            sys.path.insert(0, str(self.path.parent.resolve()))  # as Python does, so that it can import its neighbours
        with self.blamed():
            exec(compile(self.source, str(self.path), "exec"), module.__dict__)
        mistakes = []
        for name, signature in SIGNATURES.items():
            # `from firedrake import *` may itself bring in a module of that name.
            if inspect.ismodule(function := getattr(module, name, None)) or function is None:
                mistakes.append(f"{self.path} does not define {name}(). Add `{signature}` at its top level.")
            elif not callable(function) or type(function).__name__ == "MeshGeometry":
                mistakes.append(
                    f"{self.path}: {name} is a {type(function).__name__}. Make it a function: `{signature}`."
                )
            else:
                self.functions[name] = function
        raise_mistakes(mistakes, "the script")
        raise_mistakes([*self._bind()], "the command")

    def _bind(self) -> Iterator[str]:
        known: set[str] = set()
        for name, function in self.functions.items():
            parameters = list(inspect.signature(function).parameters.values())
            if name == "problem" and not parameters:
                yield f"{self.path}: problem() takes no mesh. Write `{SIGNATURES[name]}`, and build the spaces on it."
            chosen = self.keywords[name] = {}
            for parameter in parameters[name == "problem" :]:
                if parameter.kind is parameter.VAR_KEYWORD:
                    chosen.update({key: value for key, value in self.given.items() if key not in chosen})
                    known.update(self.given)
                elif parameter.kind is not parameter.VAR_POSITIONAL:
                    known.add(parameter.name)
                    if parameter.name in self.given:
                        value = chosen[parameter.name] = self.given[parameter.name]
                        if cause := mismatch(parameter.name, value, parameter.default):
                            yield f"--set {parameter.name}={value}: {cause}"
                    elif parameter.default is parameter.empty:
                        yield f"{name}() needs {parameter.name}. Add --set {parameter.name}=VALUE, or give it a default."
        for key in sorted(self.given.keys() - known):
            yield f"--set {key}: neither mesh() nor problem() has such a keyword. {suggest(key, known)}"

    def share_among(self, members: int) -> "fd.Ensemble | None":
        """An `Ensemble`, on whose communicator the mesh is then built."""
        import firedrake as fd

        if (ranks := fd.COMM_WORLD.size) % members:
            raise ProblemError(f"ensemble={members} does not divide the {ranks} ranks. Start a multiple of {members}.")
        if members == 1:
            return None
        if "comm" not in inspect.signature(self.functions["mesh"]).parameters:
            raise ProblemError(
                f"{self.path}: an ensemble needs `def mesh(comm=COMM_WORLD):`. Build the mesh with comm=comm."
            )
        ensemble = fd.Ensemble(fd.COMM_WORLD, ranks // members)
        self.keywords["mesh"]["comm"] = ensemble.comm
        return ensemble

    def mesh(self, levels: int) -> "fd.HierarchyBase":
        from pde_tr.levels.meshes import refine

        with self.blamed():
            mesh = self.functions["mesh"](**self.keywords["mesh"])
        return refine(mesh, levels)

    def problem(self, mesh: "fd.MeshGeometry") -> object:
        with self.blamed():
            return self.functions["problem"](mesh, **self.keywords["problem"])
