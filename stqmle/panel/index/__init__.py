"""Deciding which period t and which unit i each row of the data belongs to.

The model needs T periods of N units, in the order of W, and the data are rows in any order. Start
with `layout`, which gives each row its cell ``t * N + i`` and finds the gaps. It numbers the
periods by `calendars` (which parses labels by `time_labels`) and the units by `units`.

Two modules use the result: `given_values` matches a user's values, such as ``by=``, to the rows,
and `splag` applies W to a regressor.
"""
