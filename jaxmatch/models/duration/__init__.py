"""Competing risks: how long a spell lasts, and which of several causes ends it.

`CompetingRisks` estimates parametric hazards, with or without frailties, which are unobserved differences in risk.
`aalen_johansen` gives the nonparametric curves with which to compare a fit.
"""

from jaxmatch.models.duration.model import CompetingRisks
from jaxmatch.models.duration.nonparametric import aalen_johansen
from jaxmatch.models.duration.plots import plot_incidence
from jaxmatch.models.duration.simulate import SIMULATED_FORMULA, simulate

__all__ = ["SIMULATED_FORMULA", "CompetingRisks", "aalen_johansen", "plot_incidence", "simulate"]
