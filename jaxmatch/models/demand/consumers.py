"""Each market's consumers: from a table of agents, from draws, or from a rule of quadrature."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import complete_rows, has_column, require_columns
from jaxmatch.frames.formulas import Design
from jaxmatch.frames.identifiers import locate
from jaxmatch.frames.ragged import Ragged
from jaxmatch.limits import MOST_DRAWS, check_entries, check_size
from jaxmatch.models.demand.columns import design_of, for_each_product, matrix_of, numbered, read_by
from jaxmatch.models.demand.kernels.inversion import leaves_nothing
from jaxmatch.numerics import quadrature
from jaxmatch.numerics.draws import normal_draws

_MISSPELT = {"weight": "the agents' weights are read from 'weights'", "node0": "nodes are read from 'nodes0' and so on"}
_KEEP_AGENTS = "Fill it in, or remove those agents and rescale the weights of the others."
_RULES = {"hermite": quadrature.standard_normal, "sparse": quadrature.sparse_standard_normal}


class Consumers(NamedTuple):
    """The consumers of every market. Each array has a first axis of markets and a second of consumers."""

    nodes: np.ndarray
    demographics: np.ndarray
    weights: np.ndarray
    design: Design  # of the demographics
    remarks: list[str]
    table: pd.DataFrame | None = None
    rows: np.ndarray | None = None  # the row of the table for each market and consumer
    availability: np.ndarray | None = None  # with a last axis of products

    @property
    def has_own_nodes(self) -> bool:
        """Whether the nodes were made here, and not read from the user's table."""
        return self.table is None or not numbered(self.table, "nodes")


def without_table(
    shape: tuple[int, int], demographics: str | None, count: int, integration: str, draws: Any, order: Any, seed: int
) -> Consumers:
    """Make consumers from draws or a quadrature rule, for a model with no table of agents.

    `shape` holds the number of markets and the most products in one. `count` is the number of random coefficients.
    """
    check_choice("integration", integration, ("sobol", *_RULES))
    if (demographics or "1").strip() != "1":
        raise InputError("demographics is a formula in the agents' columns, but there are no agents. Pass a table.")
    if (draws if integration in _RULES else order) is not None:
        raise InputError('draws goes with integration="sobol", and order with "hermite" or "sparse". Leave one out.')
    rule = _RULES[integration](5 if order is None else order, count) if count and integration in _RULES else None
    draws = len(rule[1]) if rule else (256 if draws is None else draws) if count else 1
    check_size("draws", draws, MOST_DRAWS)
    check_entries({"markets": shape[0], "draws": draws, "nonlinear columns": count}, "Use fewer draws.")
    check_entries({"products in a market": shape[1], "draws": draws}, "Use fewer draws.")
    if rule:
        nodes, weights = (np.broadcast_to(x, (shape[0], *x.shape)) for x in rule)
        remarks = [
            f"Tastes are integrated on a {'sparse ' * (integration == 'sparse')}Gauss-Hermite grid of {draws:,} nodes."
        ]
    else:
        nodes, weights = normal_draws(shape[0], draws, count, seed), np.full((shape[0], draws), 1 / draws)
        remarks = _drawn(weights) * bool(count)
    design = design_of(demographics, pd.DataFrame([0]))
    return Consumers(nodes, np.ones((*weights.shape, len(design.names))), weights, design, remarks)


def _drawn(weights: np.ndarray) -> list[str]:
    return [f"Nodes were drawn for up to {weights.shape[1]:,} consumers a market."]


def from_table(
    agents: pd.DataFrame, labels: pd.Index, sizes: np.ndarray, demographics: str | None, count: int, seed: int
) -> Consumers:
    """Read the consumers from a table of agents.

    `labels` names the markets, `sizes` counts each market's products, and `count` is the number of random coefficients.
    """
    market, markets = str(labels.name), len(labels)
    require_columns(agents, [market], "Each agent belongs to one market.")
    complete_rows(agents, [market], "raise", "Fill it in.")
    codes = locate(labels, agents[market])
    lacking = labels[~np.isin(np.arange(markets), codes)]
    if len(lacking):
        raise InputError(
            f"The markets {listing(lacking)} have products but no agents. Give every market agents, and "
            f"write {market!r} alike in both tables: as numbers, or as text."
        )
    agents, ragged = agents[codes >= 0], Ragged.of(codes[codes >= 0], markets)
    design = formulas.independent(design_of(demographics, agents, remedy=_KEEP_AGENTS))
    for name, problem in _MISSPELT.items():
        if name in agents and name not in read_by(design, agents):
            raise InputError(f"Column {name!r} would be ignored: {problem}. Rename or drop it.")
    columns = numbered(agents, "nodes")[:count]
    nodes = (
        matrix_of(agents, columns, _KEEP_AGENTS)[ragged.rows] if columns else normal_draws(*ragged.shape, count, seed)
    )
    is_weighted = has_column(agents, "weights")
    weights = matrix_of(agents, ["weights"], _KEEP_AGENTS)[:, 0] if is_weighted else 1 / ragged.sizes[ragged.group]
    weights = ragged.pad(weights)
    remarks = _drawn(weights) * (count and not columns)
    remarks += ["The agents have no column 'weights', so they count equally."] * (not is_weighted)
    if (available := for_each_product(agents, "availability", sizes[ragged.group])) is not None:
        if available.min() < 0:
            raise InputError("An availability is negative. It is 1 if the agent can buy the product, and 0 if not.")
        available = available[ragged.rows]
    return Consumers(nodes, design.matrix[ragged.rows], weights, design, remarks, agents, ragged.rows, available)


def check_totals(labels: pd.Index, inside: np.ndarray, consumers: np.ndarray, outside_good: bool) -> list[str]:
    """Check each market's total share (`inside`) against its agents' total weight, and return any remarks."""
    if np.any(consumers <= 0):
        raise InputError(f"The agents' weights have no positive sum in markets {listing(labels[consumers <= 0])}.")
    full = leaves_nothing(inside, np.minimum(consumers, 1.0))
    if outside_good and full.any():
        limit = "one" if leaves_nothing(inside[full][0], 1.0) else f"the agents' weights ({consumers[full][0]:.6g})"
        raise InputError(
            f"Shares sum to {limit} or more in markets {listing(labels[full])} ({inside[full][0]:.6g} in the first), "
            "which leaves nothing for the outside good. Divide sales by the size of the potential market, or pass "
            "outside_good=False."
        )
    for name, totals in {} if outside_good else {"Shares": inside, "The agents' weights": consumers}.items():
        wrong = np.abs(totals - 1) > 1e-4
        if wrong.any():
            raise InputError(
                f"{name} do not sum to one in markets {listing(labels[wrong])}, as they must without an outside good."
            )
    if np.allclose(consumers, 1, atol=1e-4):
        return []
    least, most = f"{consumers.min():.4g}", f"{consumers.max():.4g}"
    total = least if least == most else f"between {least} and {most}"
    remark = (
        f"The agents' weights sum to {total}, not one. They are used as given, which is right for importance "
        "sampling; otherwise divide them by their sum in each market."
    )
    if consumers.max() > 1.5:
        warn(remark)
    return [remark]
