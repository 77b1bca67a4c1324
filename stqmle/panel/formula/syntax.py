"""Reading the syntax tree of a factor's code."""

from __future__ import annotations

import ast
from collections.abc import Hashable

ORDERED = {
    "shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "rank", "rolling",
    "expanding", "ewm", "groupby", "roll", "duplicated",
}  # fmt: skip
"""Methods and functions that give each row a value from other rows."""

SUMMARIES = {"mean", "median", "min", "max", "sum", "std", "var", "quantile"}
"""Methods and functions that reduce a column to one number."""

_MODULES = ("np", "pd", "numpy", "pandas")

MEANINGS = {
    "^": (
        "In Python ^ is not a power: write I(x ** 2) for a square, (a + b) ** 2 for all pairs of "
        "terms, and C(a):C(b) for the combinations of two groupings."
    ),
    "|": (
        "A formula has no | for fixed or random effects: use unit_effects=True or C(group). For "
        "'or', write I((a > 0) | (b > 0))."
    ),
}
"""What to write for the signs that mean something else in R."""


def hints(code: str) -> str:
    """Return a line for each sign in some code that means something else in R."""
    return "".join(f"\n{hint}" for sign, hint in MEANINGS.items() if sign in code)


def key(node: ast.expr) -> str:
    """Name a node by its place in the code, so that the name survives parsing again."""
    place = node.lineno, node.col_offset, node.end_lineno, node.end_col_offset
    return f"{type(node).__name__} {place}"


def called(node: ast.AST) -> str | None:
    """Return the function of a call as it is written, such as ``np.log``."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def last_name(node: ast.AST) -> str:
    """Return ``log`` for ``log``, ``np.log`` or a call of either; else an empty string."""
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", getattr(node, "id", ""))


def name_of(node: ast.AST) -> Hashable | None:
    """Return the column that a node could name, quoted or not."""
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return node.args[0].value if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def names_in(tree: ast.AST) -> list[Hashable]:
    """Return the names in some code, other than those of the functions that it calls."""
    nodes = list(ast.walk(tree))
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = (name_of(node) for node in nodes if node not in functions)
    return [name for name in dict.fromkeys(names) if name not in (None, "np")]


def subject(call: ast.Call) -> ast.expr | None:
    """Return what a call acts on: ``x`` in ``x.f(a)``, ``f(x, a)`` and ``np.f(x, a)``."""
    func = call.func
    if isinstance(func, ast.Attribute) and name_of(func.value) not in _MODULES:
        return func.value
    return call.args[0] if call.args else None


def split_arguments(call: ast.Call) -> tuple[list[ast.expr], list[ast.expr]]:
    """Return the data of ``C()`` or a stateful transform, and its options, which are read once."""
    count = len(call.args) if called(call) == "te" else 1
    return call.args[:count], [*call.args[count:], *(each.value for each in call.keywords)]


def lagged(node: ast.AST) -> ast.expr | None:
    """Return ``x`` if the node is ``splag(x)`` or ``W.lag(x, ...)``."""
    if not isinstance(node, ast.Call):
        return None
    if called(node) != "splag" and getattr(node.func, "attr", None) != "lag":
        return None
    given = [*node.args, *(each.value for each in node.keywords if each.arg == "values")]
    return given[0] if given else None


def splag_arguments(tree: ast.AST) -> list[ast.expr]:
    """Return what each ``splag()`` in some code is given, the outermost first."""
    found = (lagged(node) for node in ast.walk(tree) if called(node) == "splag")
    return [each for each in found if each is not None]


def without_identity(node: ast.expr) -> str:
    """Return one spelling for ``x``, ``I(x)`` and ``Q("x")``."""
    if isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        return without_identity(node.args[0])
    return ast.unparse(node) if name_of(node) is None else str(name_of(node))
