"""Starting values for the lists' own parameters, and the order of the latent types."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import Labelled, relabelled
from jaxmatch.inference import Fit, Fixed, Maximizer, Positive, Simplex, starting_values
from jaxmatch.models.ranking import units
from jaxmatch.models.ranking.kernels import likelihood
from jaxmatch.models.ranking.search import given_stages
from jaxmatch.models.ranking.specification import Specification, check_values

_SLIGHT = 0.1  # the utility of one standard deviation of the price, in units of the shocks' scale


def constrained(first: dict[str, Fixed]) -> dict[str, Any]:
    """Return the starting values with their constraints: a positive scale, and types' shares that sum to one."""
    found: dict[str, Any] = dict(first)
    for name, kind in {"scale": Positive, "type_share": Simplex}.items():
        if name in first and not first[name].where.all():
            inside = kind(first[name].labelled)
            found[name] = Fixed(inside, first[name].where) if first[name].where.any() else inside
    return found


def _partly_held_shares(shares: Fixed, is_ccp: bool) -> Fixed:
    """Return the types' shares with the free ones scaled to what the held ones leave. A single free one is held too."""
    is_held, left = shares.where, 1 - shares.value[shares.where].sum()
    if not (left > 0 and shares.value.min() > 0):
        raise InputError("Every type_share must be positive, and the held ones must sum to less than one.")
    can_move = np.count_nonzero(~is_held) > 1
    if is_ccp and can_move:  # `em_equations` sets each share's score to zero, which is wrong if another is held
        raise InputError('With method="ccp", hold all of type_share or none of it. To hold a part, use method="exact".')
    values = np.where(is_held, shares.value, shares.value * left / shares.value[~is_held].sum())
    return Fixed(relabelled(shares.labelled, values), is_held if can_move else True)


def _guess(spec: Specification, default: Labelled, weights: Any, stages: dict[str, Fit]) -> Labelled:
    """Return starting values from a fit with one type of truthful chooser, whose likelihood is concave or nearly so.

    Latent types are held equal rather than left out, so that the searches which follow reuse the compiled program.
    """
    types = [name for name in ("shift", "type_share") if name in default]
    start = constrained(starting_values({name: default[name] for name in ("beta", *types)}, {}, None, None))
    start |= {"price_slope": 0.0} if "scale" in default else {}
    maximizer = Maximizer(given_stages(stages, start), replace(spec.data, chances=None, strategic=None), weights)
    found = maximizer.maximize(maximizer.start, 0.1, 60, hold=types).params
    slope = found.get("price_slope", 1.0)
    if slope <= 0 and (spec.options.types > 1 or spec.options.strategic):  # the whole model may yet find a dislike
        slope = _SLIGHT / spec.utility["price"].matrix.std()
    units.check_dislike(slope)
    in_money = {name: np.float64(default[name] / slope) for name in ("scale", "cost") if name in default}
    return default | in_money | {"beta": relabelled(default["beta"], found["beta"] / slope)}


def spread_starts(
    spec: Specification, first: dict[str, Fixed], count: int, seed: int, is_given: bool
) -> list[dict[str, Any]]:
    """Return `count` starting points, in each of which the latent types differ at random but have equal mean utility.

    Identical types are a saddle point of the likelihood. If `is_given`, the first point keeps the user's own shifts.
    """
    points = [{name: leaf.value.copy() for name, leaf in first.items()} for _ in range(count)]
    if "shift" not in first:
        return points[:1]
    matrix, rng = spec.utility["varying"].matrix, np.random.default_rng(seed)
    means, spreads = matrix.mean(axis=0), matrix.std(axis=0)
    for point in points[is_given:]:
        moves = rng.normal(size=point["shift"].shape) * point.get("scale", 1.0) / np.sqrt(len(means))
        moves /= np.where(spreads > 0, spreads, 1.0)[:, None]
        moves[spreads == 0] -= (means * (spreads > 0)) @ moves
        point["shift"] += moves * ~first["shift"].where
    return points


def in_order(spec: Specification, params: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters with the types sorted by their first varying slope, lowest first.

    If the formula cannot reproduce the varying columns, the types are not interchangeable and keep their order.
    """
    design, varying, count = spec.utility["design"].matrix, spec.utility["varying"], spec.options.types
    own = varying.matrix
    if spec.options.outside is False:
        design, own = (x - x[spec.lists.first_of_chooser[spec.lists.chooser]] for x in (design, own))
    lengths = np.linalg.norm(design, axis=0)
    weights = np.linalg.solve(design.T @ design / np.outer(lengths, lengths), design.T @ own / lengths[:, None])
    weights /= lengths[:, None]
    if np.any(np.linalg.norm(own - design @ weights, axis=0) > 1e-6 * np.linalg.norm(own, axis=0)):
        return params
    shifts = np.pad(params["shift"], [(0, 0), (1, 0)])
    order = np.argsort(shifts[min(int(varying.names[0] == "Intercept"), len(shifts) - 1)], kind="stable")
    found = params | {
        "beta": params["beta"] + weights @ shifts[:, order[0]],
        "shift": shifts[:, order[1:]] - shifts[:, order[:1]],
    }
    return found | {
        name: np.r_[params[name][order], params[name][count:]]
        for name in ("type_share", "strategic", "stopping")
        if name in params
    }


def first_values(
    spec: Specification, start: Any, fixed: Any, is_ccp: bool, weights: Any, stages: dict[str, Fit]
) -> dict[str, Fixed]:
    """Return the last stage's starting values, with the entries that are held."""
    if start is not None:
        start = {name: value for name, value in start.items() if name not in stages and (is_ccp or name != "stopping")}
    default = spec.start(is_ccp)
    is_plain = likelihood.is_plain(default, spec.data)
    if (not is_plain or "scale" in default) and "beta" not in (start or ()):
        default = _guess(spec, default, weights, stages)
    first = starting_values(default, {}, start, fixed)
    if "type_share" in first and first["type_share"].where.any() and not first["type_share"].where.all():
        first["type_share"] = _partly_held_shares(first["type_share"], is_ccp)
    check_values({name: leaf.value for name, leaf in first.items()})
    return first
