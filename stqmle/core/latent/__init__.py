"""Integrating out what the model has but the data do not: gap values, and effects.

The paper's panel is complete and has no effects, and a fit of it runs nothing here. Otherwise the
model is written for a complete panel as ``y = X beta + A b + u``. A has an indicator column for
each gap and each unit effect, and for a long record columns for the time effects too. Their
coefficients b, the *latent values*, are integrated out. That adds a term to the complete panel's
quadratic form, and one to its log-determinant.

Start with `latent_values`, which has A, the prior of b, and `Latent`, the interface through which
the rest of the package gets those terms. Each of four modules implements it:

- `marginal` is the general path, and the others are tested against it. It factorises the
  mixed-model `equations`, differentiates their determinant in `logdet`, and lets a `surrogate`
  steer the search if they are large.
- `within` is a closed form for fixed unit effects in a complete panel.
- `spectral` shortens the general path for random effects in a large complete panel.
- `serial` is a closed form for gaps or uneven dates without W, built on each unit's `runs` of gaps.
"""
