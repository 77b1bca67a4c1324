"""Saved models and results, which open in every later release.

An ordinary pickle names each class by its module, and holds NumPy's and pandas' internals. Either
may change. So a saved object is first taken apart into built-in values. Start at `archive`, the
format. `plain` takes apart arrays and labels, and `records` this package's objects and the user's
tables. `disk` writes and reads files, and `format1` opens older ones.

A change to saved state raises `FORMAT_VERSION`, adds a migration, and adds files to
``tests/saved``.
"""

from stqmle.saving.archive import FORMAT_VERSION
from stqmle.saving.format1 import register_old_modules

register_old_modules()

__all__ = ["FORMAT_VERSION"]
