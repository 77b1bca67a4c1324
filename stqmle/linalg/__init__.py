"""Sparse linear algebra and calculus that know no model.

Read `cholesky` (factorisations, with `fill_in`, `inverse`, `mixture`, `pieces` and `threads`),
`W` (W as an operator, with `directed`), then `spectrum` and `logdet` (``log det(I - cW)`` from
few factorisations). `jet` carries derivatives through formulas, `newton` climbs with them, and
`columns` holds a matrix that is part dense and part sparse.
"""
