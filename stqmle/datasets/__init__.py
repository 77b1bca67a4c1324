"""A small real panel, and a simulated stand-in for the paper's satellite panel."""

from stqmle.datasets.income import load_us_contiguity, load_us_income
from stqmle.datasets.lst import simulate_lst

__all__ = ["load_us_contiguity", "load_us_income", "simulate_lst"]
