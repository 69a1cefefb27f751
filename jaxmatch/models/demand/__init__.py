"""Random-coefficients logit demand (Berry, Levinsohn and Pakes 1995)."""

from jaxmatch.models.demand.inversion import invert_shares, market_shares
from jaxmatch.models.demand.model import RandomCoefficients

__all__ = ["RandomCoefficients", "invert_shares", "market_shares"]
