"""The manual's examples run, its links resolve, and the package keeps the shape it describes."""

import ast
import re
from pathlib import Path

import pytest

import stqmle

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["weights", "panel", "core", "inference"]
SHARED = {"errors", "limits", "_version", "linalg", "design"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for block in re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {*stqmle.__all__, *stqmle.datasets.__all__} - {"__version__"}
    for cls in (stqmle.Weights, *stqmle.STQMLEResults.__mro__):
        if cls.__module__.startswith("stqmle"):
            public |= {name for name in vars(cls) if not name.startswith("_")}
    assert [name for name in public if not re.search(rf"\b{name}\b", text)] == []


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    found = [parts for path in (ROOT / "stqmle" / layer).glob("*.py") for parts in imports(path)]
    ours = {parts[1] for parts in found if parts[0] == "stqmle"}
    assert ours <= {*SHARED, *LAYERS[: LAYERS.index(layer) + 1]}
    banned = {"statsmodels"} | ({"pandas", "patsy"} if layer in LAYERS[2:] else set())
    assert not banned & {parts[0] for parts in found}
