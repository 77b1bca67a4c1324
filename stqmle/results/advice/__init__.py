"""The diagnostics, and the summary's notes.

`findings` gathers the checks (with `departures`, on the `quantities` that users read), `notes`
words them, `remedies` knows what a model would accept, and `diagnostics` lays them out.
`specification` is the table of LM and CD tests.
"""
