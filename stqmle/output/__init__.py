"""How either kind of results is shown.

`render` writes a page as text, HTML, LaTeX or CSV, and `summaries` gives it statsmodels' classes.
`drawing` has all use of matplotlib, and `significance` the adjustment for multiple testing.
`tables` tells ``summary_col`` and stargazer what to print, and `spacing` words a note on dates.
`template` lays results back on the grid that the data came on.
"""
