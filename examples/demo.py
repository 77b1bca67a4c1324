"""Income growth in the US states since 1970 (data: US Bureau of Economic Analysis)."""

import stqmle

income = stqmle.datasets.load_us_income().query("year >= 1970")
borders = stqmle.datasets.load_us_contiguity()

model = stqmle.qmle("np.log(income) ~ year", income, time="year", unit="state", W=borders)
print(model.fit().summary())
