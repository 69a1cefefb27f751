"""Parameters in money, as a fit reports them, and in units of the shocks' scale, where a search is easier.

In money, a weakly identified scale multiplies every other coefficient, so the likelihood has a long curved ridge. With
the price's slope, `1 / scale`, as a parameter instead, utility is linear in all of them.
"""

from __future__ import annotations

from typing import Any

from jaxmatch.errors import InputError
from jaxmatch.inference import Fixed

_AMOUNTS = ("beta", "shift", "cost")


def can_convert(first: dict[str, Fixed]) -> bool:
    """Return whether there is a scale, and no parameter is held at a value in money."""
    return "scale" in first and not any(first[name].where.any() for name in (*_AMOUNTS, "scale") if name in first)


def _divided(params: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    """Divide the amounts by the parameter `old`, and put its reciprocal in its place under the name `new`."""
    found = {name: value / params[old] if name in _AMOUNTS else value for name, value in params.items()}
    return {new if name == old else name: 1 / value if name == old else value for name, value in found.items()}


def in_utility(params: dict[str, Any]) -> dict[str, Any]:
    return _divided(params, "scale", "price_slope")


def in_money(params: dict[str, Any]) -> dict[str, Any]:
    return _divided(params, "price_slope", "scale")


def check_dislike(slope_or_scale: float) -> None:
    """Refuse a price that raises utility, since utility then has no value in money."""
    if slope_or_scale <= 0:
        raise InputError(
            "Choosers do not dislike the price, so utility has no value in money. Leave out price=, and put it "
            "in the formula."
        )
