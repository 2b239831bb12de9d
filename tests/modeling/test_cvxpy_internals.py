"""One file holds what als_cvx uses of cvxpy's internals."""

import ast
import inspect
from pathlib import Path

import cvxpy as cp
import pytest

import als_cvx as als

PACKAGE = Path(als.__file__).parent
HOME = "modeling/cvxpy_internals.py"
PUBLIC_MODULES = {"constraints", "logic", "transforms"}
UNDOCUMENTED = {"save_value", "save_dual_value", "sparse_idx", "var_id_to_col"}


def private_members():
    x = cp.Variable()
    objects = x, cp.Parameter(), cp.Constant(1), cp.abs(x), x <= 1, cp.Problem(cp.Minimize(x))
    return {name for one in objects for name in dir(one) if name[0] == "_" and name[-1] != "_"}


MEMBERS = private_members() | UNDOCUMENTED


def is_internal(path):
    """Whether a dotted name leads into a module of cvxpy's that is not public."""
    root, *rest = path.split(".")
    if root not in ("cp", "cvxpy") or not rest or "(" in path:
        return False
    owner = cp
    if rest[0] in PUBLIC_MODULES:
        owner = getattr(cp, rest.pop(0))
    return bool(rest) and (rest[0][0] == "_" or inspect.ismodule(getattr(owner, rest[0], cp)))


def internals_in(source):
    tree, found = ast.parse(source), set()
    # A class that does not extend cvxpy may use any name for a member of its own.
    own = {
        id(node)
        for kind in ast.walk(tree)
        if isinstance(kind, ast.ClassDef) and not any(map(extends_cvxpy, kind.bases))
        for node in ast.walk(kind)
        if isinstance(node, ast.FunctionDef)
        or (isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self")
    }
    for node in ast.walk(tree):
        paths, member = [], None
        if isinstance(node, ast.Import):
            paths = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            paths = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            paths, member = [ast.unparse(node)], node.attr
        elif isinstance(node, ast.FunctionDef) and node not in tree.body:
            member = node.name
        elif isinstance(node, ast.Constant):  # as getattr takes it
            member = node.value
        found.update(filter(is_internal, paths))
        if member in MEMBERS and id(node) not in own:
            found.add(member)
    return found


def extends_cvxpy(base):
    name = ast.unparse(base)
    kinds, names = [cp.Expression], set()
    while kinds:  # cvxpy's own expressions, and ours
        kind = kinds.pop()
        names.add(kind.__name__)
        kinds += kind.__subclasses__()
    return name.startswith("cp.") or name in names


def test_no_other_file_uses_cvxpys_internals():
    found = {
        file.relative_to(PACKAGE).as_posix(): internals_in(file.read_text("utf8"))
        for file in PACKAGE.rglob("*.py")
    }
    assert found.pop(HOME)
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from cvxpy.lin_ops.lin_utils import get_id",
        "from cvxpy.atoms.affine.wraps import Wrap",
        "from cvxpy.transforms.partial_optimize import PartialProblem",
        "from cvxpy import settings",
        "import cvxpy.reductions",
        "cp.settings.OFFSET",
        "atom._domain()",
        "getattr(problem, '_solver_cache')",
        "variable.save_value(None)",
        "class Mine(Statistic):\n def _grad(self): pass",
        "class Mine(cp.Variable):\n def rename(self): self._name = 'x'",
    ],
)
def test_the_scan_finds_each_kind_of_use(source):
    assert internals_in(source)
