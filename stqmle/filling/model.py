"""`fill`: from a formula and data to filled images.

The data become a `Stack` of T images of N units. A cell is *clear* if it has a response and all
regressors. An image with some clear cells is filled from them and from the clearer images, the
`References`. A wholly cloudy one is then predicted from the others, the *sources*. Each of the two
ways has its own self-check, which hides clear cells in some *trials*, and gives the *scale* by
which to multiply the standard errors. The units are `shuffled` once, in a fixed way. The first
thousand are the *sample*, on which all images can be compared in memory.

Until then `fills` holds, for each image with gaps, a 2 x n array: the predictions of its n gaps,
and their variances.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import patsy
from tqdm import tqdm

from stqmle.errors import InputError, check_choice, check_keywords
from stqmle.filling import self_check
from stqmle.filling.in_time import Variogram
from stqmle.filling.parallel import Workers
from stqmle.filling.references import References, choose_references
from stqmle.filling.results import FillResults
from stqmle.filling.self_check import Errors, Trial
from stqmle.filling.stack import Stack, Store, new_store, read_stack

_KEYWORDS = ("time", "unit", "coords", "W", "wrap", "subset", "unobserved", "n_jobs", "progress")
_SAMPLE = 1_000  # units
_SCORED_CELLS = 2_000  # the most in one trial, so that trials count about equally
_LEAST_CLEAR_SOURCE = 0.05
_WHOLE_IMAGE_TRIALS = 100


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
        filled. If it is Dask-backed, the active scheduler does the work, and the images are kept in
        a temporary folder and not in memory.
    time : str or None
        The column or dimension of time; None for one image.
    unit, coords, W, wrap, subset, eval_env
        As in `stqmle.qmle`. By default a cell's neighbours are the four that share a side.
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
    >>> fit.summary_frame().round(1)
    """
    check_keywords("fill", unknown, (*_KEYWORDS, "eval_env"))
    check_choice("unobserved", unobserved, ("drop", "keep"))
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs):
        raise InputError(f"n_jobs={n_jobs!r} is not valid; give a number of images, or -1 for all.")
    places = {"time": time, "unit": unit, "coords": coords, "W": W, "wrap": wrap, "subset": subset}
    environment = patsy.EvalEnvironment.capture(eval_env, reference=1)
    stack = read_stack(formula, data, unobserved, eval_env=environment, **places)
    n_images, n_units = stack.shape
    shuffled = np.random.default_rng(0).permutation(n_units)

    # 1. See how clear each image is, and choose the references and the trials.
    clear_share, seen = np.zeros(n_images), np.zeros(n_units, dtype=bool)
    for t in range(n_images):
        clear = ~np.isnan(stack.clear_values(t))
        clear_share[t] = clear.mean()
        seen |= clear
    partly = np.flatnonzero((clear_share > 0) & (clear_share < 1)).tolist()
    numbers = choose_references(clear_share)
    trials = self_check.plan_trials(stack, numbers, clear_share)
    is_stack = bool(np.count_nonzero(clear_share) > 1)

    # 2. Fill the partly cloudy images, and then the trials in the same way.
    fills = new_store(stack.on_disk)
    estimates = np.full((n_images, 2), np.nan)
    with tqdm(unit=" images", disable=not progress) as bar:
        workers = Workers(stack, n_jobs, bar)
        needed = numbers if is_stack and len(partly) else numbers[:0]
        references = References(stack, needed, trials, shuffled[:_SAMPLE], workers)
        unseen_variance = references.variance_of_unseen(seen)
        jobs = (references.job(t, stack.clear_values(t)) for t in partly)
        for t, result in zip(partly, workers.run(jobs, len(partly), "Filling"), strict=True):
            gaps = np.isnan(stack.images[t])
            fills[t] = np.array([result.mean, result.variance + unseen_variance])[:, gaps]
            estimates[t] = result.b, result.sigma2
        errors = _try_clouds(stack, references, trials, shuffled, workers, is_stack)
    checks = {"partly cloudy": self_check.score(errors)}

    # 3. Predict the wholly cloudy images, and try that on whole images that are hidden.
    wholly = np.flatnonzero(clear_share == 0)
    sources = np.flatnonzero(clear_share >= min(_LEAST_CLEAR_SOURCE, clear_share[numbers].min()))
    errors = _fill_in_time(stack, fills, wholly, sources, shuffled[:_SAMPLE])
    checks["wholly cloudy"] = self_check.score(errors)

    # 4. Calibrate the standard errors. A gap that lacks a regressor had only a stand-in for it.
    counts = np.zeros((n_images, 2), dtype=np.int64)
    for t in range(n_images):
        gaps = np.isnan(stack.images[t])
        mean, variance = fills[t] if clear_share[t] < 1 else np.zeros((2, 0))
        if clear_share[t] > 0:
            se = checks["partly cloudy"]["scale"] * np.sqrt(variance)
            fills[t] = np.where(stack.has_regressors(t)[gaps], [mean, se], np.nan)
        else:
            se = checks["wholly cloudy"]["scale"] * np.sqrt(variance)
            fills[t] = np.array([mean, np.hypot(se, np.sqrt(unseen_variance[gaps]))])
        counts[t] = len(mean), np.isnan(fills[t][0]).sum()

    by_image = {"clear": clear_share, "gaps": counts[:, 0], "not_filled": counts[:, 1]}
    by_image |= {"b": estimates[:, 0], "sigma2": estimates[:, 1]}
    facts = stack.facts | {"is_stack": is_stack, "n_unseen": int(np.count_nonzero(~seen))}
    return FillResults(facts, stack.layout, stack.template, by_image, checks, stack.images, fills)


def _try_clouds(
    stack: Stack,
    references: References,
    trials: Sequence[Trial],
    shuffled: np.ndarray,
    workers: Workers,
    is_stack: bool,
) -> list[Errors]:
    """Fill each trial's image, and return the errors at the first of its hidden units.

    The baseline interpolates in time if there are other images (`is_stack`), and else in space.
    """

    def clouded(trial: Trial) -> np.ndarray:
        """Return the trial's image, with NaN also in the cells that it hides."""
        return np.where(trial.hidden, np.nan, stack.clear_values(trial.image))

    jobs = (references.job(trial.image, clouded(trial)) for trial in trials)
    errors = []
    for trial, result in zip(trials, workers.run(jobs, len(trials), "Checking"), strict=True):
        units = shuffled[trial.hidden[shuffled]][:_SCORED_CELLS]
        if is_stack:
            image_of = stack.images.__getitem__
            line = self_check.interpolate_in_time(image_of, stack.times, trial.image, units)
        else:
            line = self_check.interpolate_in_space(stack, clouded(trial), units)
        truth = stack.images[trial.image][units]
        se = np.sqrt(result.variance[units])
        errors.append(Errors(result.mean[units] - truth, se, line - truth))
    return errors


def _fill_in_time(
    stack: Stack, fills: Store, wholly: np.ndarray, sources: np.ndarray, sample: np.ndarray
) -> list[Errors]:
    """Put the predictions of the `wholly` cloudy images in `fills`, and return their self-check.

    Each trial leaves out one of the `sources`, and predicts its observed cells in the `sample`.
    A single source cannot tell how images differ, and then the predictions are NaN.
    """
    if not len(wholly) or len(sources) < 2:
        for t in wholly:
            fills[t] = np.full((2, np.isnan(stack.images[t]).sum()), np.nan)
        return []

    def complete(t: int) -> np.ndarray:
        """Return source `t`, with its predictions in its gaps."""
        image = stack.images[t].copy()
        if np.isnan(image).any():
            image[np.isnan(image)] = fills[t][0]
        return image

    times = stack.times
    sampled = {t: complete(t)[sample] for t in sources}
    variogram = Variogram.fit(times, stack.years, sources, np.array([*sampled.values()]))
    for t in wholly:
        result = variogram.predict(t, complete)
        fills[t] = np.array([result.mean, result.variance])[:, np.isnan(stack.images[t])]

    observed = np.array([stack.images[t][sample] for t in range(len(times))])
    errors = []
    for t in sources[:: math.ceil(len(sources) / _WHOLE_IMAGE_TRIALS)]:
        units = np.flatnonzero(~np.isnan(observed[t]))
        result, truth = variogram.predict(t, sampled.__getitem__), observed[t, units]
        line = self_check.interpolate_in_time(observed.__getitem__, times, t, units)
        se = np.sqrt(result.variance[units])
        errors.append(Errors(result.mean[units] - truth, se, line - truth))
    return errors
