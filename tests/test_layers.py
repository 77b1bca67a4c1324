"""The package keeps the shape that CONTRIBUTING.md describes."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_version", "limits", "errors", "saving", "weights", "linalg", "design", "panel", "core"),
    *("inference", "output", "results", "trend", "filling", "datasets", "model"),
]
WITHOUT = {
    "pandas": {"linalg", "design", "core", "inference"},
    "patsy": {"linalg", "design", "core", "inference"},
    "statsmodels": {*LAYERS[: LAYERS.index("output")]},
}
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "stqmle").rglob("*.py")
}


def imports(module):
    """Yield the dotted path of each name that a module imports, anywhere in it."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((*node.module.split("."), alias.name) for alias in node.names)


def source(path):
    """Return the module of the package that an imported name comes from."""
    candidates = (path, (*path, "__init__"), path[:-1], (*path[:-1], "__init__"))
    return next(each for each in candidates if each in TREES)


OURS = {m: {source(path) for path in imports(m) if path[0] == "stqmle"} for m in TREES}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    modules, below = [m for m in TREES if m[1] == layer], LAYERS[: LAYERS.index(layer) + 1]
    assert modules and [(m, o) for m in modules for o in OURS[m] if o[1] not in below] == []
    libraries = {path[0] for module in modules for path in imports(module)}
    assert [name for name in WITHOUT if layer in WITHOUT[name] and name in libraries] == []


def test_every_module_is_in_a_layer():
    assert {module[1] for module in TREES} == {*LAYERS, "__init__"}


def test_there_is_no_cycle_of_modules_or_of_sibling_folders():
    graphlib.TopologicalSorter(OURS).prepare()
    folders = defaultdict(set)
    for module, others in OURS.items():
        folders[module[:3]] |= {o[:3] for o in others if len(o) > 3 and o[:3] != module[:3]}
    graphlib.TopologicalSorter(folders).prepare()


def defined(tree):
    nodes = list(ast.walk(tree))
    names = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    return names | {getattr(node, "attr", getattr(node, "id", None)) for node in stored}


def test_no_module_reaches_for_the_private_names_of_another():
    found = []
    for module, tree in TREES.items():
        names = {path[-1] for path in imports(module) if path[0] == "stqmle"}
        names |= {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        theirs = set().union(*(DEFINED[other] for other in TREES if other != module))
        private = {n for n in names if n.startswith("_") and not n.endswith("__")}
        found += [(module, name) for name in private & theirs - DEFINED[module]]
    assert found == []


DEFINED = {module: defined(tree) for module, tree in TREES.items()}


UNAVOIDABLE = {
    ("saving/test_faults.py", "_results"),  # statsmodels' only way to the results in a wrapper
    ("saving/test_saving.py", "_flags"),  # a key in the pickles of release 0.2
    ("linalg/test_cholesky.py", "_cholmod_works"),  # a cache of the process, which must be cleared
}


def test_no_test_names_a_private_name_of_the_package():
    """The text is searched, so attributes, imports and the strings of a monkeypatch all count."""
    names = set().union(*DEFINED.values(), *TREES)
    for tree in TREES.values():
        names |= {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    # Names that also end in an underscore, such as _repr_html_, are protocols.
    private = {name for name in names if name and name[0] == "_" and name[-1] != "_"}
    tests, found = ROOT / "tests", set()
    for path in set(tests.rglob("*.py")) - {Path(__file__)}:
        # After a brace, as in f"{name}_edges", an underscore is in the middle of a word.
        words = re.findall(r"(?<![\w}])_\w+", path.read_text(encoding="utf-8"))
        found |= {(path.relative_to(tests).as_posix(), word) for word in words if word in private}
    assert found == UNAVOIDABLE


def test_each_module_says_what_it_is_for():
    assert [module for module, tree in TREES.items() if not ast.get_docstring(tree)] == []
