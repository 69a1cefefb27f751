"""Dynamic discrete choice (Rust 1987; Hotz and Miller 1993)."""

from jaxmatch.models.dynamic.bellman import DynamicSolution, solve
from jaxmatch.models.dynamic.long_run import stationary_distribution
from jaxmatch.models.dynamic.model import DynamicChoice
from jaxmatch.models.dynamic.panel import count_transitions
from jaxmatch.models.dynamic.plots import plot_demand, plot_fit
from jaxmatch.models.dynamic.simulate import simulate, simulate_panel
from jaxmatch.models.dynamic.transitions import SparseTransition, renewal_transition

__all__ = [
    "DynamicChoice",
    "DynamicSolution",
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
