"""The paper's model on satellite sea surface temperatures along the equator, 2006 to 2010.

Data: the Met Office's OSTIA analysis (British Crown copyright, Open Government Licence).
"""

import iris_sample_data
import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import stqmle

sea = xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc")
months = sea["surface_temperature"].groupby("time.month")
sea["anomaly"] = months - months.mean()
east = sea["longitude"]
beyond_africa = xr.where(east <= 120, "Indian", "Pacific")
sea["ocean"] = xr.where((east <= 20) | (east > 290), "Atlantic", beyond_africa)

# As in the paper, each region has its own level and trend. W links adjacent cells of sea.
model = stqmle.qmle("anomaly ~ 0 + ocean + ocean:center(years(time))", sea, time="time", wrap=True)
fit = model.fit()
print(fit.summary())
if fit.backend != "CHOLMOD":
    print(f"\nThis fit used {fit.backend}. The README says how to get CHOLMOD, which is faster.")

subsampled = fit.get_robustcov_results("subsample")
errors = {"estimate": fit.params, "plug-in error": fit.bse, "subsampled error": subsampled.bse}
print("\nThe dependence parameters, with standard errors from refitting spatial blocks:")
print(pd.DataFrame(errors).loc[["lambda", "gamma", "rho", "sigma2"]].to_string())

# The baseline: each cell's least-squares trend, averaged with errors that allow for shared weather.
cells = stqmle.trends("anomaly ~ years(time)", sea, time="time", weights="area")
slopes = {
    "qmle": fit.group_slopes("center(years(time))"),
    "trends": cells.summary_frame(by="ocean"),
}
columns = ["coef", "std_err", "pvalue_fdr"]
print("\nEach ocean's trend in K a year, by the paper's model and by least squares in each cell:")
print(pd.concat({name: each[columns] for name, each in slopes.items()}, axis=1).round(4))
print(
    "\nThe slopes are alike, but the errors are not. These 54 months swing between El Niño and La\n"
    "Niña, which move a whole ocean at once. The paper's model takes that for a trend, as its\n"
    "notes warn; the wider errors of trends are the ones to report."
)

figure, ax = plt.subplots(figsize=(11, 3), layout="constrained")
cells.plot_map(label="K a year", alpha=None, ax=ax)
ax.set(aspect="auto", title="Trend of sea surface temperature, April 2006 to September 2010")
figure.savefig("trend_map.png")
print("\nThe map of the cells' trends is in trend_map.png")
