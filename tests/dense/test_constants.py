"""The package's named numbers may become fewer, and each tuned one says why it has its value."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "pde_tr"
MOST_CONSTANTS, MOST_TUNED = 513, 310


def constants_in(source):
    """Each name in capitals that a module assigns from a literal number, with the comments above and beside it."""
    lines = source.splitlines()
    for node in ast.parse(source).body:
        if not isinstance(node, ast.Assign | ast.AnnAssign):
            continue
        parts = list(ast.walk(node))
        if any(isinstance(each, ast.Constant) and type(each.value) in (int, float) for each in parts):
            first = node.lineno - 1
            while first and lines[first - 1].startswith("#"):
                first -= 1
            comment = " ".join(re.findall(r"# (.*)", "\n".join(lines[first : node.end_lineno])))
            names = [each.id for each in parts if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Store)]
            yield from ((name, comment) for name in names if name.isupper())


def test_each_name_of_a_statement_is_found_with_its_comment():
    source = '"""A module."""\n# [tuned] for two.\nA, B = 1, 0.5\nC = 2 * A  # twice\nD = A\nE = "e"\nf = 3\n'
    assert list(constants_in(source)) == [("A", "[tuned] for two."), ("B", "[tuned] for two."), ("C", "twice")]


def test_no_constant_is_added_and_each_tuned_one_has_a_reason():
    files = [path for path in PACKAGE.rglob("*.py") if "examples" not in path.relative_to(PACKAGE).parts]
    found = [each for path in files for each in constants_in(path.read_text(encoding="utf-8"))]
    tuned = [(name, comment) for name, comment in found if "[tuned]" in comment]
    assert 0 < len(tuned) <= MOST_TUNED and len(found) <= MOST_CONSTANTS
    assert not [name for name, comment in tuned if not re.search(r"\[tuned\] \S+ \S+ \S+", comment)]
