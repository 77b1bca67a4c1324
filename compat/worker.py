"""Runs programs under one copy of the package: ``python -m compat.worker SOURCE OUTPUT``.

Standard input gives a regular expression for their names, and the outcomes are written as JSON.
"""

import contextlib
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

from compat.values import plain


def outcome(program):
    """Run a program in an empty folder, and return its value or error, and its warnings."""
    from stqmle import StqmleWarning

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            found = {"value": plain(program())}
        except Exception as error:
            found = {"error": " ".join(f"{type(error).__name__}: {error}".split())}
    told = set()
    for each in caught:
        category = StqmleWarning if issubclass(each.category, StqmleWarning) else each.category
        told.add((category.__name__, str(each.message)))
    return found | {"warnings": sorted(told)}


def main(source, output):
    """Run the chosen programs, and check that all of the package came from `source`."""
    sys.path.insert(0, source)
    from compat.programs import collect

    wanted = re.compile(sys.stdin.read())
    outcomes = {name: outcome(each) for name, each in collect().items() if wanted.search(name)}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "stqmle" and getattr(module, "__file__", None):
            assert Path(module.__file__).is_relative_to(Path(source, "stqmle")), module.__file__
    Path(output).write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
