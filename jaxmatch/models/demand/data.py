"""Tables of products and agents, checked and turned into arrays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, suggestion, warn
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
from jaxmatch.frames.identifiers import find_label
from jaxmatch.frames.ragged import Ragged
from jaxmatch.frames.responses import response
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.inference import Regression
from jaxmatch.models.demand import consumers as people
from jaxmatch.models.demand.columns import KEEP_ALL, design_of, matrix_of, read_by
from jaxmatch.models.demand.equations import equation_of, linear_arrays, without_effects
from jaxmatch.models.demand.kernels.inversion import METHODS
from jaxmatch.models.demand.markets import Margin, Markets
from jaxmatch.models.demand.moments import DemandData, Supply
from jaxmatch.models.demand.ownership import owners_of
from jaxmatch.models.demand.parameters import Names
from jaxmatch.numerics.iterations import reachable_tolerance
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.parallel import processes


class Costs(NamedTuple):
    """The supply side. The outcome of its equation depends on the parameters, and is left at zero."""

    design: Design
    equation: Regression
    order: np.ndarray
    arrays: Supply

    @property
    def names(self) -> tuple[str, ...]:
        return self.design.names[bool(self.equation.effects) :]


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything about a model that does not depend on its parameters."""

    products: pd.DataFrame  # every row given, in its order
    labels: pd.Index  # the markets' labels
    ragged: Ragged
    markets: Markets
    consumers: people.Consumers
    linear: Design  # with a constant first, if effects are absorbed
    nonlinear: Design
    nests: pd.Index | None
    absorbed: list[tuple[str, ...]]  # the columns of each effect
    equation: Regression  # the linear equation of demand, with the plain logit's mean utilities as outcome
    order: np.ndarray  # each linear column's position among the equation's exogenous and endogenous columns
    endogenous: list[str]  # the columns that the user listed
    exogenous_prices: bool
    prices: str
    firm: str
    remarks: tuple[str, ...]
    costs: Costs | None = None
    _margins: dict[str, Margin] = field(default_factory=dict)

    @property
    def linear_names(self) -> tuple[str, ...]:
        return self.linear.names[bool(self.equation.effects) :]

    @property
    def demographics(self) -> Design:
        return self.consumers.design

    @property
    def columns_read(self) -> list[str]:
        """The columns of the products that utility depends on."""
        return [*read_by(self.linear, self.products), *read_by(self.nonlinear, self.products)]

    @property
    def equations(self) -> list[Regression]:
        return [self.equation] if self.costs is None else [self.equation, self.costs.equation]

    @property
    def names(self) -> Names:
        lognormal = tuple(name for name, flag in zip(self.nonlinear.names, self.markets.lognormal, strict=True) if flag)
        nests, costs = None if self.nests is None else tuple(self.nests), self.costs and self.costs.names
        return Names(self.linear_names, self.nonlinear.names, self.demographics.names, nests, costs, lognormal)

    @property
    def product_labels(self) -> pd.Index:
        return pd.Index(self.products.get("product_ids", self.products.index.to_series()))

    def position(self, market: Any) -> int:
        at = find_label(self.labels, market)
        if at < 0:
            raise InputError(f"There is no market {market!r}.{suggestion(market, self.labels)} See model.markets.")
        return at

    def rows_of(self, market: Any) -> np.ndarray:
        return np.flatnonzero(self.ragged.group == self.position(market))

    def _is_absorbed(self, values: np.ndarray) -> bool:
        """Return whether the fixed effects explain all of a column's variation."""
        if not self.equation.effects:
            return False
        left = without_effects(self.equation, values[:, None])
        return bool(np.linalg.norm(left) <= 1e-10 * np.linalg.norm(values))

    def margin(self, column: str) -> Margin:
        """Return how utility responds to one column of the products."""
        if column not in self._margins:
            require_columns(self.products, [column])
            if column not in self.columns_read:
                raise InputError(f"Neither formula reads {column!r}, so demand does not respond to it. Add it to one.")
            values = numbers(self.products, column)
            if self._is_absorbed(values):
                raise InputError(
                    f"The absorbed effects hold the mean taste for {column!r}, so the response to it is not "
                    "identified. Absorb fewer effects, and put it in the linear formula."
                )
            parts = [response(part, self.products, column) for part in (self.linear, self.nonlinear)]
            self._margins[column] = Margin(*jax.tree.map(lambda leaf: leaf[self.ragged.rows], (values, *parts)))
        return self._margins[column]

    def moving_prices(self) -> Margin:
        """Return how utility responds to prices. Warn of any endogenous column, which stays fixed as prices change."""
        if held := [name for name in self.endogenous if name != self.prices and name in self.columns_read]:
            warn(
                f"{listing(held)}, in endogenous=, is held fixed as prices change. If it is made from prices, this "
                f"result is wrong: write it in the formula instead, as in {self.prices}:size or log({self.prices})."
            )
        return self.margin(self.prices)

    @cached_property
    def data(self) -> DemandData:
        return self.weighted_data(None)

    def weighted_data(self, weights: np.ndarray | None) -> DemandData:
        with jax.ensure_compile_time_eval():
            start, costs = WarmStart(self.ragged.pad(self.equation.outcome)), self.costs
            linear = linear_arrays(self.equations, [self.order] + ([costs.order] if costs else []), weights)
            arrays: Any = (self.markets, start, self.ragged.slots, *linear, costs and costs.arrays)
            return jax.device_put(DemandData(*arrays))


def _nests(products: pd.DataFrame, column: str, ragged: Ragged, sold: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """Return the nests' labels, and the fields of `Markets` that describe them."""
    if column == "nesting_ids" and not has_column(products, column):
        return None, {"nests": None, "log_within": None, "nest_count": 0}
    complete_rows(products, [column], "raise", "Every product needs a nest, if only one of its own.")
    codes, labels = pd.factorize(products[column], sort=True)
    groups = interaction_codes([ragged.group, codes])
    log_within = ragged.pad(np.log(sold / np.bincount(groups, sold)[groups]))
    return pd.Index(list(labels)), {"nests": codes[ragged.rows], "log_within": log_within, "nest_count": len(labels)}


def _lognormal(given: Any, nonlinear: Design, linear: Design) -> tuple[bool, ...]:
    """Return whether each nonlinear column has a lognormal coefficient."""
    names = [given] if isinstance(given, str) else list(given or ())
    for name in names:
        check_choice("Each name in lognormal", name, nonlinear.names)
        if name in linear.names:
            warn(f"{name} has a lognormal coefficient, and a linear one besides, so their sum can take either sign.")
    return tuple(name in names for name in nonlinear.names)


def _log_availability(products: pd.DataFrame, ragged: Ragged, sold: np.ndarray, consumers: people.Consumers) -> Any:
    """Return the log availability by market, product and consumer, after checking that the shares can be reached."""
    if consumers.availability is None:
        return None
    available = consumers.availability.swapaxes(1, 2)
    reach = ((available > 0) * consumers.weights[:, None]).sum(axis=2)[ragged.group, ragged.place]
    problem = "The agents to whom a product is available weigh no more than its share"
    refuse_rows(products, reach <= sold, problem, "Check the order of the availability columns, or add agents.")
    with np.errstate(divide="ignore"):
        return np.log(available)


def _with_supply(spec: Specification, shares: str, options: dict[str, Any]) -> Specification:
    """Add any supply side to a specification. `options` holds the model's arguments that describe supply."""
    formula, floor, products = options.pop("supply"), options["cost_floor"], spec.products
    if formula is None:
        if given := [name for name, value in options.items() if value is not None and value is not False]:
            raise InputError(f"{listing(given)} describes a supply side. Give its formula with supply=.")
        return spec
    if floor is not None and not (np.isfinite(floor) and (floor > 0 or not options["log_costs"])):
        raise InputError(f"cost_floor must be a number, and with log_costs a positive one, not {floor!r}.")
    effects = groupings("supply_absorb", options["supply_absorb"])
    design, moving = design_of(formula, products, bool(effects)), [shares, spec.prices, *spec.endogenous]
    arguments = products, np.zeros(len(products)), design, options["supply_instruments"], moving, effects
    owners = owners_of(products, spec.ragged, None, spec.firm)
    arrays = Supply(spec.moving_prices(), owners, bool(options["log_costs"]), None if floor is None else float(floor))
    costs, remarks = Costs(design, *equation_of(*arguments, "supply"), arrays), spec.remarks
    if names := costs.equation.endogenous.names:
        remarks += (
            f"Instrumented in costs: {listing(names, 10)}. Markups and mergers take marginal costs as constant.",
        )
    return replace(spec, costs=costs, remarks=remarks)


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
    lognormal: Any,
    integration: str,
    draws: int | None,
    order: int | None,
    seed: int,
    inversion: str,
    market: str,
    shares: str,
    prices: str,
    firm: str,
    nests: str,
    **supply: Any,
) -> Specification:
    """Check the tables, and build the specification from the arguments of `RandomCoefficients`."""
    check_choice("inversion", inversion, METHODS)
    products = products.copy()
    complete_rows(products, [market], "raise", KEEP_ALL)
    if prices in products and isinstance(getattr(products[prices], "dtype", None), pd.CategoricalDtype):
        plain = without_value_labels(products[prices]).to_numpy()  # a formula would make a dummy of each price
        products[prices] = plain if plain.dtype.kind in "iuf" else products[prices]
    sold = matrix_of(products, [shares])[:, 0]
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
    first, second = design_of(linear, products, bool(effects)), formulas.independent(design_of(nonlinear, products))
    if agents is None:
        consumers = people.without_table(ragged.shape, demographics, len(second.names), integration, draws, order, seed)
    elif (draws, order, integration) != (None, None, "sobol") or not (second.names or "availability0" in agents):
        raise InputError("A table of agents needs a `nonlinear` formula, and sets the number of draws itself.")
    else:
        consumers = people.from_table(agents, labels, ragged.sizes, demographics, len(second.names), seed)
    inside, totals = np.bincount(codes, sold), consumers.weights.sum(axis=1)
    remarks = people.check_totals(labels, inside, totals, outside_good)

    base = np.log(totals - inside) if outside_good else np.bincount(codes, np.log(sold)) / ragged.sizes
    listed = [name for group in groupings("endogenous", endogenous) for name in group]
    require_columns(products, listed)
    if not (exogenous_prices or listed or prices in read_by(first, products) + read_by(second, products)):
        raise InputError(
            f"No formula reads {prices!r}, so nothing would be instrumented. Name the prices with prices=, and write "
            f"any transformation in the formula, as in log({prices}). Without prices, pass exogenous_prices=True."
        )
    instrumented = listed + [prices] * (not exogenous_prices)
    equation, positions = equation_of(
        products, np.log(sold) - base[codes], first, instruments, instrumented, effects, "demand"
    )
    remarks += [f"Instrumented: {listing(equation.endogenous.names, 10) or 'no linear term'}.", *consumers.remarks]
    if consumers.weights.min() < 0:
        remarks.append("Some agents' weights are negative, so more than one set of mean utilities may fit the shares.")
    nest_labels, of_nests = _nests(products, nests, ragged, sold)
    arrays: dict[str, Any] = {"shares": ragged.pad(sold), "present": ragged.present, "weights": consumers.weights}
    arrays |= {
        "characteristics": second.matrix[ragged.rows],
        "nodes": consumers.nodes,
        "demographics": consumers.demographics,
    }
    markets = Markets(
        **arrays,
        log_availability=_log_availability(products, ragged, sold, consumers),
        **of_nests,
        lognormal=_lognormal(lognormal, second, first),
        has_own_nodes=consumers.has_own_nodes,
        outside_good=bool(outside_good),
        method=inversion,
        tolerance=reachable_tolerance(1e-12, jax.numpy.result_type(float)),
        max_steps=METHODS[inversion],
    )
    tables, designs = (products, labels, ragged, markets, consumers), (first, second, nest_labels, effects)
    spec = Specification(*tables, *designs, equation, positions, listed, exogenous_prices, prices, firm, tuple(remarks))
    spec = _with_supply(spec, shares, supply)
    if processes.is_alone():  # one process's markets need not identify the model, so there the fit checks
        _ = spec.data  # refuses too few or collinear instruments
    return spec
