"""Mechanisms that assign families to schools or nurseries, and measures of the resulting allocation.

In school choice each family needs one seat. The knapsack mechanisms of Delacrétaz, Kominers and Teytelboym (2023) let a
family need several things at once, such as a seat on each of three weekdays.
"""

from jaxmatch.mechanisms.cycles import kttc, top_trading_cycles
from jaxmatch.mechanisms.deferred import kda, tkda
from jaxmatch.mechanisms.district import District
from jaxmatch.mechanisms.market import lottery
from jaxmatch.mechanisms.measures import interference, is_feasible, justified_envy, rank_distribution, ranks, waste
from jaxmatch.mechanisms.schools import deferred_acceptance, immediate_acceptance, seat_chances
from jaxmatch.mechanisms.segregation import dissimilarity, gini, segregation_curve

__all__ = [
    "District",
    "deferred_acceptance",
    "dissimilarity",
    "gini",
    "immediate_acceptance",
    "interference",
    "is_feasible",
    "justified_envy",
    "kda",
    "kttc",
    "lottery",
    "rank_distribution",
    "ranks",
    "seat_chances",
    "segregation_curve",
    "tkda",
    "top_trading_cycles",
    "waste",
]
