"""The checked tables of a sorting model, step 1 on them, and the system that it passes to steps 2 and 3."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.identifiers import by_identifier
from jaxmatch.models.sorting import checks, stationarity, valuation
from jaxmatch.models.sorting import data as tables
from jaxmatch.models.sorting.kernels import noise, system, values
from jaxmatch.models.sorting.proxy import Amenities, ProxySystem
from jaxmatch.models.sorting.roles import Roles


@dataclass(frozen=True, eq=False)
class Census:
    """A sorting model's checked tables and settings. Step 1 is computed once, when it is first needed."""

    counts: tables.Counts
    neighborhoods: pd.DataFrame | None
    transition: np.ndarray
    children: pd.DataFrame | None
    neighborhood: str
    quality: str
    price: str
    method: str
    discount: float
    is_printed: bool  # whether flow utilities are as the paper prints them, and not by the Bellman equation

    @cached_property
    def first_step(self) -> tuple[noise.Estimated, noise.Noise, valuation.Valuation]:
        """Step 1's estimates, their sampling error, and both as labelled tables."""
        counts = self.counts
        method = values.FREE if counts.origins == values.FREE else self.method
        cells = jax.device_put(values.GroupCounts(counts.stayers, counts.movers, counts.origin))  # type: ignore[arg-type]
        x, shared, converged = values.solve(method, cells)
        estimated = noise.Estimated(x, cells.stayers, shared, jax.device_put(self.transition))
        errors = noise.noise(method, x, shared, cells)
        flow = np.asarray(estimated.flow(np.float64(self.discount), self.is_printed))
        return estimated, errors, valuation.tabulate(counts, estimated, errors, np.asarray(converged), flow)

    @cached_property
    def flow_utility(self) -> pd.DataFrame:
        """The flow utilities by neighbourhood and group, with zeros for a group that has no successor."""
        return self.first_step[2].flow_utility.reindex(columns=self.counts.groups, fill_value=0.0)

    @cached_property
    def stationarity(self) -> pd.DataFrame:
        """Each group's statistic in the test of stationary origins, with its degrees of freedom."""
        found = [stationarity.statistic(*group) for group in self.counts.seen.swapaxes(0, 1)]
        return pd.DataFrame(found, self.counts.groups, ["statistic", "df"])

    def places(self) -> pd.DataFrame:
        if self.neighborhoods is None:
            raise InputError("Steps 2 and 3 need quality and rents. Give Sorting a table of neighborhoods.")
        return self.neighborhoods

    def by_grade(self) -> pd.DataFrame:
        if self.children is None:
            raise InputError("The model has no grades. Give Sorting a table of children.")
        return self.children

    def children_of(self, targets: Sequence[Any]) -> pd.DataFrame:
        """Return the targets' mean numbers of children, by grade."""
        if absent := [group for group in targets if group not in self.by_grade().index]:
            raise InputError(
                f"The table of children lacks group {listing(map(repr, absent))}. Add its rows, with zeros if it has "
                'none, or pass by="group".'
            )
        return self.by_grade().loc[list(targets)]

    def roles(self, targets: Any, proxies: Any, instruments: Any) -> Roles:
        """Return the groups' roles, after checking that each has a successor and that no proxy has schoolchildren."""
        groups, children = self.counts.groups, self.children
        if targets is None:
            if children is None:
                raise InputError("Name the targets, or give Sorting a table of children, whose groups they then are.")
            targets = children.index
        roles = Roles.of(targets, proxies, instruments, list(groups))
        for role in roles._fields:
            if last := [group for group in roles.groups(role) if not self.transition[groups.get_loc(group)].any()]:
                raise InputError(
                    f"Group {listing(map(repr, last))} has no successor, so it has no flow utility and cannot be "
                    f"among the {role}. Leave it out, or add it to transitions."
                )
        in_school = [] if children is None else list(children.index[children.any(axis=1)])
        if parents := [group for group in roles.groups("proxies") if group in in_school]:
            raise InputError(
                f"Group {listing(map(repr, parents))} has children in school, but proxies must not value school "
                "quality."
            )
        return roles

    def equations(
        self, roles: Roles, controls: str, by: str | None = None, price_trends: Any = None, **sampling: Any
    ) -> ProxySystem:
        """Return steps 2 and 3. `sampling` may have `cluster`, `sample`, `weights` and `weight_kind`."""
        by = by or ("group" if self.children is None else "grade")
        check_choice("by", by, ("grade", "group"))
        children = checks.identifying(self.children_of(roles.targets)) if by == "grade" else None
        places = self.places()
        cluster, weights = (
            by_identifier(x, sampling.get(x), places, self.neighborhood) for x in ("cluster", "weights")
        )
        sampled = cluster, sampling.get("sample", "main"), weights, sampling.get("weight_kind")
        amenities = Amenities.of(places, self.quality, self.price, controls, *sampled)
        estimated, errors, first = self.first_step
        discount, sizes = jax.device_put((np.float64(self.discount), first.groups["households"].to_numpy()))
        averages = roles.averages(self.counts.groups)
        origins = system.Origins(estimated, errors, discount, sizes, averages, system.Static(self.is_printed))
        return ProxySystem(self.flow_utility, roles, amenities, children, origins, price_trends)

    def arrays(self) -> system.Neighborhoods:
        """Return each neighbourhood's flow utilities, and its quality and rent if the model has them."""
        flow, table = self.flow_utility.to_numpy(), self.neighborhoods
        quality, price = (None if table is None else numbers(table, name) for name in (self.quality, self.price))
        return system.Neighborhoods(*jax.device_put((flow, quality, price)))
