"""All reliance on patsy, and on the Python code in a formula.

Read `patsy_compat`, `expressions` (one factor; with `transforms`, `dates` and `references`),
`values` (what it gives) and `spec` (the whole right side). `rewriting`, `tracing`, `other_rows`,
`syntax` and `screening` catch what would be silently wrong.
"""
