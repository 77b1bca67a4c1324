"""Fit every supported combination of options, on both paths, beside its dense twin.

The data are simulated. Run ``python -m validation.combinations``.
"""

from collections import Counter
from unittest import mock

import numpy as np

from tests.core.variants.test_combinations import SUPPORTED, assert_same_likelihood, build, name
from validation.common import in_parallel


def compare(options):
    """Yield each path's outcome, and its largest differences in params, covariance and llf."""
    twin = None
    for size in (10**6, 0):
        with mock.patch("stqmle.linalg.weight_matrix.EIGENVALUE_SIZE", size):
            assert_same_likelihood(options)
            model, other = build(options)
            results = model.fit()
        free = results.params.to_numpy()[len(results.beta) : -1]
        # Very near the edge, the dense fit's finite differences would leave the region.
        if results.on_boundary or results.params.get("phi") == 0 or other.spacing(free) < 5e-5:
            yield "on an edge", np.array([0, 0, abs(other.profile(free) - results.llf)])
            continue
        params, covariance, llf = twin = twin or other.fit(everywhere=True)
        scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
        apart = results.params - params, (results.cov_params() - covariance) / scale
        higher = "stqmle is higher" if results.llf > llf else "the dense fit is higher"
        yield (
            "inside" if abs(results.llf - llf) <= 1e-6 else higher,
            np.array([*(np.abs(np.asarray(each)).max() for each in apart), abs(results.llf - llf)]),
        )


def outcomes(options):
    """Return what `compare` yields, as a list that a worker can send back."""
    return list(compare(options))


def main():
    """Print the counts, the largest differences and any combination whose estimates differ."""
    counts, worst = Counter(), np.zeros(3)
    results = in_parallel(outcomes, [(options,) for options in SUPPORTED])
    for options, paths in zip(SUPPORTED, results, strict=True):
        outcome, apart = paths[0][0], np.max([apart for _, apart in paths], axis=0)
        if not (apart[[0, 2]] <= 1e-6).all():
            print(name(options), outcome, apart, flush=True)
        else:
            worst = np.maximum(worst, apart)
        counts[outcome] += 1
    print(f"{len(SUPPORTED)} combinations: {dict(counts)}")
    print("The others differ by: params {:.1e}, covariance {:.1e}, llf {:.1e}".format(*worst))


if __name__ == "__main__":
    main()
