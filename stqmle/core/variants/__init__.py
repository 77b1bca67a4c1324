"""The choices that a `Structure` holds besides its dependence, each an object.

`start` is the paper's treatment of the first period, or another. `effects`, `random_effects`,
`time_effects` and `lag` go beyond the paper. In each module the first class is the paper's choice,
and the interface of the others. `uneven` is the dependence for unevenly spaced dates.
"""
