"""Who marries whom: matching functions, tastes with scales or nests, and affinities between continuous traits."""

from jaxmatch.models.marriage.affinity import Affinity
from jaxmatch.models.marriage.counterfactuals import Scenario
from jaxmatch.models.marriage.kernels.balanced import balanced_equilibrium
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, equilibrium
from jaxmatch.models.marriage.kernels.nested import nested_equilibrium
from jaxmatch.models.marriage.kernels.primitives import Primitives
from jaxmatch.models.marriage.kernels.statics import Elasticities, elasticities, local_log_odds
from jaxmatch.models.marriage.microdata import tabulate
from jaxmatch.models.marriage.model import Marriage
from jaxmatch.models.marriage.plots import plot_affinity, plot_counterfactual, plot_fit
from jaxmatch.models.marriage.simulate import SIMULATED_GAINS, simulate
from jaxmatch.models.marriage.simulated_microdata import simulate_couples, simulate_people

__all__ = [
    "SIMULATED_GAINS",
    "Affinity",
    "Elasticities",
    "Equilibrium",
    "Marriage",
    "Primitives",
    "Scenario",
    "balanced_equilibrium",
    "elasticities",
    "equilibrium",
    "local_log_odds",
    "nested_equilibrium",
    "plot_affinity",
    "plot_counterfactual",
    "plot_fit",
    "simulate",
    "simulate_couples",
    "simulate_people",
    "tabulate",
]
