"""A small real panel, simulated stand-ins for satellite panels, and readers for real ones.

Examples
--------
>>> import stqmle
>>> stqmle.datasets.load_us_income().shape
(3888, 6)
>>> stqmle.datasets.simulate_lst(n_cells=200, n_regions=3).attrs["source"]
'SIMULATED by stqmle.datasets.simulate_lst; not real temperatures'
"""

from stqmle.datasets.income import load_us_contiguity, load_us_income
from stqmle.datasets.lst import simulate_lst
from stqmle.datasets.modis import annual_means, annual_table, open_mod11a2, simulate_mod11a2
from stqmle.datasets.prism import load_prism

__all__ = [
    "annual_means",
    "annual_table",
    "load_prism",
    "load_us_contiguity",
    "load_us_income",
    "open_mod11a2",
    "simulate_lst",
    "simulate_mod11a2",
]
