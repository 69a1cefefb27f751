"""Child investment and divorce (Brown and Flinn 2007)."""

from jaxmatch.models.family.equilibrium import Equilibrium, Primitives
from jaxmatch.models.family.functions import distribution, equilibrium, joint_distribution, sequence_probability
from jaxmatch.models.family.model import Families
from jaxmatch.models.family.moments import Tests
from jaxmatch.models.family.paths import simulate_paths
from jaxmatch.models.family.plots import plot_investment, plot_investment_by_marriage, plot_policy_grid
from jaxmatch.models.family.policy import ImpliedWeights
from jaxmatch.models.family.simulate import SIMULATED_FORMULAS, simulate

__all__ = [
    "SIMULATED_FORMULAS",
    "Equilibrium",
    "Families",
    "ImpliedWeights",
    "Primitives",
    "Tests",
    "distribution",
    "equilibrium",
    "joint_distribution",
    "plot_investment",
    "plot_investment_by_marriage",
    "plot_policy_grid",
    "sequence_probability",
    "simulate",
    "simulate_paths",
]
