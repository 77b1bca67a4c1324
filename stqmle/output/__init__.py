"""How either kind of results, a regression or average trends, is shown.

Nothing here estimates anything. Start at `summaries`, which lays out a summary and writes it as
text, HTML, LaTeX or CSV. `drawing` has all use of matplotlib, and `template` lays results back on
the grid that the data came on. `significance` adjusts p-values for multiple testing, and `tables`
tells ``summary_col`` and stargazer what to print.
"""
