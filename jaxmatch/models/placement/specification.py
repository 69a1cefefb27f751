"""Everything about a placement model that does not depend on its parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.frames.variables import as_number
from jaxmatch.inference import ParameterLabels, align_params
from jaxmatch.limits import MOST_PARAMETERS, check_entries
from jaxmatch.models.duration.estimation import hazard_start
from jaxmatch.models.placement import arrays
from jaxmatch.models.placement.data import REASONS, Tables
from jaxmatch.models.placement.kernels.likelihood import PlacementData
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners

NORMALIZATIONS = ("base_type", "unit_variance")


@dataclass(frozen=True, eq=False)
class Specification:
    tables: Tables
    covariates: pd.DataFrame  # the formula's columns, with a row per pair
    design: formulas.Design
    normalization: str
    smoothing: float
    draws: int
    seed: int
    nodes: int
    largest_exact: int

    def check_sizes(self, draws: int) -> None:
        """Refuse more types or draws than memory can hold, before any draw is made."""
        for side in ("child", "home"):
            if (types := len(self.tables.types(side)[0])) * (types + 1) // 2 > MOST_PARAMETERS:
                raise InputError(
                    f"Column {getattr(self.tables.names, f'{side}_type')!r} has {types:,} types, whose covariance of "
                    f"tastes exceeds the limit of {MOST_PARAMETERS:,} parameters. Use a few broad types."
                )
        sizes = {"frailties and tastes": int(arrays.dimensions(self.tables).sum()), "draws": draws, "copies": 3}
        check_entries(sizes, "Use fewer draws. A fit doubles them unless check_draws=False.")

    def arranged(self, draws: int, markets: np.ndarray, runs: np.ndarray, shapes: arrays.Shapes) -> PlacementData:
        """The arrays of some markets, each with its run of the draws."""
        options: dict[str, Any] = {
            name: getattr(self, name) for name in ("seed", "smoothing", "nodes", "largest_exact")
        }
        design = self.design.matrix[np.isin(self.tables.market, markets)]
        return arrays.arrange(self.tables.of_markets(markets), design, runs, shapes, draws=draws, **options)

    def _on_host(self, draws: int) -> PlacementData:
        runs = arrays.runs(arrays.dimensions(self.tables))
        data = self.arranged(
            draws, np.arange(len(runs)), runs, arrays.group_shapes([self.tables.sizes], self.largest_exact)
        )
        return replace(data, draws=arrays.in_batches(data.draws))

    def with_draws(self, draws: int) -> PlacementData:
        with jax.ensure_compile_time_eval():
            return jax.device_put(self._on_host(draws))

    def with_each(self, counts: Sequence[int]) -> dict[int, PlacementData]:
        """The data for each number of draws. Those with batches of one size share an array, and so a compilation."""
        found, sizes = {}, [arrays.batch_size(len(self.covariates), draws) for draws in counts]
        for size in set(sizes):
            own = [draws for draws, other in zip(counts, sizes, strict=True) if other == size]
            if len(own) == 1:
                found[own[0]] = self.data if own[0] == self.draws else self.with_draws(own[0])
                continue
            parts, owner = list(map(self._on_host, own)), np.repeat(own, [draws // size for draws in own])
            joined = jax.tree.map(lambda *x: np.concatenate(x), *(part.draws for part in parts))
            data = resources.put(replace(parts[0], draws=joined))
            found |= {draws: replace(data, used=owner == draws) for draws in own}
        return found

    @cached_property
    def data(self) -> PlacementData:
        return self.with_draws(self.draws)

    @cached_property
    def approximated(self) -> pd.Index:
        """The markets that are too large for the exact kernel."""
        return self.tables.labels[self.tables.sizes.min(axis=1) > self.largest_exact]

    @cached_property
    def leaves_children_out(self) -> bool:
        return bool(np.greater(*self.tables.sizes.T).any())

    @cached_property
    def parameters(self) -> tuple[Labelled, dict[str, np.ndarray]]:
        """Labelled starting values, and masks of the entries that are held to normalise the model."""
        return self.parameters_for(DataOwners())

    def parameters_for(self, owners: DataOwners) -> tuple[Labelled, dict[str, np.ndarray]]:
        tables, last = self.tables, np.arange(3) == 2
        counts = np.bincount(tables.reason[tables.placed], minlength=2)[:2]
        rates = owners.total(counts) / owners.total(tables.duration.sum())
        start = owners.gather(hazard_start(self.design, REASONS[:2], rates))[0]
        start |= {name: pd.Series(0.0, REASONS) for name in ("mu", "phi", "phi_bar")}
        # A term common to all reasons is the child's own, and matters only in choosing which children to place.
        held = {"mu": last, "phi": last, "phi_bar": last & (not owners.total(self.leaves_children_out))}
        for name, other in (("child_taste_root", "home"), ("home_taste_root", "child")):
            types = tables.types(other)[0]
            if len(types):
                is_scale = other == "home" and self.normalization == "unit_variance"
                root = np.eye(len(types)) * (1.0 if is_scale else self.smoothing / 2)
                root[0, 0] = is_scale
                start[name], held[name] = pd.DataFrame(root, types, types), np.zeros(root.shape, dtype=bool)
                held[name][: 1 if is_scale else None, 0] = True
        return start, held

    @cached_property
    def coded_columns(self) -> set[str]:
        """The columns that the formula wraps in `C()`."""
        factors = (factor.expr for term in self.design._terms() for factor in term.factors)
        return {found[1] for factor in factors if (found := re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor))}

    @cached_property
    def labels(self) -> ParameterLabels:
        return ParameterLabels.of(self.parameters[0])

    def checked(self, params: Any) -> dict[str, Any]:
        return align_params(params, self.parameters[0])


def design_of(tables: Tables, formula: str) -> tuple[pd.DataFrame, formulas.Design]:
    terms = formulas.parse(formula)
    everything = pd.DataFrame(columns=list(dict.fromkeys([*tables.children, *tables.homes, *tables.pairs])))
    covariates = tables.joined(formulas.columns_used(terms, everything))
    design = formulas.independent(formulas.from_terms(terms, covariates))
    # A labelled number that the formula only does arithmetic on, as in log(age), is a number in effects and policies.
    factors = design._spec.factors
    by_level = {name for x in factors if x.kind == "category" or re.search("['\"=]", x.name) for name in x.reads}
    covariates = with_columns(
        covariates, {name: as_number(x) for name, x in covariates.items() if name not in by_level}
    )
    dependent = formulas.dependent_columns(design.matrix[tables.placed])
    if dependent:
        raise InputError(
            f"Among the pairs that were placed, {listing(design.names[i] for i in dependent)} are collinear or never "
            "occur, so the outcomes cannot tell their effects. Simplify the formula."
        )
    return covariates, design
