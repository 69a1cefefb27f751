"""Child investment and divorce: a dynamic game between two parents (Brown and Flinn 2007).

`equilibrium` solves one family's game at given `Primitives`, and `distribution` says where the family will be at any
age. `Families` estimates the primitives from children's test scores and their parents' divorces, and evaluates child
support and custody laws. `simulate` makes data on which to try it.
"""

from jaxmatch.models.family.counterfactuals import ImpliedWeights
from jaxmatch.models.family.kernels.equilibrium import Equilibrium, Primitives
from jaxmatch.models.family.kernels.moments import Tests
from jaxmatch.models.family.model import Families
from jaxmatch.models.family.paths import simulate_paths
from jaxmatch.models.family.plots import plot_investment, plot_investment_by_marriage, plot_policy_grid
from jaxmatch.models.family.simulate import SIMULATED_FORMULAS, simulate
from jaxmatch.models.family.solutions import distribution, equilibrium, joint_distribution, sequence_probability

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
