"""The package's exceptions and warnings, and helpers that word them.

Every error is a `StqmleError`, and every warning a `StqmleWarning`. A message names the argument, a
few of the offending values (`examples`), and the remedy or the likely spelling (`suggest`).
"""

from __future__ import annotations

import difflib
import itertools
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep
_QUIET = ContextVar("quiet", default=False)


class StqmleError(Exception):
    """Base class of every error that stqmle raises.

    Examples
    --------
    >>> import stqmle
    >>> try:
    ...     stqmle.datasets.simulate_lst(n_cells=4)
    ... except stqmle.StqmleError as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(StqmleError, ValueError):
    """An argument is not valid.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> stqmle.qmle("lst ~ year", df, time="year", coords=("x", "y"), dependence="spacial")
    Traceback (most recent call last):
        ...
    stqmle.errors.InputError: dependence='spacial' is not known; ... Did you mean 'spatial'?
    """


class DataError(InputError):
    """The data or the formula cannot be used as they are; the message says why.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> stqmle.trends("lst ~ year", df, time="yeer", coords=("x", "y"))
    Traceback (most recent call last):
        ...
    stqmle.errors.DataError: time 'yeer' is not in the data. Did you mean 'year'? ...
    """


class WeightsError(InputError):
    """The spatial weights are not valid, or do not match the data.

    Examples
    --------
    >>> import stqmle
    >>> stqmle.Weights([[0, 1], [1, 0]], ids=["a", "b", "c"])
    Traceback (most recent call last):
        ...
    stqmle.errors.WeightsError: W must be a square matrix ... for each of the 3 ids; ...
    """


class ModelError(InputError):
    """The model has no exact likelihood, or the data cannot identify it.

    Examples
    --------
    Two years cannot give both a trend and its standard error:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_years=2, n_regions=3)
    >>> stqmle.trends("lst ~ year", df, time="year", coords=("x", "y"))
    Traceback (most recent call last):
        ...
    stqmle.errors.ModelError: The formula has 2 columns, and the data 2 periods. ...
    """


class LimitError(InputError):
    """The problem is beyond one of the limits in `stqmle.limits`.

    Examples
    --------
    A mistyped year implies millions of periods:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> df.loc[0, "year"] = 2001001
    >>> stqmle.qmle("lst ~ year", df, time="year", coords=("x", "y"))
    Traceback (most recent call last):
        ...
    stqmle.errors.LimitError: time='year' implies 1,999,001 periods from 2001 to 2001001, ...
    """


class SourceError(DataError):
    """The files behind a Dataset are missing, or are no longer those of the fit."""


class StqmleWarning(UserWarning):
    """Base class of every warning that stqmle gives.

    Examples
    --------
    Turn the package's warnings into errors, so that a script stops at the first:

    >>> import warnings
    >>> import stqmle
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", stqmle.StqmleWarning)
    ...     try:
    ...         stqmle.Weights([[1, 1], [1, 0]], ids=["a", "b"])  # a is its own neighbour
    ...     except stqmle.StqmleWarning as warning:
    ...         print("diagonal" in str(warning))
    True
    """


def warn(message: str, category: type[Warning] = StqmleWarning) -> None:
    """Give a warning that points at the first caller outside the package."""
    if _QUIET.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back this thread's calls of `warn`.

    ``warnings.catch_warnings`` would change the filters of every thread, and may leave them so.
    """
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def _plain(value: Any) -> Any:
    """Return a NumPy scalar, or a tuple of them, as Python values that print without their type."""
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
