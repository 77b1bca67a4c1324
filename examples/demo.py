"""Warming of North America in a climate model run (data: Met Office, Open Government Licence)."""

import iris_sample_data
import xarray as xr

import stqmle

air = xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc").sel(time=slice("1980", None))
fit = stqmle.trends("air_temperature ~ years(time)", air, time="time", weights="area")
print(fit.summary())

figure = fit.plot_map(label="Warming, °C a year", diverging=False, cmap="YlOrRd", alpha=None)
figure.savefig("warming.png")
print("The map is in warming.png")
