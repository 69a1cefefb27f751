"""Parametric competing risks, with correlated frailties."""

from jaxmatch.models.duration.model import CompetingRisks
from jaxmatch.models.duration.nonparametric import aalen_johansen
from jaxmatch.models.duration.plots import plot_incidence
from jaxmatch.models.duration.simulate import SIMULATED_FORMULA, simulate

__all__ = ["SIMULATED_FORMULA", "CompetingRisks", "aalen_johansen", "plot_incidence", "simulate"]
