"""What a fit says about the response, in the user's rows and labels.

`rows` reads new data and gives their means and variances. On it stand `fitted` (fitted values,
effects and predictions) and `forecasts` (the future and the gaps), which return `intervals`.
`impacts` are the means' derivatives in the regressors.
"""
