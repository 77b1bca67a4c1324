"""Which period and which unit each row belongs to.

Read `time_labels` and `calendars` (with `year_parts` and `model_dates`), `units`,
then `placement`, which puts rows in cells, and `layout`, which keeps the labels. `spatial_lag`
uses both to apply W to any rows, and `given_values` to match a user's values to them.
"""
