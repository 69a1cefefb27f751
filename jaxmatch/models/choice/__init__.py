"""Discrete choice: conditional, nested, mixed and latent-class logit, and the multinomial probit."""

from jaxmatch.models.choice.kernels.probit import kernel_probability
from jaxmatch.models.choice.logit import Logit
from jaxmatch.models.choice.plots import plot_response, plot_tastes
from jaxmatch.models.choice.probit import Probit
from jaxmatch.models.choice.simulate import SIMULATED_FORMULA, SIMULATED_OPTIONS, simulate
from jaxmatch.models.choice.wide import from_wide

__all__ = [
    "SIMULATED_FORMULA",
    "SIMULATED_OPTIONS",
    "Logit",
    "Probit",
    "from_wide",
    "kernel_probability",
    "plot_response",
    "plot_tastes",
    "simulate",
]
