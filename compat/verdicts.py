"""Judges the outcomes of the working tree by those of the releases and by corrected.toml.

An outcome is a dict of ``value`` or ``error``, and ``warnings``: the class and text of each.
"""

import tomllib
from typing import NamedTuple

from compat.values import difference

KINDS = ("corrected", "disputed")


class Finding(NamedTuple):
    """One line of the report. Every kind but those of corrected.toml is a failure."""

    kind: str
    program: str
    detail: str


def read_entries(text, releases):
    """Return the kind of entry for each (program, release) in the text of corrected.toml."""
    entries = {}
    for kind, tables in tomllib.loads(text).items():
        for table in tables:
            complete = set(table) == {"programs", "release", "reason"} and table["reason"].strip()
            if kind not in KINDS or not complete or table["release"] not in releases:
                raise ValueError(
                    f"An entry is one of {KINDS}, with programs, a reason and a release among "
                    f"{list(releases)}. Correct [[{kind}]] {table}."
                )
            entries |= {(program, table["release"]): kind for program in table["programs"]}
    return entries


def _change(old, new):
    if "error" in old:
        return None
    return new["error"] if "error" in new else difference(old["value"], new["value"])


def _unsettled(now, later):
    """Word what a disputed program lacks: the result of a later release, or a warning."""
    if not (ran := [outcome for outcome in later if "value" in outcome]):
        return "no later release ran it, so nothing is disputed"
    if change := _change(ran[-1], now):
        return f"it must equal the later release: {change}"
    if not any(category == "StqmleWarning" for category, _ in now["warnings"]):
        return "the releases disagree, so it must give a StqmleWarning"
    return None


def judge(program, now, before, entries):
    """Yield the findings for one program; `before` has each release's outcome, oldest first."""
    if all("error" in outcome for outcome in (now, *before.values())):
        yield Finding("broken", program, f"runs nowhere: {now['error']}")
        return
    for position, (release, old) in enumerate(before.items()):
        change, kind = _change(old, now), entries.get((program, release))
        later = list(before.values())[position + 1 :]
        if change is None:
            if kind:
                yield Finding("stale", program, f"is listed, but does not differ from {release}")
        elif kind == "disputed" and (lack := _unsettled(now, later)):
            yield Finding("unsettled", program, f"since {release}, {lack}")
        else:
            kind = kind or ("raises" if "error" in now else "differs")
            yield Finding(kind, program, f"since {release}, {change}")


def warns_anew(now, old):
    """Return whether a program runs in both, and gives more distinct warnings than it did."""
    return "value" in now and "value" in old and len(now["warnings"]) > len(old["warnings"])
