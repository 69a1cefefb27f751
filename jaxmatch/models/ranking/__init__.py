"""Preferences from rank-ordered lists, truthful or strategic, and day-care policy (De Groote and Rho 2024)."""

from jaxmatch.frames.wide_lists import from_wide
from jaxmatch.models.ranking.acceptance import Acceptance
from jaxmatch.models.ranking.clusters import cluster_options
from jaxmatch.models.ranking.counterfactuals.city import City
from jaxmatch.models.ranking.counterfactuals.policy import Outcomes
from jaxmatch.models.ranking.counterfactuals.scenarios import Scenario, progressive_prices
from jaxmatch.models.ranking.kernels.induction import strategic_log_probability
from jaxmatch.models.ranking.model import RankedChoice
from jaxmatch.models.ranking.plots import plot_segregation
from jaxmatch.models.ranking.prices import MissingPrices
from jaxmatch.models.ranking.simulate import SIMULATED_FORMULA, SIMULATED_OPTIONS, simulate
from jaxmatch.models.ranking.simulated_lists import simulate_lists

__all__ = [
    "SIMULATED_FORMULA",
    "SIMULATED_OPTIONS",
    "Acceptance",
    "City",
    "MissingPrices",
    "Outcomes",
    "RankedChoice",
    "Scenario",
    "cluster_options",
    "from_wide",
    "plot_segregation",
    "progressive_prices",
    "simulate",
    "simulate_lists",
    "strategic_log_probability",
]
