"""Random-coefficients logit demand (Berry, Levinsohn and Pakes 1995)."""

from jaxmatch.models.demand.instruments import blp_instruments, differentiation_instruments
from jaxmatch.models.demand.kernels.inversion import invert_shares
from jaxmatch.models.demand.kernels.shares import market_shares
from jaxmatch.models.demand.micro import MicroMoments, demographic_mean, purchase_share, second_choice_mean
from jaxmatch.models.demand.model import RandomCoefficients
from jaxmatch.models.demand.plots import plot_elasticities, plot_merger
from jaxmatch.models.demand.simulate import SIMULATED_FORMULAS, simulate

__all__ = [
    "SIMULATED_FORMULAS",
    "MicroMoments",
    "RandomCoefficients",
    "blp_instruments",
    "demographic_mean",
    "differentiation_instruments",
    "invert_shares",
    "market_shares",
    "plot_elasticities",
    "plot_merger",
    "purchase_share",
    "second_choice_mean",
    "simulate",
]
