"""Every public name has an example, and each example prints what it shows.

An example may assume ``import stqmle`` and nothing else.
"""

import doctest
import inspect
import re
import sys

import pytest

import stqmle

# A member of these may be shown in the example of its class instead of in its own.
TOURED = (stqmle.STQMLE, stqmle.STQMLEResults, stqmle.TrendResults, stqmle.FillResults)
# Only the package calls these.
INTERNAL = {"Subsample.from_fits", "Subsample.from_plain", "Subsample.to_plain"}
INTERNAL |= {"STQMLEResults.default_model_infos"}  # which statsmodels' summary_col reads
# What an example needs beyond the required packages, by a pattern in its code.
OPTIONAL = {
    r"\.plot_": "matplotlib",
    r"xarray|mod11a2": "xarray",
    r"to_netcdf": "netCDF4",
    r"geopandas": "geopandas",
    r"libpysal": "libpysal",
}


def public_names():
    """Yield each name, what it names, and its class if it is a member."""
    for module in (stqmle, stqmle.datasets):
        for name in sorted(set(module.__all__) - {"__version__"}):
            exported = getattr(module, name)
            yield name, exported, None
            for member in vars(exported) if inspect.isclass(exported) else ():
                if member[0] != "_" and f"{name}.{member}" not in INTERNAL:
                    yield f"{name}.{member}", getattr(exported, member), exported


def example_code(named):
    section = (inspect.getdoc(named) or "").partition("\nExamples\n--------\n")[2]
    return "".join(each.source for each in doctest.DocTestParser().get_examples(section))


def is_shown(name, named, owner):
    used = rf"\.{name.rpartition('.')[2]}\b"
    return example_code(named) or (owner in TOURED and re.search(used, example_code(owner)))


EXAMPLES = {name: named for name, named, _ in public_names() if example_code(named)}


def test_every_public_name_has_an_example():
    assert [entry[0] for entry in public_names() if not is_shown(*entry)] == []


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Keep the examples' files, figures and raised limits from outliving them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for limit in filter(str.isupper, dir(stqmle.limits)):
        monkeypatch.setattr(stqmle.limits, limit, getattr(stqmle.limits, limit))
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("name", EXAMPLES)
def test_example_prints_what_it_shows(name):
    for pattern, package in OPTIONAL.items():
        if re.search(pattern, example_code(EXAMPLES[name])):
            pytest.importorskip(package)
    text, report = inspect.getdoc(EXAMPLES[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"stqmle": stqmle}, name, None, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        example, out=report.append
    )
    assert not outcome.failed, "".join(report)
    assert outcome.attempted
