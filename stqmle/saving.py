"""The version of saved models and results.

Their state is a dict of plain values, arrays and the panel's records; nothing of the numerical
core is pickled. A change to that state raises `FORMAT_VERSION`, adds a migration to `unstamp`, and
adds a file to ``tests/saved``.
"""

from __future__ import annotations

from typing import Any

from stqmle._version import __version__
from stqmle.errors import InputError

FORMAT_VERSION = 1


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Add the format version, and the release that wrote it."""
    return state | {"format_version": FORMAT_VERSION, "written_by": __version__}


def unstamp(state: dict[str, Any]) -> dict[str, Any]:
    """Return a saved state in the current format."""
    state = dict(state)
    version, release = state.pop("format_version"), state.pop("written_by")
    if version > FORMAT_VERSION:
        raise InputError(
            f"These results were saved by stqmle {release} in format version {version}, and this "
            f"release reads versions up to {FORMAT_VERSION}. Upgrade stqmle."
        )
    return state
