"""The package's exceptions and warnings, and helpers that word them."""

from __future__ import annotations

import difflib
import itertools
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class StqmleError(Exception):
    """Base class of every error that stqmle raises."""


class InputError(StqmleError, ValueError):
    """An argument is not valid."""


class DataError(InputError):
    """The data or the formula do not make a panel regression."""


class WeightsError(InputError):
    """The spatial weights are not valid, or do not match the data."""


class ModelError(InputError):
    """The model has no exact likelihood, or the data cannot identify it."""


class LimitError(InputError):
    """The problem is beyond one of the limits in `stqmle.limits`."""


class StqmleWarning(UserWarning):
    """Base class of every warning that stqmle gives."""


def warn(message: str, category: type[Warning] = StqmleWarning) -> None:
    """Give a warning that points at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_plain(part) for part in value)
    is_numpy_scalar = getattr(value, "shape", None) == () and value.dtype.kind not in "mM"
    return value.item() if is_numpy_scalar else value


def examples(values: Collection[Any], most: int = 5) -> str:
    """List the first few offending values, and count the rest."""
    shown = ", ".join(repr(_plain(value)) for value in itertools.islice(values, most))
    rest = len(values) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence naming the closest known name, or an empty string."""
    close = difflib.get_close_matches(str(name), [str(each) for each in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(
            f"{argument}={value!r} is not known; use one of {examples(choices, 10)}."
            + suggest(value, choices)
        )


def check_keywords(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise `InputError` for the first keyword in `given` that is not in `known`."""
    for name in given:
        if name not in known:
            takes = f"It takes {examples(known, 20)}." if known else "It takes none."
            raise InputError(
                f"{caller} got the unknown keyword {name!r}.{suggest(name, known)} {takes}"
            )
