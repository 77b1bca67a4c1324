"""The paper's model and estimator, on arrays. Start at `estimation.estimate`, the whole procedure.

It draws on these modules, in the paper's order:

- `process`: the errors, equations (2) and (3), and the determinants of equation (4);
- `parameters` and `dependence`: theta, and its stationary region, equation (9);
- `moments`: the quadratic form, equation (10);
- `likelihood`: equation (4) itself, with beta and sigma2 profiled out;
- `search` and `multistart`: its highest peak.

`structure` holds the choice of model, and `problem` ties that to the data. That is all of the
paper's own case, a complete panel without effects. `variants` adds unit effects, time effects and a
spatial lag; `latent` integrates out gaps and effects; and `sign_identification` finds the signs
that gaps can hide. ``docs/derivations.md`` derives what the paper does not have.
"""
