"""Sizes beyond which a problem is refused before memory is spent on it.

They are read at each use, so a user with a larger machine can assign a higher value.

Examples
--------
>>> import stqmle
>>> stqmle.limits.MAX_COLUMNS
4000
>>> stqmle.limits.MAX_COLUMNS = 6_000
"""

MAX_COLUMNS = 4_000
"""Coefficients in the regression. A fit keeps 13 square matrices with this many rows."""

MAX_LINKS = 100_000_000
"""Non-zero entries of W."""

MAX_FACTOR_ENTRIES = 800_000_000
"""Entries in the sparse factor of ``I - cW`` or of the unit effects' precision, at 8 bytes each."""

MAX_PERIODS = 100_000
"""Periods implied by the time column, skipped ones included."""

MAX_GAPS = 1_000_000
"""Missing observations: the pairs of a unit and a period that have no value."""

MAX_TREND_GAPS = 500_000_000
"""Unobserved cells in `stqmle.trends`, in `stqmle.fill`, and in a model without spatial terms."""

MAX_PAIRS = 250_000_000
"""Pairs of one unit's observations, for Sen's slope. Each thread holds them, at 8 bytes each."""

MAX_GAP_FACTOR_ENTRIES = 100_000_000
"""Entries in the sparse factor of the gaps' precision, which a fit computes many times."""

MAX_FORECAST_CELLS = 200_000_000
"""Units times the periods that a forecast reaches ahead."""
