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
    """Preferences and technology. Rates are per year.

    Attributes:
        consumption_weight: alpha, on log consumption against log quality. A pair is the father's, then the mother's.
        productivity: delta. Quality rises a level at the rate `delta * Phi(theta) * investment**nu`.
        curvature: nu.
        setback_rate: sigma, at which quality falls a level.
        marriage_shock_rate: gamma, at which the marriage's quality theta moves a level. A pair is up, then down.
        discount_rate: rho.
        independence_rate: eta, at which investment ends.
        quality_levels: T. The child's quality runs from 1 to T.
        marriage_levels: M. The levels have `Phi(theta)` at the middles of M equal parts of (0, 1).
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
    """Parent 0 is the father. Phase 0 is while parents invest, and 1 after. Any axis of families comes first.

    Attributes:
        married_value: (parent, phase, T, M), given that the parents stay married until the next event.
        divorced_value: (parent, phase, T).
        married_investment: (parent, T, M), per year in units of income.
        divorced_investment: (parent, T).
        stay: (phase, T, M): the chance of staying married on reaching a state.
        converged: Whether the values solve the equations. If not, their derivatives and any distribution are NaN.
        settled: Whether this is the limit of damped iteration. Where that has none, it is another equilibrium.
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
    """A mask of the values that the model does not allow. It works on traced values too."""
    low, high, has_low, has_high = _RANGES[name]
    return ~((value >= low if has_low else value > low) & (value <= high if has_high else value < high))


def describe_range(name: str) -> str:
    low, high, has_low, has_high = _RANGES[name]
    return f"{'(['[has_low]}{low}, {high}{')]'[has_high]}"


def check_ranges(values: dict[str, Any]) -> None:
    """Refuse any number that is known, and not allowed."""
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
    """With the families first, in this shape."""
    return jax.tree.map(lambda x: families_first(x, shape), solve(game))


def families_first(x: Array, shape: tuple[int, ...]) -> Array:
    return jnp.moveaxis(x, -1, 0).reshape(shape + x.shape[:-1])


def is_allowed(game: Game) -> Array:
    masks = [
        out_of_range(name, getattr(game, name)).reshape(-1, len(game.support))
        for name in _RANGES
        if hasattr(game, name)
    ]
    return ~jnp.concatenate(masks).any(axis=0)


def solve(game: Game) -> Equilibrium:
    """With the families last."""
    return _played(game, select(game))


@jax.jit
def _played(game: Game, selection: Selection) -> Equilibrium:
    selection = selection._replace(converged=selection.converged & is_allowed(game))
    found = map_last_axis(lambda pair: play(*pair), (game, selection), BATCH)
    settled = selection.settled & selection.converged
    return Equilibrium(*found[:4], found.events.stay, selection.converged, settled, found.events)  # type: ignore[call-arg]
