"""The numbers behind the diagnostics; `stqmle.results.advice` words them.

`error_model` looks at the innovations, `unweighted` fits the mean without spatial weighting, and
`concentration` finds units that carry too much of a coefficient. `specification` has the LM and
CD tests.
"""
