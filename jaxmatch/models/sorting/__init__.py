"""Neighbourhood sorting and the value of school quality (Caetano 2016)."""

from jaxmatch.models.sorting.kernels.choice import choice_shares, flow_utility
from jaxmatch.models.sorting.kernels.values import Values, fit_values
from jaxmatch.models.sorting.model import Sorting
from jaxmatch.models.sorting.plots import plot_willingness_to_pay
from jaxmatch.models.sorting.proxy import proxy_iv, willingness_to_pay
from jaxmatch.models.sorting.simulate import SIMULATED_BANDS, SPECIFICATIONS, simulate, simulate_utilities
from jaxmatch.models.sorting.valuation import Valuation

__all__ = [
    "SIMULATED_BANDS",
    "SPECIFICATIONS",
    "Sorting",
    "Valuation",
    "Values",
    "choice_shares",
    "fit_values",
    "flow_utility",
    "plot_willingness_to_pay",
    "proxy_iv",
    "simulate",
    "simulate_utilities",
    "willingness_to_pay",
]
