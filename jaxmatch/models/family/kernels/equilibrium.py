"""The primitives of the parents' game, their ranges, and its equilibrium (Brown and Flinn 2007, section 2)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.limits import check_entries, check_size
from jaxmatch.models.family.kernels import chain
from jaxmatch.models.family.kernels.game import Game, Selection, play, select
from jaxmatch.numerics.batching import map_last_axis
from jaxmatch.numerics.guarded import is_known

LAWS = ("unilateral", "bilateral")
PAIRS = {"consumption_weight": ("father", "mother"), "marriage_shock_rate": ("up", "down")}
BATCH = 64
_MOST_QUALITY_LEVELS, _MOST_MARRIAGE_LEVELS = 1_000, 100
# Each number's interval, and whether its lower and upper ends belong to it.
_RANGES = dict.fromkeys(
    ["incomes", "productivity", "discount_rate", "quality_spread", "marriage_spread"], (0, np.inf, False, False)
)
_RANGES |= dict.fromkeys(["consumption_weight", "curvature"], (0, 1, False, False))
_RANGES |= dict.fromkeys(
    ["setback_rate", "marriage_shock_rate", "independence_rate", "smoothing", "divorce_cost"], (0, np.inf, True, False)
)
_RANGES |= {"support": (0, 1, True, False), "custody": (0, 1, True, True)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Primitives:
    """The parents' preferences, and the technology by which investment raises the child's quality.

    With k the child's quality and theta the marriage's, a parent's flow of utility is

        married:    alpha * log(consumption) + (1 - alpha) * log(k) + theta
        divorced:   alpha * log(consumption) + (1 - alpha) * time_share * log(k) - divorce_cost

    where `time_share` is the parent's share of the child's time. Quality rises one level at the rate

        delta * Phi(theta) * (father's investment + mother's investment)**nu

    where Phi is the normal distribution function, and theta is zero after a divorce. All rates are per year.

    Attributes:
        consumption_weight: alpha, the weight of log consumption against log quality, between 0 and 1. A pair gives the
            father's weight and then the mother's.
        productivity: delta, the productivity of investment.
        curvature: nu, the elasticity of the rate of improvement with respect to investment, between 0 and 1.
        setback_rate: The rate at which the child's quality falls one level.
        marriage_shock_rate: The rate at which the marriage's quality moves one level, in each direction. A pair gives
            the upward rate and then the downward rate.
        discount_rate: The rate at which the parents discount the future.
        independence_rate: The rate at which the child becomes independent, which ends investment for good.
        quality_levels: The number T of levels of the child's quality, which runs from 1 to T.
        marriage_levels: The number M of levels of the marriage's quality. Their values of `Phi(theta)` are the middles
            of M equal parts of (0, 1), such as 0.1, 0.3, 0.5, 0.7 and 0.9.

    Examples:
        The paper's estimates, rounded. A child becomes independent after 1 / 0.06 years on average.

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(
        ...     consumption_weight=0.76, productivity=0.27, curvature=0.61, setback_rate=0.056, marriage_shock_rate=0.33
        ... )
        >>> round(1 / primitives.independence_rate, 1)
        16.7
    """

    consumption_weight: Any
    productivity: Any
    curvature: Any
    setback_rate: Any
    marriage_shock_rate: Any
    discount_rate: Any = 0.05
    independence_rate: Any = 0.06
    quality_levels: int = field(default=10, metadata={"static": True})
    marriage_levels: int = field(default=5, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibrium:
    """The parents' values and decisions in every state, as `family.equilibrium` returns them.

    On the axis `parent`, 0 is the father and 1 the mother. On the axis `phase`, 0 is while the parents can invest and 1
    is after the child's independence. T counts the levels of the child's quality, and M the levels of the marriage's.
    If several families were solved together, their axis comes before all of these.

    Attributes:
        married_value: Each parent's expected discounted utility, given that the couple stays married until the next
            event. The shape is (parent, phase, T, M).
        divorced_value: Each parent's expected discounted utility after a divorce, with shape (parent, phase, T).
        married_investment: Each married parent's yearly investment, in units of income, with shape (parent, T, M).
        divorced_investment: Each divorced parent's yearly investment, with shape (parent, T).
        stay: The probability that a couple stays married on reaching each state, with shape (phase, T, M).
        converged: Whether the values solve the Bellman equations. If not, their derivatives and any distribution
            computed from them are NaN.
        settled: Whether this equilibrium is the limit of damped value iteration. If that iteration did not settle, this
            is an equilibrium that Newton's method found instead.

    Examples:
        With a child of quality 5, the couple leaves the worst marriage and stays in the best three.

        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> eq = family.equilibrium(primitives, incomes=(9.2, 4.9))
        >>> isinstance(eq, family.Equilibrium), bool(eq.converged)
        (True, True)
        >>> np.asarray(eq.stay[0, 4]).round(2).tolist()
        [0.0, 0.65, 1.0, 1.0, 1.0]
    """

    married_value: Array
    divorced_value: Array
    married_investment: Array
    divorced_investment: Array
    stay: Array
    converged: Array
    settled: Array
    _events: chain.Events = field(repr=False)


def out_of_range(name: str, value: Any) -> Any:
    """Return a mask of the values that the model does not allow for `name`. The values may be traced."""
    low, high, has_low, has_high = _RANGES[name]
    return ~((value >= low if has_low else value > low) & (value <= high if has_high else value < high))


def describe_range(name: str) -> str:
    low, high, has_low, has_high = _RANGES[name]
    return f"{'(['[has_low]}{low}, {high}{')]'[has_high]}"


def check_ranges(values: dict[str, Any]) -> None:
    """Refuse any value outside its allowed range. Traced values cannot be checked, and are passed over."""
    for name, value in values.items():
        if name in _RANGES and is_known(value) and (bad := out_of_range(name, np.asarray(value, dtype=float))).any():
            raise InputError(f"{name} must lie in {describe_range(name)}, but has {np.asarray(value)[bad][0]}.")


def check_levels(quality_levels: int, marriage_levels: int, families: int, fewest_marriage_levels: int = 1) -> None:
    """Refuse a grid of qualities that is too fine to solve for so many families."""
    check_size("quality_levels", quality_levels, _MOST_QUALITY_LEVELS, 2)
    check_size("marriage_levels", marriage_levels, _MOST_MARRIAGE_LEVELS, fewest_marriage_levels)
    sizes = {"families": families, "quality_levels": quality_levels, "marriage_levels": marriage_levels}
    check_entries(sizes | {"values and rates": 12}, "Use fewer levels, or fewer families.")


def solved(game: Game, shape: tuple[int, ...]) -> Equilibrium:
    """Return the equilibrium with the families on its first axes, which get this shape."""
    return jax.tree.map(lambda x: families_first(x, shape), solve(game))


def families_first(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1])


def is_allowed(game: Game) -> Array:
    """Return a mask of the families whose numbers all lie within their allowed ranges."""
    masks = [
        out_of_range(name, getattr(game, name)).reshape(-1, len(game.support))
        for name in _RANGES
        if hasattr(game, name)
    ]
    return ~jnp.concatenate(masks).any(axis=0)


def solve(game: Game) -> Equilibrium:
    """Return the equilibrium with the families on its last axis."""
    return _played(game, select(game))


@jax.jit
def _played(game: Game, selection: Selection) -> Equilibrium:
    selection = selection._replace(converged=selection.converged & is_allowed(game))
    found = map_last_axis(lambda pair: play(*pair), (game, selection), BATCH)
    settled = selection.settled & selection.converged
    return Equilibrium(*found[:4], found.events.stay, selection.converged, settled, found.events)  # type: ignore[call-arg]
