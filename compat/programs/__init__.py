"""Short programs as users write them, on simulated data, in one file for each topic.

Every public function of a topic is a program, named ``topic.function`` or ``topic.function.case``.
It uses only the public interface, starts in an empty folder, and returns numbers, arrays, pandas or
xarray objects, or dicts and tuples of them. It must run on at least one version. What several
topics share belongs in `simulated`, since the cache watches only that file and the topic's own.
"""

import functools
import importlib
import inspect
import pkgutil


def cases(**inputs):
    """Make a function of one argument a program for each of the named inputs."""

    def mark(function):
        function.cases = inputs
        return function

    return mark


def collect():
    """Return every program by its name."""
    programs = {}
    for topic in (each.name for each in pkgutil.iter_modules(__path__) if each.name != "simulated"):
        module = importlib.import_module(f"{__name__}.{topic}")
        for name, function in inspect.getmembers(module, inspect.isfunction):
            if name.startswith("_") or function.__module__ != module.__name__:
                continue
            if not hasattr(function, "cases"):
                programs[f"{topic}.{name}"] = function
            for case, given in getattr(function, "cases", {}).items():
                programs[f"{topic}.{name}.{case}"] = functools.partial(function, given)
    return programs
