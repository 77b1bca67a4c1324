"""Sparse linear algebra and calculus. It knows the weights W, but no model and no labels.

A fit of the paper's model needs, in this order:

1. `weight_matrix`: W as an operator, with factorisations of ``I - cW`` from `cholesky`.
2. `logdet`: ``f(c) = log det(I - cW)`` and its derivatives, from few of those factorisations.
   `directed` bounds the range of c when W's eigenvalues are complex.
3. `jet`, which carries derivatives through the likelihood's formula, and `newton`, which climbs it.

Gaps and unit effects add a sparse precision matrix. `combination` forms and factorises it for each
value of the parameters, and `inverse` finds what is needed of its inverse. Throughout, `columns`
holds a matrix that is part dense and part sparse, and `threads` limits the threads of BLAS.
"""
