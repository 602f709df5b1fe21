"""Reads a YAML 1.2 file that a user has typed, within limits on its size."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, YAMLError

from pde_tr.errors import ProblemError

MAX_BYTES, MAX_NODES, MAX_DEPTH = 1_000_000, 100_000, 20
TEXT, SWITCH = "tag:yaml.org,2002:str", "tag:yaml.org,2002:bool"
SWITCHES = ("yes", "no", "on", "off")  # YAML 1.2 reads them as text, but studies have always meant true and false


def load_yaml(path: Path) -> object:
    root = checked_nodes(path)
    with _errors_named(path):
        return None if root is None else YAML(typ="safe", pure=True).constructor.construct_document(root)


def checked_nodes(path: Path) -> Node | None:
    """The file before its aliases are expanded."""
    with _errors_named(path):
        if path.stat().st_size > MAX_BYTES:
            raise ProblemError(f"{path} is larger than {MAX_BYTES} bytes. Use lists to sweep, or split the study.")
        if (root := YAML(typ="safe", pure=True).compose(path.read_bytes())) is not None:
            _prepare(root, path)
        return root


@contextmanager
def _errors_named(path: Path) -> Iterator[None]:
    try:
        yield
    except ProblemError:
        raise
    except RecursionError:
        raise ProblemError(f"{path} has over {MAX_DEPTH} levels of nesting. Simplify it.") from None
    except (OSError, YAMLError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split("To suppress this check")[0].split())
        raise ProblemError(f"{path} cannot be read as YAML: {cause}. Correct the file.") from None


def _prepare(root: Node, path: Path) -> None:
    """Aliases can make a small file stand for an enormous one. Keys are names, whatever they look like."""
    stack, nodes = [(root, 0)], 0
    while stack:
        node, depth = stack.pop()
        nodes += 1
        if nodes > MAX_NODES or depth > MAX_DEPTH:
            raise ProblemError(f"{path} has over {MAX_NODES} values or {MAX_DEPTH} levels of nesting. Simplify it.")
        if isinstance(node, MappingNode):
            for key, _ in node.value:
                key.tag = key.tag if key.value == "<<" else TEXT
            stack += [(value, depth + 1) for _, value in node.value]
        elif not isinstance(node, ScalarNode):
            stack += [(value, depth + 1) for value in node.value]
        elif node.style is None and node.value.lower() in SWITCHES:
            node.tag = SWITCH
