"""Dynamic discrete choice: an agent chooses repeatedly, and each choice moves a state that later payoffs depend on.

`DynamicChoice` estimates such a model from a panel (Rust 1987; Hotz and Miller 1993), and `solve` solves one at given
utilities. In the shapes of arrays, S is the number of states and A is the number of actions.
"""

from jaxmatch.models.dynamic.frequencies import Frequencies
from jaxmatch.models.dynamic.kernels.bellman import DynamicSolution, solve
from jaxmatch.models.dynamic.kernels.long_run import stationary_distribution
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition, renewal_transition
from jaxmatch.models.dynamic.model import DynamicChoice
from jaxmatch.models.dynamic.moves import count_transitions
from jaxmatch.models.dynamic.plots import plot_demand, plot_fit
from jaxmatch.models.dynamic.simulate import simulate, simulate_panel

__all__ = [
    "DynamicChoice",
    "DynamicSolution",
    "Frequencies",
    "SparseTransition",
    "count_transitions",
    "plot_demand",
    "plot_fit",
    "renewal_transition",
    "simulate",
    "simulate_panel",
    "solve",
    "stationary_distribution",
]
