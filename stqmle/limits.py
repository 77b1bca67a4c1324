"""Sizes beyond which a problem is refused before memory is spent on it.

They are read at each use, so a user with a larger machine can assign a higher value.
"""

MAX_COLUMNS = 4_000
"""Columns of the design matrix. The likelihood keeps 13 matrices of this order."""

MAX_LINKS = 100_000_000
"""Non-zero entries of W."""

MAX_FACTOR_ENTRIES = 800_000_000
"""Entries in the sparse factor of ``I - cW``, at 8 bytes or more each."""

MAX_PERIODS = 100_000
"""Periods implied by the time column, skipped ones included."""

MAX_GAPS = 1_000_000
"""Unobserved (unit, period) cells."""

MAX_GAP_FACTOR_ENTRIES = 100_000_000
"""Entries in the sparse factor of the gaps' precision, which a fit computes about 100 times."""

MAX_FORECAST_CELLS = 200_000_000
"""Units times the periods that a forecast reaches ahead."""
