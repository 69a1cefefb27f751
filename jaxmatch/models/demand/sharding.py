"""Dividing the markets into equal-shaped parts, for several devices or for batches.

Only the inversion of shares is divided. Every device holds the whole linear equation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import NamedColumns, Regression
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.equations import linear_arrays
from jaxmatch.models.demand.markets import Markets
from jaxmatch.models.demand.moments import DemandData
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.parallel.partition import DataOwners, largest, or_first
from jaxmatch.parallel.shards import padded


def data_owners(spec: Specification) -> DataOwners:
    """Return which process holds which markets, after checking that all processes built the same model."""
    owners = DataOwners.of_markets(spec.labels, *jax.tree.leaves(spec.markets), spec.linear.matrix)
    designs, nodes = [spec.linear, spec.nonlinear, spec.demographics], spec.markets.nodes.shape[2:]
    owners.check_alike(designs, spec.equation.instruments.names, nodes, [spec.markets.has_own_nodes])
    if spec.nests is not None:
        owners.check_alike([], spec.nests)
    return owners


def whole_equation(spec: Specification, owners: DataOwners) -> Regression:
    """Return the linear equation on all processes' products, which fixed effects and `beta` tie together."""
    own = spec.equation
    if not owners.are_several:
        return own
    outcome = owners.concatenate(own.outcome)
    first, second, third = (
        NamedColumns(owners.concatenate(x.matrix), x.names) for x in (own.exogenous, own.endogenous, own.instruments)
    )
    codes = [interaction_codes([owners.concatenate(spec.products[name]) for name in names]) for names in spec.absorbed]
    effects = dict(zip(map(":".join, spec.absorbed), codes, strict=True))
    return Regression(outcome, first, second, third, Rows(len(outcome)), effects)


def divided(
    spec: Specification, owners: DataOwners, equation: Regression, weights: np.ndarray | None
) -> DemandData | None:
    """Return the data with the markets in parts, or None if one part will do. A short part repeats its last market."""
    whole, ragged = spec.markets, spec.ragged
    groups = owners.partition(np.full(len(spec.labels), whole.entries))
    if groups is None:
        return None
    count, products, consumers = largest(
        [(len(or_first(own)), ragged.shape[1], whole.weights.shape[1]) for own in groups]
    )

    def part(own: np.ndarray) -> Markets:
        chosen = padded(or_first(own), count, value=None)
        axes: dict[str, Any] = dict.fromkeys(
            ("shares", "present", "characteristics", "nests", "log_within"), (products,)
        )
        axes |= dict.fromkeys(("nodes", "demographics", "weights"), (consumers,))
        axes["log_availability"] = [products, consumers]
        arrays = {name: x for name in axes if (x := getattr(whole, name)) is not None}
        changed: dict[str, Any] = {name: padded(x[chosen], count, *axes[name]) for name, x in arrays.items()}
        return replace(whole, **changed)

    rows = [np.flatnonzero(np.isin(ragged.group, own)) for own in groups]
    places = [
        np.searchsorted(own, ragged.group[at]) * products + ragged.place[at]
        for own, at in zip(groups, rows, strict=True)
    ]
    shares = owners.sharded(list(map(part, groups)), rows, count * products, places)
    slots = np.arange(shares.count) if shares.order is None else np.asarray(shares.order)
    start = np.zeros(shares.parts.shares.shape)
    start.flat[slots] = equation.outcome
    return DemandData(shares, WarmStart(start), slots, *linear_arrays([equation], [spec.order], weights))  # type: ignore[arg-type]
