"""Allocation with knapsack constraints (Delacrétaz, Kominers and Teytelboym 2023), and measures of an allocation."""

from jaxmatch.mechanisms.cycles import kttc, top_trading_cycles
from jaxmatch.mechanisms.deferred import deferred_acceptance, kda, tkda
from jaxmatch.mechanisms.market import lottery
from jaxmatch.mechanisms.measures import interference, is_feasible, justified_envy, rank_distribution, ranks, waste
from jaxmatch.mechanisms.segregation import dissimilarity, gini, segregation_curve

__all__ = [
    "deferred_acceptance",
    "dissimilarity",
    "gini",
    "interference",
    "is_feasible",
    "justified_envy",
    "kda",
    "kttc",
    "lottery",
    "rank_distribution",
    "ranks",
    "segregation_curve",
    "tkda",
    "top_trading_cycles",
    "waste",
]
