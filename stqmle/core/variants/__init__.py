"""Models beyond the paper's: `unit_effects`, `time_effects` and a `spatial_lag` of the response.

`stqmle.core.structure` calls on them when their option is set. The paper's own model runs none of
this code. ``docs/derivations.md`` derives each likelihood.
"""
