"""`fill`: from a formula and data to filled images.

The data become a `Stack` of T images of N units. A cell is *clear* if it has a response and all
regressors. An image with some clear cells is filled from them and from the clearer images, the
`References`. A wholly cloudy one is predicted from those alone. Each of the two ways has its own
self-check, which gives the *scale* by which to multiply its standard errors.

`fills` has a 2 x n array for each image: the predictions of its n gaps, and their variances until
`_calibrate` makes them standard errors.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import patsy
from tqdm import tqdm

from stqmle.errors import InputError, check_choice, check_keywords, warn
from stqmle.filling import self_check
from stqmle.filling.in_time import Variogram
from stqmle.filling.parallel import Workers
from stqmle.filling.references import References
from stqmle.filling.results import FillResults
from stqmle.filling.self_check import Errors
from stqmle.filling.stack import Stack, Store, new_store, read_stack

_KEYWORDS = ("time", "unit", "coords", "W", "wrap", "subset", "unobserved", "n_jobs", "progress")
# The trials that may narrow the intervals. A whole image is about one draw, as its level dominates.
_ENOUGH_TRIALS = {"partly cloudy": 6, "wholly cloudy": 20}


def fill(
    formula: str,
    data: Any,
    *,
    time: Hashable | None,
    unit: Hashable | None = None,
    coords: tuple[Hashable, Hashable] | None = None,
    W: Any = None,
    wrap: bool = False,
    subset: Any = None,
    unobserved: str = "drop",
    n_jobs: int | None = None,
    progress: bool = False,
    eval_env: int | patsy.EvalEnvironment = 0,
    **unknown: Any,
) -> FillResults:
    """Fill the gaps in a stack of images, or in one image, with standard errors.

    Each image is regressed on the others, and its residuals are interpolated under the clouds. A
    wholly cloudy image is predicted from its neighbours in time and season. The method also fills
    clear cells that it has hidden, which measures its error and calibrates its intervals.

    Parameters
    ----------
    formula : str
        ``"lst ~ 1"``, or with regressors that vary over the map, as in ``"lst ~ elevation"``. Each
        image has its own intercept and coefficients, so terms for the date or season do nothing.
    data : DataFrame or xarray.Dataset
        As in `stqmle.qmle`, with NaN in the gaps. It is never modified. Only its own dates are
        filled. If it is a Dask-backed stack, the active scheduler does the work, and the images
        are kept in a temporary folder and not in memory.
    time : str or None
        The column or dimension of time; None for one image.
    unit, coords, W, wrap, eval_env
        As in `stqmle.qmle`. By default a cell's neighbours are the four that share a side.
    subset : optional
        As in `stqmle.qmle`. Cells and dates that it never chooses are left out. Any other value
        that it rejects, as a quality mask would, becomes a gap and is filled.
    unobserved : {"drop", "keep"}
        Whether cells that no image of a stack sees, such as the sea, are left out or filled. In a
        single image they are what is filled; leave the sea out with `subset`.
    n_jobs : int, optional
        How many images to fill at once, as in joblib. By default all cores are used, or fewer if
        the images are large. The result does not depend on it.
    progress : bool
        Show a progress bar.

    Returns
    -------
    FillResults

    See Also
    --------
    STQMLEResults.fill_gaps : Predictions of the gaps under a regression that you have fitted.

    Examples
    --------
    Hide two simulated values, as a cloud would, and recover them:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> df.loc[[1000, 1001], "lst"].round(2).tolist()
    [11.19, 13.05]
    >>> df.loc[[1000, 1001], "lst"] = float("nan")
    >>> fit = stqmle.fill("lst ~ elevation", df, time="year", coords=("x", "y"))
    >>> fit.summary_frame()[["x", "y", "year", "mean", "mean_se"]].round(1)
        x  y  year  mean  mean_se
    0  10  1  2006  11.5      0.7
    1  11  1  2006  12.9      0.6
    """
    check_keywords("fill", unknown, (*_KEYWORDS, "eval_env"))
    check_choice("unobserved", unobserved, ("drop", "keep"))
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs):
        raise InputError(f"n_jobs={n_jobs!r} is not valid; give a number of images, or -1 for all.")
    places = {"time": time, "unit": unit, "coords": coords, "W": W, "wrap": wrap, "subset": subset}
    environment = patsy.EvalEnvironment.capture(eval_env, reference=1)
    stack = read_stack(formula, data, unobserved, eval_env=environment, **places)
    fills, estimates = new_store(stack.on_disk), np.full((stack.shape[0], 2), np.nan)
    errors: dict[str, list[Errors]] = {kind: [] for kind in _ENOUGH_TRIALS}
    with tqdm(unit=" images", disable=not progress) as bar:
        # 1. Fill the clearer images roughly, to be the others' regressors.
        workers = Workers(stack, n_jobs, bar)
        references = References(stack, workers)

        # 2. Fill the partly cloudy images, and try the same on clear cells that are hidden.
        if partly := stack.partly_cloudy.tolist():
            jobs = (references.job(t, stack.clear_values(t)) for t in partly)
            for t, result in zip(partly, workers.run(jobs, len(partly), "Filling"), strict=True):
                fills[t] = np.array([result.mean, result.variance])[:, np.isnan(stack.images[t])]
                estimates[t] = result.b, result.sigma2
            errors["partly cloudy"] = self_check.try_clouds(stack, references, workers)

    # 3. Predict the wholly cloudy images, and try the same on whole images that are hidden.
    errors["wholly cloudy"] = _fill_in_time(stack, references, fills)

    # 4. Calibrate the standard errors, and count what is left.
    checks = {kind: self_check.score(errors[kind], _ENOUGH_TRIALS[kind]) for kind in errors}
    n_gaps, n_not_filled = _calibrate(stack, fills, checks, references.variance_of_unseen())
    if n_not_filled.sum() > n_gaps.sum() / 2:
        warn(f"Most gaps stay NaN ({n_not_filled.sum():,}). The summary's notes say why.")
    by_image = {"clear": stack.clear_share, "gaps": n_gaps, "not_filled": n_not_filled}
    by_image |= {"b": estimates[:, 0], "sigma2": estimates[:, 1]}
    facts = stack.facts | {"is_single": stack.is_single}
    return FillResults(facts, stack.layout, stack.template, by_image, checks, stack.images, fills)


def _fill_in_time(stack: Stack, references: References, fills: Store) -> list[Errors]:
    """Put the predictions of the wholly cloudy images in `fills`, and return their self-check.

    A single reference cannot tell how images differ, and then the predictions are NaN.
    """
    wholly = np.flatnonzero(stack.clear_share == 0).tolist()
    if not wholly or len(references.numbers) < 2:
        for t in wholly:
            fills[t] = np.full((2, stack.shape[1]), np.nan)
        return []

    def half_squares(t: int) -> np.ndarray:
        """Return half the mean squared difference of the clear cells of `t` from each other one."""
        differences = np.array([*references.sample_without(t).values()])
        differences -= stack.clear_values(t)[stack.sample]
        return np.ma.masked_invalid(differences**2).mean(axis=1).filled(np.nan) / 2

    variogram = Variogram.fit(stack.times, stack.years, references.numbers, half_squares)
    for t in wholly:
        result = variogram.predict(t, references.image)
        fills[t] = np.array([result.mean, result.variance])
    return self_check.try_whole_images(stack, references, variogram)


def _calibrate(
    stack: Stack, fills: Store, checks: dict[str, dict[str, Any]], unseen_variance: np.ndarray
) -> np.ndarray:
    """Turn the variances in `fills` into standard errors, and count each image's gaps.

    A standard error is ``sqrt(scale^2 variance + unseen_variance)``. The last is (N,), and zero but
    for units that no image sees. A gap that lacks a regressor was filled with a stand-in for it,
    and becomes NaN. The result is 2 x T: the numbers of gaps, and of those that are NaN.
    """
    counts = np.zeros((2, stack.shape[0]), dtype=np.int64)
    for t, share in enumerate(stack.clear_share):
        gaps = np.isnan(stack.images[t])
        mean, variance = fills[t] if share < 1 else np.zeros((2, 0))
        scale = checks["partly cloudy" if share else "wholly cloudy"]["scale"]
        calibrated = np.array([mean, np.sqrt(scale**2 * variance + unseen_variance[gaps])])
        calibrated[:, ~stack.has_regressors(t)[gaps]] = np.nan
        fills[t] = calibrated
        counts[:, t] = len(mean), np.isnan(calibrated[0]).sum()
    return counts
