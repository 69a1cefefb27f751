"""Tables of products and agents, checked and turned into arrays."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import (
    complete_rows,
    groupings,
    has_column,
    interaction_codes,
    numbers,
    refuse_rows,
    require_columns,
)
from jaxmatch.frames.formulas import Design
from jaxmatch.frames.identifiers import locate
from jaxmatch.frames.ragged import Ragged
from jaxmatch.frames.rows import Rows
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.inference import NamedColumns, Regression
from jaxmatch.limits import MOST_DRAWS, check_entries, check_size
from jaxmatch.models.demand.kernels.inversion import METHODS, leaves_nothing
from jaxmatch.models.demand.moments import DemandData, Markets
from jaxmatch.models.demand.parameters import Names
from jaxmatch.numerics.draws import normal_draws
from jaxmatch.numerics.fixed_effects import Effects
from jaxmatch.numerics.iterations import reachable_tolerance
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.parallel import processes


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything about a model that does not depend on its parameters."""

    products: pd.DataFrame  # every row given, in its order
    labels: pd.Index  # of the markets
    ragged: Ragged
    markets: Markets
    linear: Design  # with a constant first, if effects are absorbed
    nonlinear: Design
    demographics: Design
    absorbed: list[tuple[str, ...]]  # the columns of each effect
    equation: Regression  # of the plain logit
    order: np.ndarray  # of the linear columns, among the equation's exogenous and endogenous ones
    prices: str
    firm: str
    remarks: tuple[str, ...]
    margins: dict[str, Any] = field(default_factory=dict)  # kept by `policy.margin`

    @property
    def linear_names(self) -> tuple[str, ...]:
        return self.linear.names[bool(self.equation.effects) :]

    def columns_read(self, design: Design) -> list[str]:
        return formulas.columns_used(design._terms(), self.products)

    def is_absorbed(self, values: np.ndarray) -> bool:
        effects = list(self.equation.effects.values())
        if not effects:
            return False
        left = Effects.of(effects, np.ones(len(values))).demean(values[:, None])[0]
        return bool(np.linalg.norm(left) <= 1e-10 * np.linalg.norm(values))

    @cached_property
    def data(self) -> DemandData:
        return self.weighted_data(None)

    def weighted_data(self, weights: np.ndarray | None) -> DemandData:
        with jax.ensure_compile_time_eval():
            start = WarmStart(self.ragged.pad(self.equation.outcome))
            linear = self.linear_arrays(self.equation, weights)
            return DemandData(*jax.device_put((self.markets, start, self.ragged.slots, *linear)))

    def linear_arrays(self, equation: Regression, weights: np.ndarray | None) -> tuple[Effects, Any, Any]:
        """The effects, and the regressors and instruments without them."""
        equation, converged = replace(equation, rows=Rows(len(equation.outcome), weights)).within()
        if not converged:
            raise InputError("The effects could not be projected out. Put the smaller ones in the linear formula.")
        equation.check_identified()
        return (
            Effects.of(list(equation.effects.values()), equation.rows.multipliers),
            (equation.exogenous + equation.endogenous).matrix[:, self.order],
            (equation.instruments + equation.exogenous).matrix,
        )

    @property
    def names(self) -> Names:
        return Names(self.linear_names, self.nonlinear.names, self.demographics.names)


def _numbered(table: pd.DataFrame, stem: str) -> list[str]:
    """PyBLP's columns `stem0`, `stem1` and so on, or `stem` alone."""
    found = {int(name[len(stem) :]): name for name in map(str, table.columns) if re.fullmatch(stem + r"\d+", name)}
    if sorted(found) != list(range(len(found))):
        gap = min(set(range(len(found))) - set(found))
        raise InputError(
            f"There is a column {found[max(found)]!r} but no {stem}{gap}. Number them from 0, without gaps."
        )
    has_column(table, f"{stem}{len(found)}")
    return [found[i] for i in sorted(found)] or [stem] * has_column(table, stem)


def _refuse_unread(table: pd.DataFrame, problems: dict[str, str], read: list[str]) -> None:
    """Columns that would change PyBLP's model, or that miss a name by a letter, must not pass unnoticed."""
    for name, problem in problems.items():
        if name in table and name not in read:
            raise InputError(f"Column {name!r} would be ignored: {problem}. Rename or drop it.")


_NOT_IN_PRODUCTS = {
    "nesting_ids": "there is no nested logit here",
    "ownership0": "owners are given by one column, without partial ownership",
}
_NOT_IN_AGENTS = {
    "availability0": "every product is available to every consumer of its market",
    "weight": "the agents' weights are read from 'weights'",
    "node0": "nodes are read from 'nodes0' and so on",
}
_KEEP_ALL = "Fill it in, or remove those rows: a product left out becomes part of the outside good."
_KEEP_AGENTS = "Fill it in, or remove those agents and rescale the weights of the others."


def _matrix(table: pd.DataFrame, columns: list[str], remedy: str = _KEEP_ALL) -> np.ndarray:
    complete_rows(table, columns, "raise", remedy)
    return np.array([numbers(table, column) for column in columns]).reshape(len(columns), len(table)).T


def _design(formula: str | None, table: pd.DataFrame, constant: bool = False, remedy: str = _KEEP_ALL) -> Design:
    terms = formulas.parse(formula or "0", as_written=True)
    if constant and "1" not in terms:  # absorbed effects span a constant, so categories are coded against a base level
        terms = formulas.parse("1") + terms
    complete_rows(table, formulas.columns_used(terms, table), "raise", remedy)
    return formulas.from_terms(terms, table)


def _consumers(
    agents: pd.DataFrame | None,
    labels: pd.Index,
    market: str,
    demographics: str | None,
    count: int,
    draws: Any,
    seed: int,
    products: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Design]:
    """Padded nodes, demographics and weights, and the demographics' design. The largest market has `products`."""
    markets = len(labels)
    if agents is None:
        if demographics is not None:
            raise InputError("demographics is a formula in the agents' columns, but there are no agents. Pass a table.")
        draws = (256 if draws is None else draws) if count else 1
        check_size("draws", draws, MOST_DRAWS)
        check_entries({"markets": markets, "draws": draws, "nonlinear columns": count}, "Use fewer draws.")
        check_entries({"products in a market": products, "draws": draws}, "Use fewer draws.")
        weights = np.full((markets, draws), 1 / draws)
        return (
            normal_draws(markets, draws, count, seed),
            np.zeros((markets, draws, 0)),
            weights,
            _design(None, pd.DataFrame([0])),
        )
    if draws is not None or not count:
        raise InputError("A table of agents needs a `nonlinear` formula, and sets the number of draws itself.")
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
    design = formulas.independent(_design(demographics, agents, remedy=_KEEP_AGENTS))
    _refuse_unread(agents, _NOT_IN_AGENTS, formulas.columns_used(design._terms(), agents))
    columns = _numbered(agents, "nodes")[:count]
    nodes = _matrix(agents, columns, _KEEP_AGENTS)[ragged.rows] if columns else normal_draws(*ragged.shape, count, seed)
    is_weighted = has_column(agents, "weights")
    weights = _matrix(agents, ["weights"], _KEEP_AGENTS)[:, 0] if is_weighted else 1 / ragged.sizes[ragged.group]
    return nodes, design.matrix[ragged.rows], ragged.pad(weights), design


def _check_totals(labels: pd.Index, inside: np.ndarray, consumers: np.ndarray, outside_good: bool) -> list[str]:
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
    remark = (
        f"The agents' weights sum to between {consumers.min():.4g} and {consumers.max():.4g}, not one. They are used "
        "as given, which is right for importance sampling; otherwise divide them by their sum in each market."
    )
    if consumers.max() > 1.5:
        warn(remark)
    return [remark]


def _equation(
    products: pd.DataFrame,
    outcome: np.ndarray,
    linear: Design,
    instruments: str | None,
    endogenous: list[str],
    effects: Any,
) -> tuple[Regression, np.ndarray]:
    columns = np.arange(bool(effects), len(linear.names))
    terms, names = linear._terms(), np.array(linear.names, dtype=object)
    moves = np.array([bool(set(formulas.columns_used([terms[k]], products)) & set(endogenous)) for k in columns], bool)
    exogenous, instrumented = (
        NamedColumns(linear.matrix[:, part], list(names[part])) for part in (columns[~moves], columns[moves])
    )
    if instruments is None:
        found = _numbered(products, "demand_instruments")
        excluded = NamedColumns(_matrix(products, found), found)
    else:
        design = _design(instruments, products, constant=True)
        new = [k for k, name in enumerate(design.names) if k and name not in exogenous.names]
        excluded = NamedColumns(design.matrix[:, new], [design.names[k] for k in new])
    complete_rows(products, [name for effect in effects for name in effect], "raise", _KEEP_ALL)
    codes = {":".join(effect): interaction_codes([products[name] for name in effect]) for effect in effects}
    equation = Regression(outcome, exogenous, instrumented, excluded, Rows(len(products)), codes)
    return equation, np.argsort(np.argsort(moves, kind="stable"))


def _choices_made(equation: Regression, agents: pd.DataFrame | None, weights: np.ndarray, is_drawn: bool) -> list[str]:
    remarks = [f"InstrumentedMoments: {listing(equation.endogenous.names, 10) or 'no linear term'}."]
    if is_drawn:
        remarks.append(f"Nodes were drawn for up to {weights.shape[1]:,} consumers a market.")
    if agents is not None and "weights" not in agents:
        remarks.append("The agents have no column 'weights', so they count equally.")
    if weights.min() < 0:
        remarks.append("Some agents' weights are negative, so more than one set of mean utilities may fit the shares.")
    return remarks


def specify(
    products: pd.DataFrame,
    agents: pd.DataFrame | None,
    *,
    linear: str,
    nonlinear: str | None,
    demographics: str | None,
    absorb: Any,
    instruments: str | None,
    endogenous: Any,
    exogenous_prices: bool,
    outside_good: bool,
    draws: int | None,
    seed: int,
    inversion: str,
    market: str,
    shares: str,
    prices: str,
    firm: str,
) -> Specification:
    check_choice("inversion", inversion, METHODS)
    products = products.copy()
    _refuse_unread(products, _NOT_IN_PRODUCTS, [])
    complete_rows(products, [market], "raise", _KEEP_ALL)
    if prices in products and isinstance(getattr(products[prices], "dtype", None), pd.CategoricalDtype):
        plain = without_value_labels(products[prices]).to_numpy()  # a formula would make a dummy of each price
        products[prices] = plain if plain.dtype.kind in "iuf" else products[prices]
    sold = _matrix(products, [shares])[:, 0]
    refuse_rows(
        products,
        sold <= 0,
        f"Column {shares!r} is zero or negative",
        "The logit gives every product a positive share, so no mean utility fits. Remove or aggregate those products.",
    )
    codes, labels = pd.factorize(products[market], sort=True)
    labels, ragged = pd.Index(labels, name=market), Ragged.of(codes, len(labels))
    effects = groupings("absorb", absorb)
    if not outside_good and (market,) not in effects:  # utilities are then known up to a constant in each market
        effects.append((market,))
    first, second = _design(linear, products, bool(effects)), formulas.independent(_design(nonlinear, products))
    nodes, traits, weights, third = _consumers(
        agents, labels, market, demographics, len(second.names), draws, seed, ragged.shape[1]
    )
    inside, consumers = np.bincount(codes, sold), weights.sum(axis=1)
    remarks = _check_totals(labels, inside, consumers, outside_good)

    level = np.log(consumers - inside) if outside_good else np.bincount(codes, np.log(sold)) / ragged.sizes
    instrumented = [name for group in groupings("endogenous", endogenous) for name in group]
    require_columns(products, instrumented)
    read = [name for design in (first, second) for name in formulas.columns_used(design._terms(), products)]
    if not (exogenous_prices or instrumented or prices in read):
        raise InputError(
            f"No formula reads {prices!r}, so nothing would be instrumented. Name the prices with prices=, list "
            "columns made from them in endogenous=, or pass exogenous_prices=True."
        )
    instrumented += [] if exogenous_prices else [prices]
    equation, order = _equation(products, np.log(sold) - level[codes], first, instruments, instrumented, effects)
    has_own_nodes = agents is None or not _numbered(agents, "nodes")
    remarks += _choices_made(equation, agents, weights, has_own_nodes and bool(second.names))
    arrays: tuple[Any, ...] = ragged.pad(sold), ragged.present, second.matrix[ragged.rows], nodes, traits, weights
    options = (
        has_own_nodes,
        bool(outside_good),
        inversion,
        reachable_tolerance(1e-12, jax.numpy.result_type(float)),
        METHODS[inversion],
    )
    markets = Markets(*arrays + options)
    spec = Specification(
        products, labels, ragged, markets, first, second, third, effects, equation, order, prices, firm, (*remarks,)
    )
    if processes.is_alone():  # one process's markets need not identify the model, so there the fit checks
        _ = spec.data  # refuses too few or collinear instruments
    return spec
