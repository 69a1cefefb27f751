"""Marriage matching functions with peer effects (Mourifié and Siow 2014)."""

from jaxmatch.models.marriage.counterfactuals import Scenario
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, equilibrium
from jaxmatch.models.marriage.kernels.primitives import Primitives
from jaxmatch.models.marriage.kernels.statics import Elasticities, elasticities, local_log_odds
from jaxmatch.models.marriage.model import Marriage
from jaxmatch.models.marriage.plots import plot_counterfactual, plot_fit
from jaxmatch.models.marriage.simulate import SIMULATED_GAINS, simulate

__all__ = [
    "SIMULATED_GAINS",
    "Elasticities",
    "Equilibrium",
    "Marriage",
    "Primitives",
    "Scenario",
    "elasticities",
    "equilibrium",
    "local_log_odds",
    "plot_counterfactual",
    "plot_fit",
    "simulate",
]
