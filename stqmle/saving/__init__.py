"""Saved models and results, which open in every later release.

Read `archive` (the format), `plain` (arrays and labels as built-in values), `records` (the
package's objects, by fixed names), `user_data` (the user's own columns), `disk` and `format1`.
A change to saved state raises `FORMAT_VERSION`, adds a migration, and adds files to
``tests/saved``.
"""

from stqmle.saving.archive import FORMAT_VERSION
from stqmle.saving.format1 import register_old_modules

register_old_modules()

__all__ = ["FORMAT_VERSION"]
