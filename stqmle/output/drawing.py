"""Drawing with matplotlib, which is imported only when a plot is asked for."""

from __future__ import annotations

import importlib
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from stqmle.errors import InputError
from stqmle.output.template import lattice_axis
from stqmle.panel import Layout

_MOST_DOTS = 6_000
_SHAPES = 0.25, 4.0  # height over width; a thinner strip is stretched to these
_DARK, _PALE = "#1f4e79", "#8c8c8c"


def axes(ax: Any, size: tuple[float, float], columns: int = 1, rows: int = 1) -> Any:
    """Return the axes given, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        pyplot = importlib.import_module("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install the extra 'plot'.") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="compressed")[1]


def plain(label: object) -> str:
    """Return a label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def colour_scale(values: np.ndarray, diverging: bool, limits: Any) -> tuple[float, float, str]:
    """Return the ends of a map's colour scale, and which of them some values lie beyond.

    They are the `limits`, if given. Otherwise they span the values, about zero if `diverging`.
    """
    known = values[np.isfinite(values)]
    if not len(known):
        if limits:
            return limits[0], limits[1], "neither"
        raise InputError("There is nothing to draw: every value is missing. Choose another time.")
    # A few extreme cells would otherwise wash out all the others.
    low, high = np.quantile(known, [0.005, 0.995] if len(known) > 1000 else [0, 1])
    if diverging:
        low = -(high := max(-low, high) or 1.0)
    low, high = limits or (low, high)
    beyond = bool(known.min() < low) + 2 * bool(known.max() > high)
    return low, high, ("neither", "min", "max", "both")[beyond]


def numbers(values: pd.Series) -> np.ndarray:
    """Return values to be drawn as floats."""
    try:
        return values.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError("values must be numbers. To map labels, number them first.") from None


def _edges(axis: np.ndarray) -> np.ndarray:
    """Return the borders of the cells along an axis, halfway between their centres."""
    if len(axis) == 1:
        return axis + np.array([-0.5, 0.5])
    wider = np.pad(axis, 1, "reflect", reflect_type="odd")
    return (wider[1:] + wider[:-1]) / 2


def _draw_cells(
    ax: Any, cells: np.ndarray, points: np.ndarray, values: np.ndarray, marked: Any, style: Any
) -> Any:
    (column, row), (x, y) = cells, points
    xs, ys = lattice_axis(column, x), lattice_axis(row, y)
    if (np.diff(xs) < 0).any() and (np.diff(xs) > 0).any():  # longitudes that cross their seam
        xs = np.unwrap(xs, period=360)
    image = np.full((len(ys), len(xs)), np.nan)
    image[row, column] = values
    across, up = _edges(xs), _edges(ys)
    if all(np.allclose(step, step.mean(), 0.05) for step in (np.diff(across), np.diff(up))):
        extent = [*across[[0, -1]], *up[[0, -1]]]
        drawn = ax.imshow(image, origin="lower", extent=extent, interpolation="nearest", **style)
        ax.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
    else:
        drawn = ax.pcolormesh(across, up, image, rasterized=True, **style)
    ax.set_facecolor("#d9d9d9")  # so that a masked cell is not taken for a zero
    if image.size <= _MOST_DOTS or min(image.shape) < 2:
        size = min(9.0, 8000 / max(image.shape) ** 2)
        if marked is not None:
            ax.scatter(xs[column[marked]], ys[row[marked]], size, "black", linewidths=0)
    elif marked is not None and marked.any():
        mask = np.zeros(image.shape)
        mask[row, column] = marked
        ax.contourf(xs, ys, mask, [0.5, 1.5], colors="none", hatches=["..."])
        ax.contour(xs, ys, mask, [0.5], colors="black", linewidths=0.3)
    return drawn


def _map_shape(layout: Layout) -> tuple[float, float]:
    """Return a map's height over its width as it is drawn, and the aspect of axes that gives it.

    A degree of longitude is narrowed to its length at the middle latitude.
    """
    if layout.coords is None:
        raise InputError("A map needs the units' places. Build the model with coords=('x', 'y').")
    names = layout.coord_names or ("x", "y")
    order = layout.declared.order(names)
    x, y = layout.coords.T[order]
    degrees = layout.declared.units.get(names[order[1]]) == "degrees" and np.abs(y).max() < 90
    aspect = 1 / np.cos(np.radians((y.min() + y.max()) / 2)) if degrees else 1.0
    true_shape = aspect * (np.ptp(y) or 1) / (np.ptp(x) or 1)
    shape = float(np.clip(true_shape, *_SHAPES))
    return shape, aspect * shape / true_shape


def three_maps(layout: Layout) -> Any:
    """Return new axes for three maps: side by side, or one above the other if they are wide."""
    shape, _ = _map_shape(layout)
    if shape < 0.5:
        return axes(None, (7.0, 3 * (5.4 * shape + 0.8)), rows=3)
    return axes(None, (13.0, 3.0 * min(shape, 1.5) + 0.9), columns=3)


def draw_map(
    layout: Layout,
    values: np.ndarray,
    label: str,
    diverging: bool,
    ax: Any,
    cmap: Any,
    limits: Any,
    marks: tuple[np.ndarray, str] | None = None,
) -> Any:
    """Draw a value for each unit: as cells on a lattice, else as points. Return the axes.

    `marks` says which units to put dots on, and what those mean.
    """
    shape, aspect = _map_shape(layout)
    assert layout.coords is not None
    marked = None if marks is None else marks[0]
    grid, names, cells = layout.declared, layout.coord_names or ("x", "y"), layout.image_cells
    order = grid.order(names)
    (x, y), (x_name, y_name) = layout.coords.T[order], (names[j] for j in order)
    height = 5.4 * min(shape, 1.1)
    ax = axes(ax, (7.0, max(height, 1.6) + 0.8))
    low, high, extend = colour_scale(values, diverging, limits)
    style = {"cmap": cmap or ("RdBu_r" if diverging else "viridis"), "vmin": low, "vmax": high}
    if cells is None:
        size = min(150.0, max(1.0, 20_000 / len(x)))
        drawn = ax.scatter(
            x, y, size, values, edgecolors=_PALE, linewidths=0.4 * (size > 20), **style
        )
        if marked is not None:
            ax.scatter(x[marked], y[marked], size / 8, "black", linewidths=0)
    else:
        drawn = _draw_cells(ax, cells.T[order], np.array([x, y]), values, marked, style)
    if marks is not None:
        share = marks[0].sum() / np.isfinite(values).sum()
        ax.set_title(f"Dots: {marks[1]} ({share:.0%} of units)", loc="right", fontsize="small")
    ax.set(aspect=aspect, xlabel=plain(x_name), ylabel=plain(y_name))
    ax.locator_params(axis="x", nbins=5 if shape < 2 else 2)
    ax.locator_params(axis="y", nbins=5)
    if grid.runs_down(y_name) and not ax.yaxis_inverted():
        ax.invert_yaxis()
    bar = ax.inset_axes([1 + 0.03 * max(shape, 1), 0, 0.035 * max(shape, 1), 1])
    label = textwrap.fill(str(label), int(14 * (height + 0.3)), break_long_words=False)
    ax.figure.colorbar(drawn, cax=bar, label=plain(label), extend=extend)
    return ax


def draw_intervals(table: pd.DataFrame, alpha: float, label: str, ax: Any) -> Any:
    """Draw estimates and intervals, one to a row, filled where the FDR test rejects."""
    ax = axes(ax, (6.5, 1.6 + len(table) * (0.125 if len(table) > 30 else 0.25)))
    rows, found = np.arange(len(table)), (table["pvalue_fdr"] < alpha).to_numpy()
    ax.axvline(0, color="black", linewidth=0.7)
    marks = [(found, _DARK, _DARK, f"FDR < {alpha:g}"), (~found, _PALE, "white", "not significant")]
    for chosen, colour, face, name in marks:
        part, name = table[chosen], f"{name} ({chosen.sum()})"
        ax.hlines(rows[chosen], part["ci_lower"], part["ci_upper"], colour, linewidth=1)
        ax.plot(part["coef"], rows[chosen], "o", color=colour, mfc=face, ms=4, label=name)
    ax.set_yticks(rows, map(plain, table.index), fontsize=7 if len(table) > 30 else 9)
    ax.set(xlabel=f"{plain(label)}, with {1 - alpha:.0%} interval", ylim=(len(table) - 0.3, -0.7))
    ax.grid(axis="y", color="#eeeeee")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def draw_diagnostics(innovations: np.ndarray, diagnostics: Any, ax: Any) -> Any:
    """Draw the innovations' quantiles, their variance by neighbours, and the SE ratios."""
    if ax is not None and np.size(ax) != 3:
        raise InputError("ax must hold three axes, as from plt.subplots(1, 3).")
    quantiles, variances, ratios = np.ravel(axes(ax, (11.0, 3.4), 3))
    reach = stats.norm.isf(0.5 / len(innovations))
    normal = np.linspace(-reach, reach, min(len(innovations), 200))
    quantiles.axline((0, 0), slope=1, color=_PALE)
    found = np.quantile(innovations / innovations.std(), stats.norm.cdf(normal))
    quantiles.plot(normal, found, ".", color=_DARK, ms=4)
    quantiles.set(xlabel="Gaussian quantile", ylabel="Standardised innovation")
    quantiles.set_title("Should follow the line")
    correlations = f"Moran's I {diagnostics.moran:.2f}\nSerial correlation {diagnostics.serial:.2f}"
    quantiles.text(0.04, 0.96, correlations, va="top", transform=quantiles.transAxes)

    table = diagnostics.variance_by_neighbours
    bars = variances.bar(table.index, table["variance"], color=_DARK)
    if len(table) <= 8:
        variances.bar_label(bars, fmt="%.2g")
        variances.margins(y=0.1)
    variances.locator_params(axis="x", integer=True)
    variances.set(xlabel="Neighbours", ylabel="Innovation variance", title="Should be level")

    known = diagnostics.se_ratios.dropna().sort_values()
    ratios.axhline(1, color=_PALE)
    ratios.plot(np.arange(1, len(known) + 1), known, "o", color=_DARK, ms=3)
    ratios.locator_params(axis="x", integer=True)
    ratios.set(xlabel="Coefficients, in order of ratio", ylabel="Clustered / plug-in SE")
    ratios.set(ylim=(0, None), title="Should be near 1" if len(known) else "Not computed")
    return quantiles
