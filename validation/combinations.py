"""Fit every supported combination of options, on both paths, beside its dense twin.

The data are simulated. Run ``python -m validation.combinations``.
"""

import warnings
from collections import Counter
from unittest import mock

import numpy as np

import stqmle
from tests.core.variants.test_combinations import SUPPORTED, assert_same_likelihood, build, name


def compare(options):
    """Yield each path's outcome, and its largest differences in params, covariance and llf."""
    twin = None
    for size in (10**6, 0):
        with mock.patch("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", size):
            assert_same_likelihood(options)
            model, other = build(options)
            results = model.fit()
        free = results.params.to_numpy()[len(results.beta) : -1]
        if results.on_boundary or results.params.get("phi") == 0:
            yield "on an edge", np.array([0, 0, abs(other.profile(free) - results.llf)])
            continue
        params, covariance, llf = twin = twin or other.fit(everywhere=True)
        scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
        apart = results.params - params, (results.cov_params() - covariance) / scale
        yield (
            "inside",
            np.array([*(np.abs(np.asarray(each)).max() for each in apart), abs(results.llf - llf)]),
        )


def main():
    """Print the counts, the largest differences and any combination beyond 1e-6."""
    warnings.simplefilter("ignore", stqmle.FitWarning)
    counts, worst = Counter(), np.zeros(3)
    for options in SUPPORTED:
        for outcome, apart in compare(options):
            counts[outcome] += 1
            worst = np.maximum(worst, apart)
            if not (apart <= 1e-6).all():
                print(name(options), outcome, apart, flush=True)
    print(f"{len(SUPPORTED)} combinations: {dict(counts)}")
    print("Largest differences: params {:.1e}, covariance {:.1e}, llf {:.1e}".format(*worst))


if __name__ == "__main__":
    main()
