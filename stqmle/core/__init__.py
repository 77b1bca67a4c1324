"""The paper's model and estimator, on arrays. Each module names the equations that it computes.

In the paper's order:

- `parameters`: theta, and any further parameters, by name;
- `filter` and `process`: the errors, equations (2) and (3);
- `dependence`: the stationary region, equation (9), and restrictions on theta;
- `variants.start`: the first period, and the determinants of equation (4);
- `moments` and `forms`: its quadratic form, equation (10);
- `likelihood`: equation (4) itself;
- `search` and `survey`: its maximum, which `estimate` records; `mirrors` finds equal peaks.

`variants` and `latent` go beyond the paper. `structure` gathers the choices among all these,
and `problem` ties a structure to data: it is the way in.
"""
