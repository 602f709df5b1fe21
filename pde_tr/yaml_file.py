"""Reads a YAML file that a user has typed: strictly, and within limits on its size."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import yaml

from pde_tr.errors import ProblemError

MAX_BYTES, MAX_NODES, MAX_DEPTH = 1_000_000, 100_000, 20


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number, as YAML 1.2 does, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = Counter(key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if keys[key.value] > 1:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def load_yaml(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ProblemError(f"{path} is larger than {MAX_BYTES} bytes. Use lists to sweep, or split the study.")
        loader = _Loader(path.read_bytes())
        if (root := loader.get_single_node()) is None:
            return None
        _check_extent(root, path)
        return loader.construct_document(root)
    except ProblemError:
        raise
    except RecursionError:
        raise ProblemError(f"{path} has over {MAX_DEPTH} levels of nesting. Simplify it.") from None
    except (OSError, yaml.YAMLError, ValueError) as error:
        raise ProblemError(
            f"{path} cannot be read as YAML: {' '.join(str(error).split())}. Correct the file."
        ) from None


def _check_extent(root: Any, path: Path) -> None:
    """Aliases can make a small file stand for an enormous one."""
    stack, nodes = [(root, 0)], 0
    while stack:
        value, depth = stack.pop()
        nodes += 1
        if nodes > MAX_NODES or depth > MAX_DEPTH:
            raise ProblemError(f"{path} has over {MAX_NODES} values or {MAX_DEPTH} levels of nesting. Simplify it.")
        if not isinstance(value, yaml.ScalarNode):
            stack += [(each[1] if isinstance(each, tuple) else each, depth + 1) for each in value.value]
