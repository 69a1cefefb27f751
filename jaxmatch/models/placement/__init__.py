"""Foster-care placement: assignment and competing risks, estimated jointly (Robinson-Cortés 2019)."""

from jaxmatch.models.duration.kernels.outcomes import outcome_moments
from jaxmatch.models.placement.counterfactuals.policy import Scenario, more_homes, thicker_markets
from jaxmatch.models.placement.kernels.matching import log_matching_probability
from jaxmatch.models.placement.model import Placement
from jaxmatch.models.placement.plots import plot_counterfactuals, plot_partial_effects
from jaxmatch.models.placement.simulate import SIMULATED_FORMULA, distance_to_school, simulate

__all__ = [
    "SIMULATED_FORMULA",
    "Placement",
    "Scenario",
    "distance_to_school",
    "log_matching_probability",
    "more_homes",
    "outcome_moments",
    "plot_counterfactuals",
    "plot_partial_effects",
    "simulate",
    "thicker_markets",
]
