"""The manual's examples print what it shows, its links resolve, and it lists all that is public."""

import inspect
import re

import pytest

import stqmle
from scripts.examples import PAGES, ROOT, run

NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
OPTIONAL = ("iris_sample_data", "xarray")


def differences(shown, printed):
    """The words that differ, and the decimals that differ by more than their last digit."""
    ours, theirs = (NUMBER.sub(r" \1 ", text).split() for text in (shown, printed))
    if len(ours) != len(theirs):
        return [(shown, printed)]

    def same(a, b):
        if "." in a and NUMBER.fullmatch(a) and NUMBER.fullmatch(b):
            return abs(float(a) - float(b)) < 1.5 * 10.0 ** -len(a.partition(".")[2])
        return a == b

    return [(a, b) for a, b in zip(ours, theirs, strict=True) if not same(a, b)]


def test_output_may_differ_in_rounding_alone():
    assert not differences("coef  0.031 (40)", "coef 0.032 (40)")
    for other in ("coef 0.033 (40)", "coef -0.031 (40)", "coef 0.031 (41)", "se 0.031 (40)", ""):
        assert differences("coef  0.031 (40)", other)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_is_shown(page, tmp_path, monkeypatch):
    for name in OPTIONAL:
        if f"import {name}" in page.read_text(encoding="utf-8"):
            pytest.importorskip(name)
    monkeypatch.chdir(tmp_path)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    for example, printed in run(page):
        if example["output"] is not None:
            assert not differences(example["output"], printed), "run `make examples`"
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_table_of_symbols_names_code_that_exists():
    table = (ROOT / "docs" / "derivations.md").read_text(encoding="utf-8").split("## Symbols")[1]
    names = re.findall(r"`((?:core|design|linalg|inference)\.[\w.]+)`", table)
    assert len(names) > 40
    for name in names:
        path, parts = ROOT / "stqmle", name.split(".")
        while path.is_dir():
            path /= parts.pop(0)
        source = path.with_suffix(".py").read_text(encoding="utf-8")
        for part in parts:
            assert re.search(rf"(def |class |self\.|^    ){part}\b", source, re.MULTILINE), name


def test_the_reference_lists_everything_public():
    listed = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8").split()
    public = {*stqmle.__all__, *(f"datasets.{name}" for name in stqmle.datasets.__all__)}
    assert public - {*listed} == {"__version__", "datasets", "limits"}


def test_methods_of_the_results_take_self():
    for name, member in vars(stqmle.STQMLEResults).items():
        if inspect.isfunction(member):
            assert next(iter(inspect.signature(member).parameters)) == "self", name


def test_the_oldest_versions_tested_are_those_declared():
    declared = re.findall(
        r"(\S+)>=([\d.]+)", (ROOT / "setup.cfg").read_text().split("[options.p")[0]
    )
    pinned = dict(re.findall(r"(\S+)==([\d.]+)", (ROOT / "scripts" / "oldest.txt").read_text()))
    assert "numpy" in dict(declared)
    for name, version in declared:
        assert f"{pinned[name]}.".startswith(f"{version}."), name
