"""`TrendResults`: the tables, maps and summary of average trends."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from stqmle.errors import InputError, LimitError, check_choice, examples, warn
from stqmle.output import drawing
from stqmle.output.significance import adjusted, check_alpha
from stqmle.output.summaries import Summary
from stqmle.output.template import Template
from stqmle.panel import Layout, Panel
from stqmle.panel.data_arguments import by_unit, warn_of_no_value
from stqmle.saving import archive, disk
from stqmle.trend import derived, report
from stqmle.trend.estimates import Analysis, GroupSums, check_same
from stqmle.trend.sen import STATISTICS
from stqmle.weights.matching import warn_of_variants

_MAX_PAIRS = 2_000_000
_SLOPES = ("coef", "std_err", "ci_lower", "ci_upper")
_MEANINGS = {
    "coef": "Trend",
    "std_err": "Standard error of the trend",
    "statistic": "Trend over its standard error",
    "pvalue": "p-value of no trend",
    "pvalue_fdr": "p-value adjusted for the false discovery rate",
    "ci_lower": "Lower limit of the trend",
    "ci_upper": "Upper limit of the trend",
    "gamma": "Correlation of successive errors",
    "nobs": "Observations",
}
_MANN_KENDALL = {
    "mk_tau": "Kendall's tau",
    "mk_pvalue": "p-value of the Mann-Kendall test, for independent errors",
}


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups' labels, each unit's group (-1 for none), and the sums over each group."""

    labels: pd.Index
    group: np.ndarray
    sums: GroupSums


def _table(estimates: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Return the table that users see, from n x `COLUMNS` estimates and the rows' labels."""
    coef, std_err, pvalue, reach, gamma, nobs = estimates.T
    columns = [
        coef,
        std_err,
        coef / np.where(std_err > 0, std_err, np.nan),
        pvalue,
        adjusted(pvalue),
        coef - reach,
        coef + reach,
        gamma,
        nobs.astype(np.int64),
    ]
    return pd.DataFrame(dict(zip(_MEANINGS, columns, strict=True)), index.copy(), copy=True)


@dataclass(eq=False, repr=False)
class TrendResults:
    """The results of `stqmle.trends`.

    Its tables have the columns ``coef``, ``std_err``, ``statistic``, ``pvalue``, ``pvalue_fdr``
    (adjusted for the false discovery rate, or FDR, over the table's rows), ``ci_lower``,
    ``ci_upper``, ``gamma`` (the estimated correlation of successive errors) and ``nobs``. Intervals
    and p-values allow for the uncertainty of gamma, so no t table gives them from ``statistic``.
    Where they come from yearly sums, gamma is that of successive years. With ``method="sen"``, the
    units' table also has ``mk_tau`` and ``mk_pvalue``, the plain Mann-Kendall test.

    Examples
    --------
    >>> import stqmle
    >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
    >>> fit = stqmle.trends("lst ~ year", df, time="year", coords=("x", "y"))
    >>> fit.formula, fit.term, fit.n_too_few, float(fit.weights.max())
    ('lst ~ year', 'year', 0, 0.005)
    >>> round(float(fit.overall["coef"]), 3)  # degrees C a year
    0.028
    >>> fit.summary_frame(by="ecoregion")["coef"].round(3).to_dict()
    {1: 0.01, 2: 0.055, 3: 0.055}
    >>> fit.differences("ecoregion")[["coef", "ci_lower", "ci_upper", "pvalue_fdr"]].round(3)
                  coef  ci_lower  ci_upper  pvalue_fdr
    group minus
    2     1      0.045     0.016     0.075       0.039
    3     1      0.045     0.009     0.080       0.039
          2     -0.000    -0.046     0.045       0.974

    Make a table to print, and two figures:

    >>> table = fit.summary(by="ecoregion")
    >>> trend_map = fit.plot_map(label="Trend, °C a year")
    >>> intervals = fit.plot_coefficients(by="ecoregion")

    Keep the results without the data:

    >>> fit.remove_data()
    >>> fit.save("trends.pickle")
    >>> stqmle.TrendResults.load("trends.pickle").formula
    'lst ~ year'
    """

    _facts: dict[str, Any]
    _layout: Layout
    _grid: Template
    _analysis: Analysis
    _weight: np.ndarray
    _units: dict[float, np.ndarray]
    _overall: GroupSums
    _groupings: dict[Hashable, Grouping]
    _panel: Panel | None

    def __repr__(self) -> str:
        """Return a line that names the fit."""
        facts = self._facts
        return (
            f"<TrendResults of {facts['formula']!r}: N = {facts['n_units']:,}, "
            f"T = {facts['n_periods']:,}; see .summary()>"
        )

    @property
    def formula(self) -> str:
        """The formula that was fitted to each unit."""
        return self._facts["formula"]

    @property
    def term(self) -> str:
        """The column of the formula whose coefficient is reported."""
        return self._facts["term"]

    @property
    def weights(self) -> pd.Series:
        """Each unit's share of the weight in `overall`."""
        weight = self._weight * np.isfinite(self._units[0.05][:, 0])
        return pd.Series(weight / weight.sum(), self._layout.units, name="weight")

    @property
    def n_too_few(self) -> int:
        """How many units have too few observations for a trend."""
        return int(np.isnan(self._units[0.05][:, 0]).sum())

    @property
    def overall(self) -> pd.Series:
        """The weighted mean of all units' trends, with its uncertainty."""
        return self._whole(0.05).iloc[0]

    def _whole(self, alpha: float) -> pd.DataFrame:
        """Return the table of the whole map's trend, which has one row."""
        return _table(self._overall.estimates(self._analysis, alpha), pd.Index(["overall"]))

    def _data(self, wanted: str) -> Panel:
        """Return the data, or refuse what is `wanted` if they have been removed."""
        if self._panel is None:
            raise InputError(
                f"{wanted} needs the data, which remove_data() took out of these results. Ask for "
                "it before removing them, or run trends again."
            )
        return self._panel

    def _grouping(self, by: Any) -> Grouping:
        """Return the groups that `by` makes, with their sums. Those of named columns are kept."""
        parts = by if isinstance(by, list) and by else [by]
        key = tuple(parts) if all(isinstance(part, Hashable) for part in parts) else None
        if key in self._groupings:
            return self._groupings[key]
        panel = self._data("A new grouping")
        columns = [by_unit(panel, part, "by") for part in parts]
        grouped = pd.concat(columns, axis=1, ignore_index=True).reset_index(drop=True)
        groups = grouped.groupby(list(grouped), observed=True)
        labels = groups.size().index.set_names([each.name for each in columns])
        if not len(labels):
            raise InputError("by is missing for every unit, so there are no groups. Check it.")
        if len(parts) == 1:
            labels = pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)
        for each in columns:
            warn_of_variants("by", each.dropna().unique())
        group = groups.ngroup().fillna(-1).to_numpy(int)
        self._warn_of_no_value("by", group < 0, "are in no group")
        sums = self._analysis.groups(panel, self._units[0.05], group, self._weight, len(labels))
        grouping = Grouping(labels, group, sums)
        if key is not None:
            self._groupings[key] = grouping
        return grouping

    def _warn_of_no_value(self, argument: str, lacking: np.ndarray, consequence: str) -> None:
        """Warn of the units that have a trend, but are `lacking` a value of an argument."""
        has_trend = np.isfinite(self._units[0.05][:, 0])
        warn_of_no_value(argument, self._layout.units[lacking & has_trend], consequence)

    def _group_table(self, grouping: Grouping, alpha: float) -> pd.DataFrame:
        """Return the table of a grouping's trends."""
        return _table(grouping.sums.estimates(self._analysis, alpha), grouping.labels)

    def summary_frame(self, by: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the trend of each unit, or of each group.

        Parameters
        ----------
        by : str, Series, DataArray or list of these, optional
            The groups: a column that is constant in time, labels by row or by unit, or a layer on
            the grid. A unit without a label is in no group.
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each unit or group; NaN for one with too few observations.
        """
        check_alpha(alpha)
        if by is not None:
            return self._group_table(self._grouping(by), alpha)
        if alpha not in self._units:
            estimates = self._analysis.units(self._data(f"alpha={alpha}"), alpha).estimates
            check_same(estimates[:, 0], self._units[0.05][:, 0])
            self._units[alpha] = estimates
        table = _table(self._units[alpha], self._layout.units)
        if (statistics := self._analysis.sen_statistics) is not None:
            for name in _MANN_KENDALL:
                column = statistics[:, STATISTICS.index(name)]
                table[name] = np.where(table["coef"].notna(), column, np.nan)
        return table

    def differences(self, by: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the difference in trend between each pair of groups.

        Weather that two groups share cancels, so a difference can be clear though their own
        intervals overlap.

        Parameters
        ----------
        by, alpha
            As in `summary_frame`.

        Returns
        -------
        DataFrame
            Indexed by ``group`` and ``minus``: the trend of the first less that of the second.
        """
        check_alpha(alpha)
        grouping = self._grouping(by)
        labels = grouping.labels.to_flat_index()
        if (count := len(labels) * (len(labels) - 1) // 2) > _MAX_PAIRS:
            raise LimitError(f"{len(labels):,} groups make {count:,} pairs. Use fewer groups.")
        minus, plus = np.triu_indices(len(labels), 1)
        index = pd.MultiIndex.from_arrays([labels[plus], labels[minus]], names=["group", "minus"])
        table = _table(grouping.sums.estimates(self._analysis, alpha, plus, minus), index)
        if len(apart := index[table["coef"].notna() & table["std_err"].isna()]):
            warn(
                f"The groups {examples(apart, 3)} are observed together in too few periods to tell "
                "how much weather they share, so their differences have no standard error."
            )
        return table

    def regress(
        self, formula: str, *, alpha: float = 0.05, eval_env: int | patsy.EvalEnvironment = 0
    ) -> pd.DataFrame:
        """Regress the units' trends on covariates, such as latitude or land cover.

        The coefficients are those of weighted least squares, with the units' `weights`. Their
        intervals allow for any correlation between units, as a group's do. They treat the true map
        of trends as fixed: they say whether these places' trends vary with a covariate, and not
        whether it is the cause. A contrast of two groups uses every period that either has, whereas
        `differences` uses those that both have, so their intervals differ if those do.

        Parameters
        ----------
        formula : str
            The right side, as in ``"~ lat + C(cover)"``. It may name the data's columns that are
            constant in time, and your own Series or DataArrays in any form that `by` takes. Units
            that lack a value are left out, with a warning.
        alpha : float
            The intervals cover ``1 - alpha``.
        eval_env : int or patsy.EvalEnvironment
            As in `stqmle.qmle`.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the columns of a table of groups.

        Examples
        --------
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
        >>> fit = stqmle.trends("lst ~ year", df, time="year", coords=("x", "y"))
        >>> fit.regress("~ C(ecoregion)")[["coef", "ci_lower", "ci_upper"]].round(3)
                            coef  ci_lower  ci_upper
        Intercept          0.010    -0.013     0.033
        C(ecoregion)[T.2]  0.045     0.016     0.075
        C(ecoregion)[T.3]  0.045     0.009     0.080
        """
        check_alpha(alpha)
        panel, env = self._data("regress"), patsy.EvalEnvironment.capture(eval_env, reference=1)
        weights, names = derived.regression_weights(panel, formula, self.weights.to_numpy(), env)
        sums = self._analysis.sums(panel, self._units[0.05], weights).undivided()
        return _table(sums.estimates(self._analysis, alpha), names)

    def detrended(self) -> Any:
        """Return the response less each unit's trend, shaped like the input.

        Only the part that is due to `term` is taken out, so each unit keeps its mean and its
        seasonal cycle. A unit without a trend is NaN throughout.

        Returns
        -------
        Series or xarray.DataArray
            For a table, a Series with the index of the rows that were fitted. For a Dataset, a
            DataArray on its grid and dates, which is Dask-backed if the Dataset was.

        Examples
        --------
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
        >>> keys = {"time": "year", "coords": ("x", "y")}
        >>> df["flat"] = stqmle.trends("lst ~ year", df, **keys).detrended()
        >>> bool(abs(stqmle.trends("flat ~ year", df, **keys).overall["coef"]) < 1e-12)
        True
        """
        coef = self._units[0.05][:, 0]
        return derived.detrended(self._data("detrended"), self._grid, self.term, coef)

    def summary(self, by: Any = None, alpha: float = 0.05) -> Any:
        """Summarise the whole map's trend and the units', with the groups' if `by` is given.

        Parameters
        ----------
        by, alpha
            As in `summary_frame`. `alpha` is also the false discovery rate.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, shows as HTML in Jupyter, and has ``as_latex`` and ``as_csv``.
        """
        check_alpha(alpha)
        tables = [self._whole(alpha).assign(units=self._overall.n_units).rename_axis("Mean trend")]
        ungrouped = 0
        if by is not None:
            grouping = self._grouping(by)
            table = self._group_table(grouping, alpha).assign(units=grouping.sums.n_units)
            name = ", ".join(str(each or "Group") for each in table.index.names)
            tables.append(table.set_axis(table.index.to_flat_index()).rename_axis(name))
            ungrouped = int((grouping.group < 0).sum())
        return Summary(report.page(self._facts, self.summary_frame(), tables, ungrouped, alpha))

    def _by_unit(self, by: Any, alpha: float) -> pd.DataFrame:
        """Return a row for each unit: its own, or its group's."""
        if by is None:
            return self.summary_frame(None, alpha)
        check_alpha(alpha)
        grouping = self._grouping(by)
        return self._group_table(grouping, alpha).reset_index(drop=True).reindex(grouping.group)

    def _meanings(self, by: Any) -> dict[str, str]:
        """Return the columns of ``summary_frame(by)``, each with a few words for a map of it."""
        has_kendall = by is None and self._analysis.sen is not None
        return _MEANINGS | _MANN_KENDALL if has_kendall else _MEANINGS

    def to_xarray(self, by: Any = None, alpha: float = 0.05) -> Any:
        """Return `summary_frame` on the input's whole grid, with its coordinates and CRS.

        Parameters
        ----------
        by, alpha
            As in `summary_frame`. With `by`, each cell holds its group's values.

        Returns
        -------
        xarray.Dataset
            A variable for each column, ready for ``to_netcdf`` or ``rio.to_raster``. Units that
            are not on a grid lie along one dimension.

        Examples
        --------
        >>> df = stqmle.datasets.simulate_lst(n_cells=200, n_regions=3)
        >>> maps = stqmle.trends("lst ~ year", df, time="year", coords=("x", "y")).to_xarray()
        >>> dict(maps["coef"].sizes)
        {'y': 12, 'x': 23}
        """
        table = self._by_unit(by, alpha)
        units = dict.fromkeys(_SLOPES, report.slope_units(self._facts, self._grid.units))
        meanings = self._meanings(by)
        layers = {n: (table[n].to_numpy(float), meanings[n], units.get(n)) for n in meanings}
        attrs = {"formula": self.formula, "term": self.term, "interval_level": 1 - alpha}
        attrs |= report.method_attrs(self._analysis)
        return self._grid.dataset(layers, attrs)

    def plot_map(
        self,
        values: Any = "coef",
        *,
        by: Any = None,
        alpha: float | None = 0.05,
        label: str | None = None,
        diverging: bool | None = None,
        limits: tuple[float, float] | None = None,
        cmap: Any = None,
        ax: Any = None,
    ) -> Any:
        """Map the trends, marking those that are significant after the FDR adjustment.

        Parameters
        ----------
        values : str, Series or DataArray
            A column of `summary_frame`, or other values in any form that `by` takes. Only
            ``"coef"`` is marked.
        by : optional
            As in `summary_frame`; each unit is then drawn as its group.
        alpha : float or None
            The false discovery rate; None for no marks.
        label, diverging, limits, cmap, ax
            As in `STQMLEResults.plot_map`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        marks, meanings = None, self._meanings(by)
        columns = () if self._panel is None else self._panel.rows.table.names
        if isinstance(values, str) and (values in meanings or values not in columns):
            check_choice("values", values, meanings)
            table = self._by_unit(by, alpha if alpha and values.startswith("ci") else 0.05)
            shown, name = table[values], meanings[values]
            centred = values in ("coef", "statistic", "ci_lower", "ci_upper", "gamma", "mk_tau")
            if values == "coef":
                name = report.slope_name(self._facts)
                if alpha is not None:
                    check_alpha(alpha)
                    marks = (table["pvalue_fdr"] < alpha).to_numpy(), f"FDR < {alpha:g}"
        else:
            shown = by_unit(self._panel or self._layout, values, "values")
            self._warn_of_no_value("values", shown.isna().to_numpy(), "are left blank")
            name, centred = str(shown.name or "value"), False
        centred = centred if diverging is None else diverging
        numbers = drawing.numbers(shown)
        return drawing.draw_map(
            self._layout, numbers, label or name, centred, ax, cmap, limits, marks
        ).figure

    def plot_coefficients(
        self, by: Any, *, alpha: float = 0.05, label: str | None = None, ax: Any = None
    ) -> Any:
        """Plot the groups' trends in order, with their intervals.

        Parameters
        ----------
        by, alpha
            As in `summary_frame`. Filled marks are significant after the FDR adjustment.
        label, ax : optional
            The name of the horizontal axis, and matplotlib's axes.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_alpha(alpha)
        table = self._group_table(self._grouping(by), alpha).sort_values("coef", ascending=False)
        name = label or report.slope_name(self._facts)
        return drawing.draw_intervals(table, alpha, name, ax).figure

    def remove_data(self) -> None:
        """Drop the rows, keeping the units' trends and those of the columns used as `by` so far."""
        self._panel = None

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save to a path or an open file. If that fails, an old file and these results are intact.

        Parameters
        ----------
        fname : path or file
        remove_data : bool
            Call `remove_data`, and save only what it leaves.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        disk.write(saved, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> TrendResults:
        """Return what `save` wrote. Loading runs code, so load only files that you trust."""
        return disk.read(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle in the package's own format, which later releases can read."""
        return archive.reduce(self)

    def __copy__(self) -> TrendResults:
        """Return a shallow copy, without going through the saved format."""
        copied = type(self).__new__(type(self))
        copied.__setstate__(vars(self))
        return copied

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take back the saved fields."""
        vars(self).update(state)  # with any attributes that the user has added
