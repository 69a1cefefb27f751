"""Everything about a placement model that does not depend on its parameters."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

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
from jaxmatch.models.placement import arrays, packing
from jaxmatch.models.placement.data import REASONS, Tables
from jaxmatch.models.placement.kernels.payoffs import PREFERENCES
from jaxmatch.models.placement.kernels.tiles import PlacementData
from jaxmatch.parallel.partition import DataOwners

NORMALIZATIONS = ("base_type", "unit_variance")


@dataclass(frozen=True, eq=False)
class Specification:
    """A placement model's tables, design matrix and settings."""

    tables: Tables
    covariates: pd.DataFrame  # the formula's columns, with a row per pair
    design: formulas.Design
    normalization: str
    smoothing: float
    draws: int
    seed: int
    nodes: int
    largest_exact: int

    def check_sizes(self) -> None:
        """Refuse more types or draws than memory can hold, before any draw is made."""
        for side in ("child", "home"):
            if (types := len(self.tables.types(side)[0])) * (types + 1) // 2 > MOST_PARAMETERS:
                raise InputError(
                    f"Column {getattr(self.tables.names, f'{side}_type')!r} has {types:,} types, whose covariance of "
                    f"tastes exceeds the limit of {MOST_PARAMETERS:,} parameters. Use a few broad types."
                )
        normals = arrays.dimensions(self.tables) @ packing.draws_by_market(self.tables.sizes, self.draws).astype(float)
        check_entries({"draws of frailties and tastes": int(normals), "copies": 2}, "Use fewer draws.")

    def layout(self, owners: DataOwners, parts: list[np.ndarray] | None) -> arrays.Layout:
        """Return the pairs' positions in the tiles, with the markets divided into `parts`, or undivided if None."""
        settings = self.draws, self.seed, self.smoothing, self.nodes, self.largest_exact
        return arrays.Layout(self.tables, self.design.matrix, *settings, owners, parts)

    def data_owners(self) -> DataOwners:
        """Return the processes that hold different markets, after checking that their models agree."""
        tables = self.tables
        owners = DataOwners.of_markets(tables.labels, self.design.matrix, tables.duration)
        settings = self.normalization, self.smoothing, self.draws, self.seed, self.nodes, self.largest_exact
        owners.check_alike([self.design], tables.types("child")[0], tables.types("home")[0], settings)
        return owners

    @cached_property
    def data(self) -> PlacementData:
        with jax.ensure_compile_time_eval():
            return cast(PlacementData, self.layout(DataOwners(), None).data())

    @cached_property
    def approximated(self) -> pd.Index:
        """The markets that are too large for the exact sum over matchings."""
        return self.tables.labels[self.tables.sizes.min(axis=1) > self.largest_exact]

    @cached_property
    def leaves_children_out(self) -> bool:
        return bool(np.greater(*self.tables.sizes.T).any())

    @cached_property
    def parameters(self) -> tuple[Labelled, dict[str, np.ndarray]]:
        """Labelled starting values, and masks of the entries that are held to normalise the model."""
        return self.parameters_for(DataOwners())

    def parameters_for(self, owners: DataOwners) -> tuple[Labelled, dict[str, np.ndarray]]:
        """Return `parameters`, computed from the markets of all processes."""
        tables, last = self.tables, np.arange(3) == 2
        counts = np.bincount(tables.reason[tables.placed], minlength=2)[:2]
        rates = owners.total(counts) / owners.total(tables.duration.sum())
        start = owners.gather(hazard_start(self.design, REASONS[:2], rates))[0]
        start |= {name: pd.Series(0.0, REASONS) for name in PREFERENCES}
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
    def labels(self) -> ParameterLabels:
        return ParameterLabels.of(self.parameters[0])

    def checked(self, params: Any) -> dict[str, Any]:
        """Return a fit's or a dict's parameters as arrays, after checking them against this model's labels."""
        return align_params(params, self.parameters[0])


def design_of(tables: Tables, formula: str) -> tuple[pd.DataFrame, formulas.Design]:
    """Return the columns that the formula reads, with a row per pair, and its design matrix."""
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
