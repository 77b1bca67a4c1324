"""`FillResults`: the filled images as a table, a Dataset and a figure, and their summary.

There are T images of N units. The results hold each image as it was observed, with NaN in its
*gaps*, and its *fills*: a 2 x n array of the predictions and standard errors of those n gaps. Both
are in a `Store`, which is in a temporary folder if the data were Dask-backed. The *self-check* has
a row of figures for the partly cloudy images and one for the wholly cloudy, each from some *trials*
that hid clear cells.
"""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stqmle.errors import DataError, InputError, examples
from stqmle.filling.stack import OnDisk, Store
from stqmle.output import drawing, summaries
from stqmle.output.template import Template
from stqmle.panel import Layout
from stqmle.panel.sources.tables import is_raster
from stqmle.results.predictions import PredictionResults, with_places
from stqmle.saving import archive, disk

_CHECK_COLUMNS = [
    *("trials", "cells", "mae", "rmse", "mae_linear", "rmse_linear"),
    *("coverage", "coverage_lowest", "coverage_unscaled", "scale"),
]


def _layer(images: Store, fills: Store, se: bool, t: int) -> np.ndarray:
    """Return image `t` with its gaps filled or, if `se`, the (N,) standard errors of that."""
    observed = images[t]
    layer = np.zeros(len(observed)) if se else observed.copy()
    layer[np.isnan(observed)] = fills[t][int(se)]
    return layer


@dataclass(eq=False, repr=False)
class FillResults:
    """The results of `stqmle.fill`.

    Examples
    --------
    A simulated cloud over the west of a simulated map, in one year:

    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=1)
    >>> df["lst"] = df["lst"].mask((df["year"] == 2010) & (df["x"] < 8))
    >>> fit = stqmle.fill("lst ~ 1", df, time="year", coords=("x", "y"))
    >>> fit.formula, fit.n_not_filled
    ('lst ~ 1', 0)
    >>> int(fit.images.loc[2010, "gaps"])
    35
    >>> fit.self_check["trials"].to_dict()
    {'partly cloudy': 16}
    >>> fit.summary_frame().columns.tolist()
    ['x', 'y', 'year', 'mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
    >>> dict(fit.to_xarray()["filled"].sizes)
    {'year': 19, 'y': 12, 'x': 23}
    >>> table, figure = fit.summary(), fit.plot_map(2010)
    >>> fit.save("fill.pickle")
    >>> stqmle.FillResults.load("fill.pickle").formula
    'lst ~ 1'
    """

    _facts: dict[str, Any]
    _layout: Layout
    _template: Template
    _by_image: dict[str, np.ndarray]
    _checks: dict[str, dict[str, Any]]
    _images: Store
    _fills: Store

    def __repr__(self) -> str:
        """Name the formula and the size, and point to the summary."""
        return (
            f"<FillResults of {self.formula!r}: N = {len(self._layout.units):,}, "
            f"T = {len(self._layout.periods):,}; see .summary()>"
        )

    @property
    def formula(self) -> str:
        """The formula that was given."""
        return self._facts["formula"]

    @property
    def n_not_filled(self) -> int:
        """How many gaps could not be filled, and are NaN."""
        return int(self._by_image["not_filled"].sum())

    @property
    def images(self) -> pd.DataFrame:
        """A row for each image.

        The columns are the share that is ``clear``, the number of ``gaps`` and of those
        ``not_filled``, and the estimates ``b`` (smoothness, up to 1) and ``sigma2``. An image
        that is wholly clear or wholly cloudy has no estimates.
        """
        return pd.DataFrame(self._by_image, self._layout.periods.copy(), copy=True)

    @property
    def self_check(self) -> pd.DataFrame:
        """The errors on clear cells that were hidden, for partly and for wholly cloudy images.

        The columns are the numbers of ``trials`` and of scored ``cells``; ``mae`` and ``rmse``,
        and those of linear interpolation, ``mae_linear`` and ``rmse_linear``; the ``scale`` by
        which the standard errors were multiplied; and the ``coverage`` of 95% intervals, that of
        the worst trial (``coverage_lowest``) and that without the scale (``coverage_unscaled``).
        Each trial is judged with the scale that the others give. A kind without trials has no row.
        """
        tried = {kind: row for kind, row in self._checks.items() if row["trials"]}
        return pd.DataFrame([*tried.values()], pd.Index([*tried], name="images"), _CHECK_COLUMNS)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each gap.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha`` of the unobserved values. They are calibrated at 0.05.

        Returns
        -------
        DataFrame
            The unit, the time, ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        numbers, n_units = range(len(self._layout.periods)), len(self._layout.units)
        cells = np.concatenate(
            [t * n_units + np.flatnonzero(np.isnan(self._images[t])) for t in numbers]
        )
        mean, se = np.hstack([self._fills[t] for t in numbers])
        table = PredictionResults(mean, se**2, pd.RangeIndex(len(cells)), None).summary_frame(alpha)
        return with_places(table, self._layout, cells)

    def to_xarray(self) -> Any:
        """Return the filled images on the input's whole grid, with its CRS and attributes.

        Returns
        -------
        xarray.Dataset
            ``filled``, the response with its gaps filled, and ``filled_se``, which is 0 where it
            was observed. It is ready for ``to_netcdf``, and each variable for ``rio.to_raster``.
            It is Dask-backed if the stack was. Units that are not on a grid lie along one
            dimension.
        """
        name, units = self._facts["response"], self._template.units
        layers = {
            "filled": (self._stacked(se=False), f"{name}, with its gaps filled", units),
            "filled_se": (
                self._stacked(se=True),
                "Standard error of a filled gap; 0 where observed",
                units,
            ),
        }
        attrs = self._facts["dataset_attrs"] | {"formula": self.formula}
        dataset = self._template.dataset(layers, attrs)
        dataset["filled"].attrs |= self._facts["response_attrs"]
        return dataset

    def _stacked(self, se: bool) -> Any:
        """Return the T x N filled images or, if `se`, their standard errors; lazily if on disk."""
        layer_of: Callable[[int], np.ndarray] = partial(_layer, self._images, self._fills, se)
        numbers, shape = range(len(self._layout.periods)), (len(self._layout.units),)
        if not isinstance(self._images, OnDisk):
            return np.array([layer_of(t) for t in numbers])
        dask, array = importlib.import_module("dask"), importlib.import_module("dask.array")
        later = dask.delayed(layer_of, name=f"stqmle-fill-{dask.base.tokenize(self._fills, se)}")
        return array.stack([array.from_delayed(later(t), shape, float) for t in numbers])

    def plot_map(
        self,
        period: Any = None,
        *,
        label: str | None = None,
        limits: tuple[float, float] | None = None,
        cmap: Any = None,
        ax: Any = None,
    ) -> Any:
        """Map one image as it was observed and as it is filled, and the standard errors.

        Parameters
        ----------
        period : label, optional
            The image's time, or text that begins only its label, such as "2010-07". By default,
            the image that is nearest to half cloudy.
        label, limits, cmap : optional
            The label, ends and colours of the scale that the first two maps share.
        ax : three matplotlib axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout, t = self._layout, self._position(period)
        if ax is not None and np.size(ax) != 3:
            raise InputError("ax must hold three axes, as from plt.subplots(1, 3).")
        observed = self._images[t]
        filled, se = (_layer(self._images, self._fills, se, t) for se in (False, True))
        name, units = self._facts["response"], self._template.units
        label = label or (f"{name}, {units}" if units else name)
        limits = drawing.colour_scale(filled, False, limits)[:2]
        largest_se = drawing.colour_scale(np.nan_to_num(se), False, None)[1] or 1.0
        when = f", {layout.periods[[t]].astype(str)[0]}" if layout.calendar else ""
        maps = {
            f"Observed{when}": (observed, label, cmap, limits),
            "Filled": (filled, label, cmap, limits),
            "Standard error": (se, label, "magma_r", (0.0, largest_se)),
        }
        axes = drawing.three_maps(layout) if ax is None else np.ravel(ax)
        for panel, (title, (values, text, colours, ends)) in zip(axes, maps.items(), strict=True):
            drawing.draw_map(layout, values, text, False, panel, colours, ends)
            panel.set_title(drawing.plain(title))
        return axes[0].figure

    def _position(self, period: Any) -> int:
        """Return the number of the image at `period`, or of the one most nearly half clear."""
        layout, clear = self._layout, self._by_image["clear"]
        if period is None:
            return int(np.argmin(np.abs(clear - 0.5) + (self._by_image["gaps"] == 0)))
        if layout.calendar is None:
            raise InputError("There is one image, without a time. Leave out period.")
        label = period.values[()] if is_raster(period) else period  # as in data["time"][3]
        names = layout.periods.astype(str)
        if isinstance(label, str) and (begins := names.str.startswith(label)).any():
            if begins.sum() > 1 and label not in names:
                raise InputError(f"{label!r} has the images {examples(names[begins])}. Give one.")
            return int(begins.argmax())  # a day or a month may leave out the rest of its label
        t = -1
        with contextlib.suppress(DataError):
            t = layout.period_position(label)
        if not 0 <= t < len(names):
            raise InputError(f"There is no image at {period!r}. The times are {examples(names)}.")
        return t

    def summary(self) -> Any:
        """Summarise what was filled, and the errors on clear cells that were hidden.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, shows as HTML in Jupyter, and has ``as_latex`` and ``as_csv``.
        """
        periods, images = self._layout.periods, self.images
        first, last = periods[[0, -1]].astype(str)
        span = {"n_periods": len(periods), "first_period": first, "last_period": last}
        n_units, n_gaps = len(self._layout.units), images["gaps"].sum()
        left = {
            "Formula": self.formula,
            "Periods (T)": summaries.period_range(span),
            "Wholly cloudy images": f"{(images['clear'] == 0).sum():,}",
        }
        right = {
            "Units (N)": f"{n_units:,}",
            "Gaps": f"{n_gaps:,} ({n_gaps / (n_units * len(periods)):.1%})",
            "Not filled": f"{self.n_not_filled:,}",
        }
        tables = [self._check_rows(kind, row) for kind, row in self.self_check.iterrows()]
        heading = summaries.heading(left, right)
        return summaries.Summary(summaries.Page("Filled gaps", heading, tables, [], self._notes()))

    def _check_rows(self, kind: str, row: pd.Series) -> summaries.Rows:
        """Return one row of the self-check as a table of text: the fill's errors, and a line's."""
        hidden = "Under clouds" if kind == "partly cloudy" else "Whole images"
        line = f"Linear interpolation in {'space' if self._facts['is_single'] else 'time'}"
        rows = [[f"{hidden}: {row['cells']:,.0f} hidden cells", "MAE", "RMSE", "In 95% interval"]]
        for name, suffix, cover in [("fill", "", f"{row['coverage']:.1%}"), (line, "_linear", "")]:
            if not np.isnan(row[f"mae{suffix}"]):
                errors = [summaries.number(row[each + suffix], 3) for each in ("mae", "rmse")]
                rows.append([name, *errors, cover])
        return rows

    def _notes(self) -> list[str]:
        """Return how the intervals were calibrated, what was not filled, and any doubts."""
        images, notes = self.images, []
        was_filled = images["gaps"] > images["not_filled"]
        for kind, row in self._checks.items():
            if not (was_filled & ((images["clear"] == 0) == (kind == "wholly cloudy"))).any():
                continue
            if row["scale"] == 1:
                notes.append(
                    f"The standard errors in {kind} images are not calibrated: too little could be "
                    "hidden for that, or it was filled exactly."
                )
            else:
                notes.append(
                    f"The standard errors in {kind} images are multiplied by {row['scale']:.2f}, "
                    f"as the intervals of {row['trials']} trials covered "
                    f"{row['coverage_unscaled']:.0%} without that. One date may still be well off "
                    f"95%: the worst trial has {row['coverage_lowest']:.0%}."
                )
            if row.get("rmse", 0) > 1.05 * row.get("rmse_linear", np.inf):
                notes.append(
                    f"For {kind} images, linear interpolation was the closer on these data."
                )
        has_clear = images["clear"] > 0
        counts = {
            "Gaps that are NaN, for a missing regressor or a category that is never clear": (
                images["not_filled"][has_clear].sum()
            ),
            "Gaps that are NaN, as a wholly cloudy image needs two others": (
                images["not_filled"][~has_clear].sum()
            ),
        }
        notes += summaries.count_notes(counts)
        if n_sparse := int((has_clear & (images["clear"] < 0.01)).sum()):
            notes.append(
                f"Images that are under 1% clear: {n_sparse:,}. One wrong cell can mislead all of "
                "such an image, so consider making them wholly NaN."
            )
        if was_filled.any():
            notes.append(
                "The fills estimate what a clear sky would have shown. Do not fit trends or "
                "regressions to them: trends and qmle take the gaps as they are."
            )
        return notes

    def save(self, fname: Any) -> None:
        """Save to a path or an open file. If that fails, an old file is intact.

        The file holds the images, which must fit in memory. Write a larger stack with
        ``to_xarray().to_netcdf(...)``.

        Parameters
        ----------
        fname : path or file
        """
        disk.write(self, fname)

    @classmethod
    def load(cls, fname: Any) -> FillResults:
        """Return what `save` wrote. Loading runs code, so load only files that you trust."""
        return disk.read(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle in the saved format, which later releases can open."""
        return archive.reduce(self)

    def __getstate__(self) -> dict[str, Any]:
        """Return what is saved, with the images read from any temporary folder."""
        numbers = range(len(self._layout.periods))
        images = {t: self._images[t] for t in numbers}
        return vars(self) | {"_images": images, "_fills": {t: self._fills[t] for t in numbers}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back what was saved, with any attributes that the user had added."""
        vars(self).update(state)
