"""The proxy-IV estimator (Chamberlain 1977; Caetano 2016, section 4.2), on any table of mean utilities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import IdentificationWarning, InputError, check_choice, listing, suggestion, warn
from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.alignment import Labelled, by_label
from jaxmatch.frames.checks import complete_rows, numbers
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import as_labels
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import (
    Estimates,
    Fit,
    Moments,
    NamedColumns,
    Regression,
    auxiliary_fits,
    changed_start,
    fit_problem,
    fit_regression,
)
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.models.sorting.kernels import system
from jaxmatch.models.sorting.kernels.system import Origins, SystemData
from jaxmatch.numerics.factors import least_squares
from jaxmatch.report.convergence import marks_unconverged


class Roles(NamedTuple):
    targets: list[Any]
    proxies: list[Any]
    instruments: list[Any]

    @classmethod
    def of(cls, targets: Any, proxies: Any, instruments: Any, known: Sequence[Any]) -> Roles:
        roles = cls(*(as_labels(known, [x] if np.isscalar(x) else list(x)) for x in (targets, proxies, instruments)))
        named: dict[Any, str] = {}
        for role, groups in roles._asdict().items():
            for group in groups:
                if group not in known:
                    raise InputError(
                        f"{role} has {group!r}, but the groups are "
                        f"{listing(map(repr, known), 45)}.{suggestion(group, known)}"
                    )
                if group in named:
                    raise InputError(
                        f"Group {group!r} is among the {named[group]} and again among the {role}. Give it one role."
                    )
                named[group] = role
        if not roles.targets:
            raise InputError("There are no targets. Name the groups whose willingness to pay is wanted.")
        if len(roles.instruments) < len(roles.proxies):
            raise InputError(
                f"The proxies ({listing(roles.proxies, 20)}) outnumber the instruments "
                f"({listing(roles.instruments, 20) or 'none'}). "
                "Name at least as many instruments as proxies."
            )
        if roles.instruments and not roles.proxies:
            raise InputError(
                f"The instruments ({listing(roles.instruments)}) have no proxies to instrument. Name some."
            )
        return roles


@dataclass(frozen=True, eq=False)
class Amenities:
    """What is observed of each neighbourhood, and how the neighbourhoods are clustered."""

    quality: np.ndarray
    price: np.ndarray
    names: tuple[str, str]
    controls: formulas.Design
    rows: Rows

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        quality: str,
        price: str,
        controls: str,
        cluster: Any,
        sample: str,
        weights: Any = None,
        weight_kind: str | None = None,
    ) -> Amenities:
        terms = formulas.parse(controls)
        if "1" not in terms:
            raise InputError("controls must keep its intercept, since utilities are known only up to a constant.")
        kept = complete_rows(table, [quality, price, *formulas.columns_used(terms, table)], "raise", "Fill it in.")
        rows = sampling.rows_kept(table, kept, weights, weight_kind, cluster, sample)
        return cls(
            numbers(table, quality), numbers(table, price), (quality, price), formulas.from_terms(terms, table), rows
        )


def arrays(utilities: pd.DataFrame, roles: Roles, amenities: Amenities, children: pd.DataFrame | None) -> SystemData:
    found: list[Any] = [*(utilities[groups].to_numpy(float) for groups in roles), amenities.quality, amenities.price]
    return SystemData(*found, amenities.controls.matrix, None if children is None else children.to_numpy(float))  # type: ignore[call-arg]


def _start(data: SystemData, roles: Roles, controls: Sequence[str], grades: pd.Index | None) -> dict[str, Any]:
    """2SLS for each target, which is the answer unless there are more targets than grades."""
    exogenous = np.column_stack([data.controls, data.quality, data.price, data.instruments])
    projected = exogenous @ least_squares(exogenous, np.asarray(data.proxies))
    slopes = least_squares(
        np.column_stack([data.controls, data.quality, data.price, projected]), np.asarray(data.targets)
    )
    own, (quality, reduced), proxy = np.split(slopes, [len(controls), len(controls) + 2])
    price = reduced + proxy.sum(axis=0) * reduced[0] / (1 - proxy[:, 0].sum())
    if data.children is not None:
        quality = least_squares(-price[:, None] * np.asarray(data.children), quality[:, None])[:, 0]
    return parameters(roles, controls, grades, (quality, price, proxy.T, own.T))


def parameters(roles: Roles, controls: Sequence[str], grades: pd.Index | None, values: Any = (0.0,) * 4) -> Labelled:
    """Label the coefficients of quality (or the willingness to pay by grade), price, proxies and controls."""
    name, index = ("quality", roles.targets) if grades is None else ("willingness_to_pay", grades)
    return {
        name: pd.Series(values[0], index),
        "price": pd.Series(values[1], roles.targets),
        "proxy": pd.DataFrame(values[2], roles.targets, roles.proxies),
        "controls": pd.DataFrame(values[3], roles.targets, controls),
    }


def moments_problem(
    moments: Any,
    data: SystemData,
    roles: Roles,
    amenities: Amenities,
    children: pd.DataFrame | None,
    steps: int,
    fixed: Any,
) -> Moments:
    """Return the moments with their starting values, and the first weight matrix that makes GMM equal to 2SLS."""
    weights, exogenous = (
        amenities.rows.multipliers,
        np.column_stack([data.controls, data.quality, data.price, data.instruments]),
    )
    root = np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * exogenous, mode="r"))
    weight_matrix = np.kron(np.eye(len(roles.targets)), weights.sum() * root @ root.T)
    start = _start(data, roles, amenities.controls.names, None if children is None else children.columns)
    return Moments(moments, changed_start(start, fixed=fixed), steps, weight_matrix=weight_matrix, smoothness="smooth")


def estimate(
    utilities: pd.DataFrame,
    roles: Roles,
    amenities: Amenities,
    children: pd.DataFrame | None,
    origins: Origins | None,
    steps: int,
    correction: str,
    fixed: Any = None,
) -> Fit:
    """`utilities` is by neighbourhood and group, and `children` by target and grade."""
    check_choice("steps", str(steps), ("1", "2"))
    controls, rows = amenities.controls, amenities.rows
    columns = len(controls.names) + 2 + len(roles.instruments)
    check_size("The number of targets times controls and instruments", len(roles.targets) * columns, MOST_PARAMETERS)
    data: Any = arrays(utilities, roles, amenities, children)
    own = NamedColumns(controls.matrix, controls.names) + NamedColumns(
        np.column_stack([amenities.quality, amenities.price]), amenities.names
    )
    proxies, instruments = (
        NamedColumns(x, [f"group {group}" for group in groups]) for x, groups in zip(data[1:3], roles[1:], strict=True)
    )
    first = fit_regression(
        Regression(data.targets[:, 0], own, proxies, instruments, rows, {}), "robust", correction, {}
    )

    exogenous = own + instruments
    names = [f"group {target} x {name}" for target in roles.targets for name in exogenous.names]
    if steps == 2 and len(names) >= min(rows.cluster_counts() or [rows.used]):
        raise InputError(f"{len(names)} moments are too many to weight with so few neighbourhoods. Use steps=1.")
    problem = moments_problem(system.moments, data, roles, amenities, children, int(steps), fixed)
    with auxiliary_fits():
        fit = fit_problem(problem, data, moment_names=names, weights=rows, correction=correction)

    if origins is not None:
        missed = np.asarray(system.shared_variance(fit.params, data, origins, fit.score_loadings, rows.multipliers))
        fit = fit.with_added_variance(missed, "step 1's shared error", f"{rows.sample}, shared")
    if len(names) >= min(rows.cluster_counts() or [rows.used]) and fit.j_test is not None:
        fit = replace(fit, j_test=None).with_remarks(
            "There are too few neighbourhoods or clusters for a J test of so many moments."
        )
    errors = np.asarray(system.residuals(fit.params, data))
    centred = data.targets - np.average(data.targets, axis=0, weights=rows.multipliers)
    explained = 1 - np.sum(rows.multipliers @ errors**2) / np.sum(rows.multipliers @ centred**2)
    title = "Proxy IV" if roles.proxies else "Least squares by group"
    fit = replace(fit, first_stage=first.first_stage, r_squared=float(explained))
    return _with_price_checked(fit.with_description(title, method="proxy_iv"), roles)


def _with_price_checked(fit: Fit, roles: Roles) -> Fit:
    """The price coefficients divide by one minus the sum of the first target's proxy coefficients."""
    chosen = np.isin(fit.labels, [f"proxy[{roles.targets[0]}, {proxy}]" for proxy in roles.proxies]) * 1.0
    total, error = chosen @ fit.vector, np.linalg.norm(chosen @ fit.cov_factor)
    if abs(1 - total) > max(2 * error, 0.05):
        return fit
    remark = (
        f"The proxy coefficients of group {roles.targets[0]} sum to {total:.2f} (standard error {error:.2f}), which "
        "is near one. Price coefficients and willingness to pay are then barely identified. Choose proxies less like "
        "that group."
    )
    warn(remark, IdentificationWarning)
    return fit.with_remarks(remark)


def proxy_iv(
    table: Any,
    targets: Any,
    proxies: Any = (),
    instruments: Any = (),
    *,
    quality: str = "quality",
    price: str = "rent",
    controls: str = "1",
    steps: int = 1,
    cluster: Any = None,
    correction: str = "clusters",
    sample: str = "main",
) -> Fit:
    """Regress some groups' mean utilities on amenities, with other groups' as proxies for those not observed.

    For each target, `utility = theta * quality + (phi - phi[first] * sum(lambda)) * price + lambda @ proxies`. That
    assumes that the proxies do not value quality, and that their price coefficient is the first target's.

    Args:
        table: A DataFrame or a path, with a row per neighbourhood and a column for each group's mean utility.
        targets: The columns of the groups of interest.
        proxies: Those of the groups that stand in for unobserved amenities. Without any, this is least squares.
        instruments: Those of at least as many other groups.
        controls: A formula for observed amenities. A formula is Python code.
        steps: 1 for 2SLS, or 2 for efficient GMM, whose errors are too small unless moments are few.
        cluster: A coarser unit than the neighbourhood, whose groups are always clustered together.

    Returns:
        A fit whose `params` has `"quality"` and `"price"` by target, `"proxy"` and `"controls"`. It has `j_test`,
        `first_stage` and `r_squared`.
    """
    table = as_table(table, targets, proxies, instruments, quality, price, controls, cluster)
    roles = Roles.of(targets, proxies, instruments, list(table.columns))
    groups = [group for role in roles for group in role]
    complete_rows(table, groups, "raise", "Fill it in, or remove that neighbourhood.")
    utilities = pd.DataFrame({group: numbers(table, group) for group in groups})
    amenities = Amenities.of(table, quality, price, controls, cluster, sample)
    return estimate(utilities, roles, amenities, None, None, steps, correction).finalize(quiet=True)


@marks_unconverged
def willingness_to_pay(params: Estimates | system.Params) -> Any:
    """Return each target's `-theta / phi`, from a fit by `proxy_iv` or its parameters.

    `willingness_to_pay(fit)` gives the values, and `fit.derive(willingness_to_pay)` adds their standard errors.
    """
    values = params.params if isinstance(params, Estimates) else params
    if not (isinstance(values, Mapping) and {"quality", "price"} <= set(values)):
        raise InputError('Pass a fit by proxy_iv, or by Sorting.fit with by="group", which has "quality" and "price".')
    quality, price = values["quality"], values["price"]
    if isinstance(quality, pd.Series) and isinstance(price, pd.Series):
        price = by_label("params['price']", price, quality.index, of="targets").to_numpy()
    return -quality / price
