"""Draw the README's map, from the simulated stand-in for the paper's panel."""

from pathlib import Path

import stqmle

df = stqmle.datasets.simulate_lst()
formula = "lst ~ year * C(ecoregion) + elevation + lat"
res = stqmle.qmle(formula, df, time="year", coords=("lon", "lat")).fit()
figure = res.plot_groups(res.group_slopes("year")["coef"], label="Trend, °C a year")
figure.axes[0].set_title("Trends of 85 regions, from 2.96 million simulated observations")
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "trends.png", dpi=90)
