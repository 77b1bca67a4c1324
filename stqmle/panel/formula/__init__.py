"""From the text of a formula to the values and the coding of its factors.

A factor is one piece of Python code in a formula, such as ``year`` or ``C(region)``. patsy parses
the formula and chooses the contrasts, but it never sees the data: it would build the whole design
matrix, which a large panel cannot afford. Each factor is evaluated here, by itself.

Start with `expressions`, which evaluates one factor, and `values`, which holds the result. `spec`
is the whole right side, as kept for tests and prediction. These three draw on `patsy_compat` (all
reliance on patsy's internals), `functions` (splines, ``center``, ``years`` and the user's own
functions) and `factor_code` (the syntax tree, and following NaN through it).
"""
