"""What is in the model but is not observed: gaps, unit effects and many time effects.

All are columns A of indicators with coefficients b, ``y = X beta + A b + u``, and b is integrated
out. Read `block` (the interface), `loadings` (A), `prior`, `marginal` (the general path), `within`
and `serial` (closed forms, tested against it), `posterior` (b given the data) and `limit`.
The general path is built from `system` (its equations), `volume` (their determinant) and `guide`;
`spectral` shortens it for random effects in a complete panel.
"""
