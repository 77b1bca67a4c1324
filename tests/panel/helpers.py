"""Small panels, and a dense reading of `Terms` straight from its definition."""

import numpy as np
import pandas as pd
import patsy
from numpy.testing import assert_allclose, assert_array_equal

from stqmle.panel import from_formula


def grid_frame(nx=4, ny=3, years=range(2001, 2006), seed=0):
    """Return a balanced panel whose rows are in cell order."""
    rng = np.random.default_rng(seed)
    n, t = nx * ny, len(years)
    unit = np.tile(np.arange(n), t)
    return pd.DataFrame(
        {
            "year": np.repeat(list(years), n),
            "id": unit + 100,
            "x": unit // ny,
            "y": unit % ny,
            "elev": rng.uniform(0, 900, n)[unit],
            "g": np.array(["a", "b", "c"], dtype=object)[unit % 3],
            "zone": 10 * (unit // 2 % 2 + 1),
            "rain": rng.uniform(1, 5, n * t),
            "sky": rng.choice(["clear", "dull"], n * t).astype(object),
            "lst": rng.normal(size=n * t),
        }
    )


def build(formula, data, **options):
    defaults = {"time": "year", "coords": ("x", "y"), "eval_env": patsy.EvalEnvironment.capture(1)}
    return from_formula(formula, data, **(defaults | options))


def dense(terms):
    """Return the response (NT,) and the design (NT, k)."""
    n, responses, designs = terms.n_units, [], []
    for t in range(terms.n_periods):
        slots = terms.cells.period(t)
        blocks = [np.empty((n, 0))]
        for subterm in terms.subterms:
            block = np.ones((n, 1))
            for factor, contrast in zip(subterm.factors, subterm.contrasts, strict=True):
                if factor.varies == "time":
                    values = factor.values[np.full(n, t)]
                else:
                    values = slots[factor.values] if factor.varies == "cell" else factor.values
                if factor.categorical:
                    assert values.shape == (n,) and 0 <= values.min() <= values.max() < factor.size
                    values = contrast[values]
                else:
                    assert values.shape == (n, factor.size) and values.dtype == np.float64
                block = (values[:, :, None] * block[:, None, :]).reshape(n, -1)
            blocks.append(block)
        responses.append(slots[0])
        designs.append(np.hstack(blocks))
    response, design = np.concatenate(responses), np.vstack(designs)
    assert np.isfinite(response).all() and np.isfinite(design).all()
    assert design.shape[1] == len(terms.names)
    return response, design


def varies(panel):
    return [[factor.varies for factor in each.factors] for each in panel.terms.subterms]


def assert_same(panel, clean, names=True, rtol=1e-12):
    """Check that two panels give the likelihood the same numbers."""
    ours, theirs = panel.terms, clean.terms
    assert (ours.n_periods, ours.n_units) == (theirs.n_periods, theirs.n_units)
    assert not names or ours.names == theirs.names
    assert_array_equal(ours.gaps, theirs.gaps)
    for got, wanted in zip(dense(ours), dense(theirs), strict=True):
        got, wanted = np.delete(got, ours.gaps, 0), np.delete(wanted, ours.gaps, 0)
        assert_allclose(got, wanted, rtol=rtol, atol=rtol)
    assert (links(panel) != links(clean)).nnz == 0


def links(panel):
    keep = slice(None) if panel.keep is None else panel.keep
    return panel.weights.matrix[keep][:, keep]
